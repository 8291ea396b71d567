#include "bms_link.h"

enum { SYNC_0 = 0xB5, SYNC_1 = 0x1E, MEASUREMENT = 1, ESTIMATE = 2, PACK = 3, READY = 4 };
enum { HEAD_BYTES = 8, CRC_BYTES = 4, ESTIMATE_BYTES = 48, MEASURED_BYTES = 14, PACK_BYTES = 28 };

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

static uint8_t *put_head(bms_link *link, uint32_t type, size_t length, uint8_t *at) {
    put(&at, SYNC_0, 1);
    put(&at, SYNC_1, 1);
    put(&at, BMS_LINK_VERSION, 1);
    put(&at, type, 1);
    put(&at, link->sequence++, 2);
    put(&at, (uint32_t)(length - HEAD_BYTES - CRC_BYTES), 2);
    return at;
}

static size_t put_crc(uint8_t *frame, size_t length) {
    uint8_t *at = frame + length - CRC_BYTES;
    put(&at, crc32(frame, length - CRC_BYTES), 4);
    return length;
}

size_t bms_link_encode(bms_link *link, const bms_link_measurement *measurement, uint8_t *out, size_t out_bytes) {
    const size_t length = BMS_LINK_MEASUREMENT_BYTES((size_t)measurement->temperature_count, measurement->cell_count);
    if (length > out_bytes || measurement->temperature_count > BMS_LINK_MAX_TEMPERATURES) {
        return 0;
    }
    uint8_t *at = put_head(link, MEASUREMENT, length, out);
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
    return put_crc(out, length);
}

static bool is_frame(const uint8_t *frame, size_t length) {
    const uint8_t *stated = frame + 6, *crc = frame + length - CRC_BYTES;
    return frame[0] == SYNC_0 && frame[1] == SYNC_1 && frame[2] == BMS_LINK_VERSION &&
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
static const uint8_t *find_frame(uint8_t *received, size_t room, uint16_t *filled, uint8_t byte,
                                 size_t *payload_bytes) {
    if (*filled >= room) {
        for (size_t at = 1; at < room; at++) {
            received[at - 1] = received[at];
        }
        *filled = (uint16_t)(room - 1);
    }
    received[(*filled)++] = byte;
    for (size_t length = HEAD_BYTES + CRC_BYTES; length <= *filled; length++) {
        const uint8_t *frame = received + *filled - length;
        if (is_frame(frame, length)) {
            *filled = 0;
            *payload_bytes = length - HEAD_BYTES - CRC_BYTES;
            return frame;
        }
    }
    return NULL;
}

bool bms_link_receive(bms_link *link, uint8_t byte, bms_link_estimate *estimate) {
    size_t payload_bytes = 0;
    const uint8_t *frame = find_frame(link->received, BMS_LINK_RECEIVE_BYTES, &link->filled, byte, &payload_bytes);
    if (!frame || frame[3] != ESTIMATE || payload_bytes < ESTIMATE_BYTES) {
        return false;
    }
    read_estimate(frame + HEAD_BYTES, estimate);
    return true;
}

static bool read_summary(const uint8_t *frame, size_t payload_bytes, bms_link_summary *summary) {
    const uint8_t *sequence = frame + 4, *at = frame + HEAD_BYTES;
    if (payload_bytes < MEASURED_BYTES || payload_bytes < MEASURED_BYTES + 2u * ((size_t)at[12] + at[13])) {
        return false;
    }
    summary->sequence = (uint16_t)take(&sequence, 2);
    summary->time_ms = take(&at, 4);
    summary->voltage_uv = (int32_t)take(&at, 4);
    summary->current_ua = (int32_t)take(&at, 4);
    const uint32_t temperature_count = take(&at, 1), cell_count = take(&at, 1);
    summary->total_decidegc = 0;
    summary->probes = 0;
    for (uint32_t probe = 0; probe < temperature_count; probe++) {
        const int16_t decidegc = (int16_t)take(&at, 2);
        if (decidegc == BMS_LINK_UNKNOWN_I16) continue;
        summary->total_decidegc += decidegc;
        summary->probes++;
    }
    summary->lowest_cell_mv = summary->highest_cell_mv = BMS_LINK_UNKNOWN_U16;
    for (uint32_t cell = 0; cell < cell_count; cell++) {
        const uint16_t cell_mv = (uint16_t)take(&at, 2);
        if (cell_mv == BMS_LINK_UNKNOWN_U16) continue;
        if (summary->lowest_cell_mv == BMS_LINK_UNKNOWN_U16 || cell_mv > summary->highest_cell_mv)
            summary->highest_cell_mv = cell_mv;
        if (cell_mv < summary->lowest_cell_mv) summary->lowest_cell_mv = cell_mv;
    }
    return true;
}

static void read_pack(const uint8_t *at, bms_link_pack *pack) {
    pack->series = (uint16_t)take(&at, 2);
    pack->parallel = (uint16_t)take(&at, 2);
    pack->cutoff_mv = (uint16_t)take(&at, 2);
    pack->reserve_permyriad = (uint16_t)take(&at, 2);
    pack->min_cell_mv = (uint16_t)take(&at, 2);
    pack->max_cell_mv = (uint16_t)take(&at, 2);
    pack->max_charge_ma = take(&at, 4);
    pack->max_discharge_ma = take(&at, 4);
    for (int i = 0; i < 4; i++) pack->temperatures_decidegc[i] = (int16_t)take(&at, 2);
}

bms_link_heard bms_link_listen(bms_link_receiver *receiver, uint8_t byte, bms_link_summary *summary,
                               bms_link_pack *pack) {
    size_t payload_bytes = 0;
    const uint8_t *frame =
        find_frame(receiver->received, BMS_LINK_LONGEST_BYTES, &receiver->filled, byte, &payload_bytes);
    if (frame && frame[3] == MEASUREMENT && read_summary(frame, payload_bytes, summary)) {
        return BMS_LINK_HEARD_MEASUREMENT;
    }
    if (frame && frame[3] == PACK && payload_bytes >= PACK_BYTES) {
        read_pack(frame + HEAD_BYTES, pack);
        return BMS_LINK_HEARD_PACK;
    }
    return BMS_LINK_HEARD_NOTHING;
}

size_t bms_link_encode_ready(bms_link *link, uint8_t *out) {
    put_head(link, READY, BMS_LINK_READY_BYTES, out);
    return put_crc(out, BMS_LINK_READY_BYTES);
}

size_t bms_link_encode_answer(bms_link *link, const bms_link_estimate *estimate, const bms_link_details *details,
                              uint8_t *out) {
    uint8_t *at = put_head(link, ESTIMATE, BMS_LINK_ANSWER_BYTES, out);
    put(&at, estimate->answers, 2);
    put(&at, estimate->alarms, 2);
    for (int i = 0; i < 3; i++) put(&at, estimate->soc_permyriad[i], 2);
    for (int i = 0; i < 3; i++) put(&at, estimate->soh_permyriad[i], 2);
    for (int i = 0; i < 3; i++) put(&at, estimate->eod_s[i], 4);
    for (int i = 0; i < 3; i++) put(&at, estimate->rul_cycles[i], 4);
    put(&at, estimate->max_charge_ma, 4);
    put(&at, estimate->max_discharge_ma, 4);
    put(&at, details->status, 4);
    put(&at, details->capacity_mah, 4);
    put(&at, details->resistance_uohm, 4);
    put(&at, details->instructions, 4);
    put(&at, details->stack_bytes, 4);
    return put_crc(out, BMS_LINK_ANSWER_BYTES);
}
