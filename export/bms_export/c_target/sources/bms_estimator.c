/* estimator.py, pipeline.py and soc/live.py: the order in which a sample goes through the parts. */
#include <string.h>

#include "bms_parts.h"

bms_config bms_default_config(uint16_t series, uint16_t parallel) {
    const float one_c_a = CELL_NOMINAL_CAPACITY_AH * (float)parallel;
    const bms_config config = {
        .series = series,
        .parallel = parallel,
        .cutoff_v = CELL_CUTOFF_V,
        .min_cell_v = CELL_CUTOFF_V,
        .max_cell_v = CELL_FULL_V + POWER_OVER_FULL_V,
        .max_charge_a = POWER_CHARGE_C_RATE * one_c_a,
        .max_discharge_a = POWER_DISCHARGE_C_RATE * one_c_a,
        .min_temperature_c = LIMITS_MIN_TEMPERATURE_C,
        .max_temperature_c = LIMITS_MAX_TEMPERATURE_C,
        .min_charge_temperature_c = LIMITS_MIN_CHARGE_TEMPERATURE_C,
        .max_charge_temperature_c = LIMITS_MAX_CHARGE_TEMPERATURE_C,
    };
    return config;
}

static bool rising(float low, float middle, float high) { return low < middle && middle < high; }

static bool is_sound(const bms_config *config) {
    return config->series > 0 && config->parallel > 0 &&
           rising(SIGNALS_CELL_RANGE_V_0, config->cutoff_v, CELL_FULL_V) && config->reserve_soc >= 0.0f &&
           config->reserve_soc < 1.0f && config->min_cell_v > 0.0f &&
           rising(config->min_cell_v, config->max_cell_v, CELL_FULL_V + SIGNALS_OVER_FULL_V) &&
           rising(0.0f, config->max_charge_a, 1e6f) && rising(0.0f, config->max_discharge_a, 1e6f) &&
           config->min_temperature_c < config->max_temperature_c &&
           config->min_charge_temperature_c < config->max_charge_temperature_c;
}

bool bms_init(bms_estimator *e, const bms_config *config) {
    const bms_config given = *config; /* It may be the estimator's own. */
    memset(e, 0, sizeof *e);
    e->config = given;
    e->configured = is_sound(&given);
    e->gains = bms_gains_at(ECM_ROOM_C);
    e->load.noise_c_rate = LOAD_FIRST_NOISE_C_RATE;
    e->initial_soc = NAN;
    bms_signals_init(&e->signals);
    bms_ekf_init(&e->ekf);
    return e->configured;
}

bool bms_set_soc(bms_estimator *e, float soc) {
    if (!(soc >= 0.0f && soc <= 1.0f)) return false;
    e->initial_soc = soc;
    e->signals.clock.running = false;
    return true;
}

/* Widens the SoC by the charge that may have moved while the voltage was stuck. */
static void note_silence(bms_estimator *e, float silence_s) {
    const float c_rate = most(most(fabsf(e->signals.c_rate), e->load.mean_c_rate), SOC_SILENT_C_RATE);
    const float moved = c_rate * least(silence_s, SIGNALS_SURE_STEP_S) / (2.0f * HOUR_S);
    e->ekf.covariance[X_SOC][X_SOC] += square(moved) + square(bms_idle_drift_soc(silence_s));
    e->signals.clock.interrupted = silence_s > SIGNALS_SURE_STEP_S;
}

/* At the first sample, or the first after a gap. Returns whether the SoC had to be guessed. */
static bool restart(bms_estimator *e, float c_rate, float gap_s) {
    const bool given = !isnan(e->initial_soc);
    const bool stands =
        bms_ekf_restart(&e->ekf, &e->gains, e->signals.voltage_v, c_rate, e->started ? gap_s : NAN) && !given;
    if (given) bms_ekf_set_soc(&e->ekf, e->initial_soc, SOC_GIVEN_SOC_SIGMA);
    if (!stands || e->discharge.at_cutoff) bms_discharge_end(&e->discharge);
    e->initial_soc = NAN;
    e->at_full = e->at_full && stands;
    e->offset.hours = NAN;
    e->shares.since_s = INFINITY;
    return !stands && !given;
}

/* Predicts, sets the SoC to full if a charge has just tapered off, and observes the voltage. */
static void correct(bms_estimator *e, bool near_full) {
    const float c_rate = e->ekf.ecm.c_rate;
    const bool falling = e->ekf.ecm.slow_c_rate > most(SOC_TAPERING_SHARE * c_rate, SIGNALS_REST_C_RATE);
    bms_ekf_predict(&e->ekf);
    if (!e->at_full && near_full && falling && rising(0.0f, c_rate, SOC_TAPER_C_RATE)) {
        bms_offset_at_full(&e->offset, &e->ekf);
        bms_ekf_observe_full(&e->ekf, 1.0f - SOC_TAIL_HOURS * c_rate);
        bms_discharge_end(&e->discharge);
        e->at_full = true;
        e->shares.since_s = INFINITY;
    }
    e->at_full = e->at_full && e->discharge.drawn < SOC_STILL_FULL_CHARGE;
    bms_ekf_observe_voltage(&e->ekf, &e->gains, e->signals.voltage_v, e->network_leads);
    e->started = true;
}

/* Takes a sample that has passed the checks, and returns the statuses that it gives rise to. */
static uint32_t take(bms_estimator *e, int64_t time_us, float cell_v, float measured_c_rate, float temperature_c) {
    bms_ekf *ekf = &e->ekf;
    if (e->signals.was_stuck && e->signals.clock.running)
        note_silence(e, bms_seconds(e->signals.clock.time_us, time_us));
    const bms_taken step = bms_signals_take(e, time_us, cell_v, measured_c_rate, temperature_c);
    const bool gap = !isnan(step.gap_s);
    const uint32_t status = gap && e->started ? BMS_STATUS_AFTER_GAP : 0u;
    const bool near_full = cell_v > CELL_FULL_V - SOC_TAPER_V;
    const float c_rate = measured_c_rate - ekf->mean[X_OFFSET_C_RATE];
    const bool guessed = gap && restart(e, c_rate, step.gap_s);
    bms_load_add(&e->load, c_rate, step.dt_s);
    bms_ekf_count(ekf, c_rate, step.dt_s);
    bms_offset_add(&e->offset, ekf, measured_c_rate, step.dt_s, near_full);
    if (gap || ekf->pending_s >= (e->network_leads ? SOC_UPDATE_UNDER_NETWORK_S : SOC_UPDATE_S) - 1e-3f)
        correct(e, near_full);
    bms_discharge_add(e, step.dt_s);
    e->shares.since_s += step.dt_s;
#if BMS_NETWORK
    const bool asked = bms_fuse(e, &step, guessed);
#else
    const bool asked = false;
    (void)guessed;
#endif
    /* While the network leads, the voltage moves none of the states that these depend on. */
    if (ekf->pending_s == 0.0f && (asked || !e->network_leads || e->load.mode != ON_DISCHARGE)) {
        bms_soc_shifts(ekf, &e->offset.usual, e->shifts);
    }
    float *variance = &ekf->covariance[X_SOC][X_SOC];
    *variance += least(step.drain_variance, most(square(SOC_UNKNOWN_SOC_SIGMA) - *variance, 0.0f));
    return status | (e->signals.drain.soc_sigma > 0.0f ? BMS_STATUS_UNSEEN_DRAIN : 0u);
}

static bool is_reversed(const bms_estimator *e) { return e->signals.sign_agreement < -0.5f; }

/* soc/readout.py */
static void read_soc(const bms_estimator *e, bms_estimate *estimate) {
    const float misfit = e->ekf.misfit;
    if (is_reversed(e) || misfit > SOC_NO_FIT) {
        estimate->status |= is_reversed(e) ? BMS_STATUS_CURRENT_SIGN_REVERSED : BMS_STATUS_MODEL_MISMATCH;
        return;
    }
    const float soc = within(bms_ekf_soc(&e->ekf) + e->shifts[1], 0.0f, 1.0f);
    const float share = least(SOC_FULL_CIRCUIT_SHARE + SOC_CIRCUIT_SHARE_PER_DEPTH * (1.0f - soc), 1.0f);
    const float circuit_sigma = e->network_leads ? 0.0f : SOC_LEAST_CIRCUIT_SIGMA + CHEMISTRY_FITTED_SOC_SIGMA * share;
    const float unseen = ARRAYS_BAND_SIGMAS * in_quadrature(e->extra_sigma, circuit_sigma);
    const float scale = e->network_leads ? CARD_ESTIMATOR_BAND_SCALE : 1.0f;
    const float widening = most(misfit, 1.0f);
    estimate->soc = soc;
    estimate->soc_lo = most(soc - in_quadrature(scale * (e->shifts[1] - e->shifts[0]), unseen) * widening, 0.0f);
    estimate->soc_hi = least(soc + in_quadrature(scale * (e->shifts[2] - e->shifts[1]), unseen) * widening, 1.0f);
    if (misfit > SOC_POOR_FIT) {
        estimate->status |= BMS_STATUS_MODEL_MISMATCH;
    } else if (BMS_NETWORK && !e->network_leads) {
        estimate->status |= e->fused ? BMS_STATUS_SOC_NETWORK_UNSURE : BMS_STATUS_SOC_NETWORK_OUT_OF_RANGE;
    }
}

static void read_health(const bms_estimator *e, bms_estimate *estimate) {
    const float parallel = (float)e->config.parallel;
    const float sigma = bms_ekf_sigma(&e->ekf, X_LOG_CAPACITY);
    if (is_reversed(e) || e->ekf.misfit > SOC_POOR_FIT || sigma > SOC_KNOWN_CAPACITY_SIGMA) {
        estimate->status |= BMS_STATUS_SOH_NOT_MEASURED;
    } else {
        const float factor = expf(ARRAYS_BAND_SIGMAS * sigma);
        estimate->capacity_ah = e->ekf.capacity * CELL_NOMINAL_CAPACITY_AH * parallel;
        estimate->capacity_lo_ah = estimate->capacity_ah / factor;
        estimate->capacity_hi_ah = estimate->capacity_ah * factor;
    }
    if (is_reversed(e) || bms_ekf_sigma(&e->ekf, X_LOG_RESISTANCE) > SOC_KNOWN_RESISTANCE_SIGMA) {
        estimate->status |= BMS_STATUS_RESISTANCE_NOT_MEASURED;
    } else {
        const float cell_ohm = e->ekf.resistance_scale * CELL_PULSE_V_PER_C / CELL_NOMINAL_CAPACITY_AH;
        estimate->resistance_ohm = cell_ohm * (float)e->config.series / parallel;
    }
}

/* A byte of zero reads as exactly -40 degC, so that is believed only of a pack that was last seen nearly as cold. */
static bool is_probe_fault(float probe_c, float last_c) {
    const bool zero_byte = probe_c == CODES_ZERO_BYTE_C && !(last_c <= CODES_NEAR_ZERO_BYTE_C);
    return isfinite(probe_c) &&
           (zero_byte || probe_c < SIGNALS_TEMPERATURE_RANGE_C_0 || probe_c > SIGNALS_TEMPERATURE_RANGE_C_1);
}

/* Hotter than the range, and not one of the codes that a BMS sends for a probe with no reading. */
static bool is_too_hot(float probe_c) {
    static const float codes_c[] = CODES_PROBE_CODES_C;
    if (!rising(SIGNALS_TEMPERATURE_RANGE_C_1, probe_c, CODES_ANY_PROBE_C_1)) return false;
    for (size_t at = 0; at < sizeof codes_c / sizeof *codes_c; at++) {
        if (fabsf(probe_c - codes_c[at]) < 5e-4f) return false;
    }
    return true;
}

/* How far a cell lies beyond the mean one, or 0 where it is unknown. */
static float beyond_v(float own_v, float mean_v, float direction) {
    return rising(SIGNALS_CELL_RANGE_V_0, own_v, SIGNALS_CELL_RANGE_V_1) ? most(direction * (own_v - mean_v), 0.0f)
                                                                         : 0.0f;
}

/* A current that the temperature bars is 0, however little else is known. */
static void bar_by_temperature(const bms_config *config, float cell_c, bms_estimate *estimate) {
    const bool barred = cell_c < config->min_temperature_c || cell_c > config->max_temperature_c;
    if (barred) estimate->max_discharge_a = 0.0f;
    if (barred || cell_c < config->min_charge_temperature_c || cell_c > config->max_charge_temperature_c)
        estimate->max_charge_a = 0.0f;
}

void bms_step(bms_estimator *e, const bms_sample *sample, bms_estimate *estimate) {
    const bms_estimate unknown = {NAN, NAN, NAN, NAN, NAN, NAN, NAN, NAN, NAN, NAN, NAN, NAN, 0u};
    bms_signals *signals = &e->signals;
    *estimate = unknown;
    if (!e->configured) {
        estimate->status = BMS_STATUS_NOT_CONFIGURED;
        return;
    }
    const float cell_v = sample->voltage_v / (float)e->config.series;
    const float c_rate = sample->current_a / (float)e->config.parallel / CELL_NOMINAL_CAPACITY_AH;
    const bool readable =
        sample->time_us != BMS_UNKNOWN_TIME && isfinite(sample->voltage_v) && isfinite(sample->current_a);
    const bool probe_fault = is_probe_fault(sample->temperature_c, signals->temperature_c);
    const float probe_c = isfinite(sample->temperature_c) && !probe_fault ? sample->temperature_c : NAN;
    const uint32_t fault =
        readable ? bms_signals_check(e, sample->time_us, cell_v, c_rate) : BMS_STATUS_SAMPLE_UNREADABLE;
    if (fault) {
        uint8_t *in_a_row = fault == BMS_STATUS_TIME_REPEATED ? &signals->repeated : &signals->rejected;
        if (*in_a_row < UINT8_MAX) ++*in_a_row;
        estimate->status = fault;
    } else {
        estimate->status = take(e, sample->time_us, cell_v, c_rate, probe_c);
        if (probe_fault) estimate->status |= BMS_STATUS_TEMPERATURE_OUT_OF_RANGE;
    }
    /* SoC and the time to go outlast a glitch, but not a dead sensor. */
    if (e->started && signals->rejected <= SIGNALS_HELD_SAMPLES && signals->repeated <= SIGNALS_HELD_REPEATS)
        read_soc(e, estimate);
    if (!isnan(estimate->soc)) {
        const float below_v = fault ? 0.0f : beyond_v(sample->lowest_cell_v, cell_v, -1.0f);
        bms_forecast(e, below_v, estimate);
        if (!fault) bms_safe_currents(e, below_v, beyond_v(sample->highest_cell_v, cell_v, 1.0f), estimate);
    }
    read_health(e, estimate);
    const bool read = !isnan(probe_c) || is_too_hot(sample->temperature_c);
    bar_by_temperature(&e->config, read ? sample->temperature_c : signals->temperature_c, estimate);
}
