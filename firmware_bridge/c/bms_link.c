#include "bms_link.h"

enum { SYNC_0 = 0xB5, SYNC_1 = 0x1E, MEASUREMENT = 1, ESTIMATE = 2 };
enum { HEAD_BYTES = 8, CRC_BYTES = 4, ESTIMATE_BYTES = 48 };

/* CRC-32 as in zlib, bit by bit to spare a table. */
static uint32_t crc32(const uint8_t *data, size_t length) {
    uint32_t crc = 0xFFFFFFFFu;
    for (size_t at = 0; at < length; at++) {
        crc ^= data[at];
        for (int bit = 0; bit < 8; bit++) {
            crc = (crc >> 1) ^ ((crc & 1u) ? 0xEDB88320u : 0u);
        }
    }
    return ~crc;
}

/* Byte by byte, so that neither alignment nor the processor's byte order matters. */
static void put(uint8_t **at, uint32_t value, int bytes) {
    for (; bytes > 0; bytes--, value >>= 8) {
        *(*at)++ = (uint8_t)value;
    }
}

static uint32_t take(const uint8_t **at, int bytes) {
    uint32_t value = 0;
    for (int byte = 0; byte < bytes; byte++) {
        value |= (uint32_t)*(*at)++ << (8 * byte);
    }
    return value;
}

size_t bms_link_encode(bms_link *link, const bms_link_measurement *measurement, uint8_t *out, size_t out_bytes) {
    const size_t length = BMS_LINK_MEASUREMENT_BYTES((size_t)measurement->temperature_count, measurement->cell_count);
    uint8_t *at = out;
    if (length > out_bytes || measurement->temperature_count > BMS_LINK_MAX_TEMPERATURES) {
        return 0;
    }
    put(&at, SYNC_0, 1);
    put(&at, SYNC_1, 1);
    put(&at, BMS_LINK_VERSION, 1);
    put(&at, MEASUREMENT, 1);
    put(&at, link->sequence++, 2);
    put(&at, (uint32_t)(length - HEAD_BYTES - CRC_BYTES), 2);
    put(&at, measurement->time_ms, 4);
    put(&at, (uint32_t)measurement->voltage_uv, 4);
    put(&at, (uint32_t)measurement->current_ua, 4);
    put(&at, measurement->temperature_count, 1);
    put(&at, measurement->cell_count, 1);
    for (size_t probe = 0; probe < measurement->temperature_count; probe++) {
        put(&at, (uint16_t)measurement->temperatures_decidegc[probe], 2);
    }
    for (size_t cell = 0; cell < measurement->cell_count; cell++) {
        put(&at, measurement->cells_mv[cell], 2);
    }
    put(&at, crc32(out, length - CRC_BYTES), 4);
    return length;
}

static bool is_estimate(const uint8_t *frame, size_t length) {
    const uint8_t *stated = frame + 6, *crc = frame + length - CRC_BYTES;
    return frame[0] == SYNC_0 && frame[1] == SYNC_1 && frame[2] == BMS_LINK_VERSION && frame[3] == ESTIMATE &&
           take(&stated, 2) == length - HEAD_BYTES - CRC_BYTES && take(&crc, 4) == crc32(frame, length - CRC_BYTES);
}

static void read_estimate(const uint8_t *at, bms_link_estimate *estimate) {
    estimate->answers = (uint16_t)take(&at, 2);
    estimate->alarms = (uint16_t)take(&at, 2);
    for (int i = 0; i < 3; i++) estimate->soc_permyriad[i] = (uint16_t)take(&at, 2);
    for (int i = 0; i < 3; i++) estimate->soh_permyriad[i] = (uint16_t)take(&at, 2);
    for (int i = 0; i < 3; i++) estimate->eod_s[i] = take(&at, 4);
    for (int i = 0; i < 3; i++) estimate->rul_cycles[i] = take(&at, 4);
    estimate->max_charge_ma = take(&at, 4);
    estimate->max_discharge_ma = take(&at, 4);
}

/* Keeps the latest bytes and looks for a frame that ends at this one, so no garbage can hide a good frame. */
bool bms_link_receive(bms_link *link, uint8_t byte, bms_link_estimate *estimate) {
    if (link->filled >= BMS_LINK_RECEIVE_BYTES) {
        for (size_t at = 1; at < BMS_LINK_RECEIVE_BYTES; at++) {
            link->received[at - 1] = link->received[at];
        }
        link->filled = BMS_LINK_RECEIVE_BYTES - 1;
    }
    link->received[link->filled++] = byte;
    for (size_t length = HEAD_BYTES + ESTIMATE_BYTES + CRC_BYTES; length <= link->filled; length++) {
        const uint8_t *frame = link->received + link->filled - length;
        if (is_estimate(frame, length)) {
            read_estimate(frame + HEAD_BYTES, estimate);
            link->filled = 0;
            return true;
        }
    }
    return false;
}
