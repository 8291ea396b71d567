/* Reads lines of time_s,voltage_v,current_a,temperature_c, and prints soc,soc_lo,soc_hi,eod_s for each.
 * An unknown value is empty. A first line that is a header gets no answer. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "bms_estimator.h"

#define UNFIT (BMS_STATUS_SAMPLE_UNREADABLE | BMS_STATUS_VOLTAGE_OUT_OF_RANGE | BMS_STATUS_CURRENT_OUT_OF_RANGE)

static const char usage[] =
    "usage: replay [--series N] [--parallel N] [--soc X] [--state FILE] [--all] [--time] < LOG.csv\n"
    "  --soc    the SoC at the first line, from 0 to 1\n"
    "  --state  go on from this blob if it is there, and save to it at the end\n"
    "  --all    print every field of bms_estimate, in its order\n"
    "  --time   print only the processor's mean seconds a line\n";

typedef struct {
    double series, parallel, soc;
    const char *state;
    bool all, timed;
} options;

static void fail(const char *subject, const char *problem) {
    fprintf(stderr, "error: %s: %s\n", subject, problem);
    exit(2);
}

/* The next field, or NAN if it is no number. */
static double next_number(const char **at) {
    char *end;
    const double value = strtod(*at, &end);
    const bool some = end != *at;
    end += strspn(end, " \t\r\n");
    const bool whole = *end == ',' || !*end;
    end += strcspn(end, ",");
    *at = *end ? end + 1 : end;
    return some && whole ? value : (double)NAN;
}

static options read_options(int count, char **words) {
    options given = {BMS_SERIES, BMS_PARALLEL, NAN, NULL, false, false};
    for (int at = 1; at < count; at++) {
        const char *flag = words[at];
        const char *value = at + 1 < count ? words[at + 1] : NULL;
        double *number = !strcmp(flag, "--series")     ? &given.series
                         : !strcmp(flag, "--parallel") ? &given.parallel
                                                       : NULL;
        if (!strcmp(flag, "--soc")) number = &given.soc;
        if (!strcmp(flag, "--all")) {
            given.all = true;
        } else if (!strcmp(flag, "--time")) {
            given.timed = true;
        } else if (value && !strcmp(flag, "--state")) {
            given.state = words[++at];
        } else if (value && number && !isnan(*number = next_number(&value))) {
            at++;
        } else {
            fputs(usage, strcmp(flag, "--help") ? stderr : stdout);
            exit(strcmp(flag, "--help") ? 2 : 0);
        }
    }
    return given;
}

static uint16_t count_of(const char *flag, double value) {
    if (value < 1 || value > UINT16_MAX || value != floor(value)) fail(flag, "give a whole number from 1.");
    return (uint16_t)value;
}

static float narrowed(double value) {
    return fabs(value) > 1e30 && isfinite(value) ? (float)copysign(1e30, value) : (float)value;
}

static bool read_sample(bms_sample *sample) {
    static bool begun;
    char line[512];
    if (!fgets(line, sizeof line, stdin)) return false;
    if (strlen(line) == sizeof line - 1 && !strchr(line, '\n')) { /* The four fields are in what was read. */
        for (int rest = 0; rest != '\n' && rest != EOF;) rest = getchar();
    }
    const char *at = line + (!begun && !strncmp(line, "\xEF\xBB\xBF", 3) ? 3 : 0);
    const double time_s = next_number(&at);
    sample->time_us = isfinite(time_s) ? llround(fmax(fmin(time_s, 9e12), -9e12) * 1e6) : BMS_UNKNOWN_TIME;
    sample->voltage_v = narrowed(next_number(&at));
    sample->current_a = narrowed(next_number(&at));
    sample->temperature_c = narrowed(next_number(&at));
    sample->lowest_cell_v = NAN;
    sample->highest_cell_v = NAN;
    const bool header = !begun && isnan(time_s) && isnan(sample->voltage_v) && strpbrk(line, "Tt");
    begun = true;
    return header ? read_sample(sample) : true;
}

static void print_field(float value, char after) {
    if (!isnan(value)) printf("%.7g", (double)value);
    putchar(after);
}

static void print_estimate(const bms_estimate *now, bool all) {
    const float values[] = {
        now->soc,          now->soc_lo,          now->soc_hi,         now->eod_s,          now->eod_lo_s,
        now->eod_hi_s,     now->capacity_ah,     now->capacity_lo_ah, now->capacity_hi_ah, now->resistance_ohm,
        now->max_charge_a, now->max_discharge_a,
    };
    const size_t count = all ? sizeof values / sizeof *values : 4;
    for (size_t at = 0; at < count; at++) print_field(values[at], all || at + 1 < count ? ',' : '\n');
    if (all) printf("%lu\n", (unsigned long)now->status);
}

static void restore(bms_estimator *estimator, const char *path) {
    static const char *const problems[] = {
        [BMS_BLOB_DAMAGED] = "it is damaged. Give an earlier copy, or another name to start afresh.",
        [BMS_BLOB_TOO_NEW] = "a later release wrote it. Export again with that release.",
        [BMS_BLOB_OTHER_CELL] = "it is of another cell profile. Give another name to start afresh.",
    };
    uint8_t blob[4096];
    FILE *file = fopen(path, "rb");
    if (!file && errno == ENOENT) return;
    if (!file) fail(path, strerror(errno));
    const bms_restore_result result = bms_restore(estimator, blob, fread(blob, 1, sizeof blob, file));
    fclose(file);
    if (result != BMS_RESTORED) fail(path, problems[result]);
}

/* Under another name first, so that a failure leaves the old blob whole. */
static void save(const bms_estimator *estimator, const char *path) {
    uint8_t blob[BMS_BLOB_BYTES];
    char partial[FILENAME_MAX];
    if (snprintf(partial, sizeof partial, "%s.partial", path) >= (int)sizeof partial)
        fail(path, "the name is too long.");
    FILE *file = fopen(partial, "wb");
    bms_save(estimator, blob);
    if (!file || fwrite(blob, sizeof blob, 1, file) != 1 || fclose(file) || rename(partial, path))
        fail(path, strerror(errno));
}

/* In blocks, so that neither reading the text nor reading the clock counts. */
static void print_time(bms_estimator *estimator) {
    static bms_sample samples[4096];
    bms_estimate now;
    double lines = 0;
    clock_t spent = 0;
    for (size_t count = 1; count;) {
        for (count = 0; count < sizeof samples / sizeof *samples && read_sample(&samples[count]);) count++;
        const clock_t started = clock();
        for (size_t at = 0; at < count; at++) bms_step(estimator, &samples[at], &now);
        spent += clock() - started;
        lines += (double)count;
    }
    printf("%.4g\n", (double)spent / CLOCKS_PER_SEC / fmax(lines, 1));
}

int main(int count, char **words) {
    static bms_estimator estimator;
    const options given = read_options(count, words);
    const bms_config config =
        bms_default_config(count_of("--series", given.series), count_of("--parallel", given.parallel));
    bms_sample sample;
    bms_estimate now;
    if (!bms_init(&estimator, &config)) fail("the pack", "its limits are out of range. Check --parallel.");
    if (given.state) restore(&estimator, given.state);
    if (!isnan(given.soc) && !bms_set_soc(&estimator, narrowed(given.soc))) fail("--soc", "give a number from 0 to 1.");
    if (given.timed) print_time(&estimator);
    unsigned long lines = 0, unfit = 0;
    for (; read_sample(&sample); lines++) {
        bms_step(&estimator, &sample, &now);
        print_estimate(&now, given.all);
        if (now.status & UNFIT) unfit++;
    }
    if (unfit || !(lines || given.timed))
        fprintf(stderr,
                "warning: %lu of %lu lines gave a sample. A line is time_s,voltage_v,current_a,temperature_c in plain "
                "numbers, and --series gives the count of cells.\n",
                lines - unfit, lines);
    if (given.state) save(&estimator, given.state);
    return fflush(stdout) ? 2 : 0;
}
