/* Firmware that answers each measurement of the link protocol with an estimate, and keeps its state in flash.
 * In a BMS, the samples would come from its own converters instead. */
#include <string.h>

#include "bms_estimator.h"
#include "bms_link.h"
#include "board.h"

#define SAVE_EVERY_US 600000000 /* Two pages of 100,000 erases then last four years. Use more pages for longer. */

typedef struct {
    uint32_t number; /* The higher is the newer. */
    uint8_t blob[BMS_BLOB_BYTES];
} page;

static bms_estimator estimator;
static bms_link link;
static uint32_t saves;

/* From the newer page or, if a power cut has damaged that, from the older. */
static void start(const bms_config *config) {
    uint32_t numbers[BOARD_PAGES];
    bms_init(&estimator, config);
    for (int at = 0; at < BOARD_PAGES; at++) memcpy(&numbers[at], board_page(at), sizeof *numbers);
    for (int turn = 0; turn < BOARD_PAGES; turn++) {
        const int at = (numbers[1] > numbers[0]) ^ turn;
        if (bms_restore(&estimator, board_page(at) + offsetof(page, blob), BMS_BLOB_BYTES) == BMS_RESTORED) {
            saves = numbers[at];
            return;
        }
    }
}

static void save(void) {
    page newest;
    newest.number = ++saves;
    bms_save(&estimator, newest.blob);
    board_store((int)(saves % BOARD_PAGES), (const uint8_t *)&newest, sizeof newest);
}

static bms_config config_of(const bms_link_pack *pack) {
    const bms_config config = {
        pack->series,
        pack->parallel,
        (float)pack->cutoff_mv / 1e3f,
        (float)pack->reserve_permyriad / 1e4f,
        (float)pack->min_cell_mv / 1e3f,
        (float)pack->max_cell_mv / 1e3f,
        (float)pack->max_charge_ma / 1e3f,
        (float)pack->max_discharge_ma / 1e3f,
        (float)pack->temperatures_decidegc[0] / 10.0f,
        (float)pack->temperatures_decidegc[1] / 10.0f,
        (float)pack->temperatures_decidegc[2] / 10.0f,
        (float)pack->temperatures_decidegc[3] / 10.0f,
    };
    return config;
}

/* The link's milliseconds wrap every 49 days. Any other fall is a restart of the sender. */
static int64_t unwrapped_us(uint32_t time_ms) {
    static int64_t total_ms;
    const uint32_t step_ms = time_ms - (uint32_t)total_ms;
    total_ms = step_ms < 1u << 30 ? total_ms + step_ms : time_ms;
    return 1000 * total_ms;
}

static bms_sample sample_of(const bms_link_summary *seen) {
    const bms_sample sample = {
        unwrapped_us(seen->time_ms),
        seen->voltage_uv == BMS_LINK_UNKNOWN_I32 ? NAN : (float)seen->voltage_uv / 1e6f,
        seen->current_ua == BMS_LINK_UNKNOWN_I32 ? NAN : (float)seen->current_ua / 1e6f,
        seen->probes ? (float)seen->total_decidegc / 10.0f / seen->probes : NAN,
        seen->lowest_cell_mv == BMS_LINK_UNKNOWN_U16 ? NAN : (float)seen->lowest_cell_mv / 1e3f,
        seen->highest_cell_mv == BMS_LINK_UNKNOWN_U16 ? NAN : (float)seen->highest_cell_mv / 1e3f,
    };
    return sample;
}

static uint32_t whole(float value, float per_unit) {
    return isnan(value) ? BMS_LINK_UNKNOWN_U32 : (uint32_t)(value * per_unit < 4e9f ? value * per_unit + 0.5f : 4e9f);
}

static void answer(const bms_link_summary *seen) {
    static int64_t saved_us;
    const bms_sample sample = sample_of(seen);
    bms_estimate now;
    bms_link_details details;
    uint8_t frame[BMS_LINK_ANSWER_BYTES];
    board_start_measuring();
    bms_step(&estimator, &sample, &now);
    board_measure(&details.instructions, &details.stack_bytes);
    details.status = now.status;
    details.capacity_mah = whole(now.capacity_ah, 1e3f);
    details.resistance_uohm = whole(now.resistance_ohm, 1e6f);
    const bms_link_estimate estimate = {
        seen->sequence,
        0,
        {(uint16_t)whole(now.soc, 1e4f), (uint16_t)whole(now.soc_lo, 1e4f), (uint16_t)whole(now.soc_hi, 1e4f)},
        {BMS_LINK_UNKNOWN_U16, BMS_LINK_UNKNOWN_U16, BMS_LINK_UNKNOWN_U16},
        {whole(now.eod_s, 1.0f), whole(now.eod_lo_s, 1.0f), whole(now.eod_hi_s, 1.0f)},
        {BMS_LINK_UNKNOWN_U32, BMS_LINK_UNKNOWN_U32, BMS_LINK_UNKNOWN_U32},
        whole(now.max_charge_a, 1e3f),
        whole(now.max_discharge_a, 1e3f),
    };
    if (!isnan(now.soc) && (sample.time_us < saved_us || sample.time_us - saved_us >= SAVE_EVERY_US)) {
        saved_us = sample.time_us;
        save();
    }
    board_write(frame, bms_link_encode_answer(&link, &estimate, &details, frame));
}

int main(void) {
    static bms_link_receiver receiver;
    bms_config config = bms_default_config(BMS_SERIES, BMS_PARALLEL);
    uint8_t frame[BMS_LINK_READY_BYTES];
    start(&config);
    board_write(frame, bms_link_encode_ready(&link, frame));
    for (int byte = board_read(); byte >= 0; byte = board_read()) {
        bms_link_summary seen;
        bms_link_pack pack;
        const bms_link_heard heard = bms_link_listen(&receiver, (uint8_t)byte, &seen, &pack);
        if (heard == BMS_LINK_HEARD_MEASUREMENT) {
            answer(&seen);
        } else if (heard == BMS_LINK_HEARD_PACK) {
            config = config_of(&pack);
            start(&config);
        }
    }
    return 0;
}
