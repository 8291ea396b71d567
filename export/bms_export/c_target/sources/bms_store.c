/* The blob for flash, little-endian: "BMSE", version, length, the cell's id, the time, flags, the floats, and a CRC-32.
 */
#include <string.h>

#include "bms_parts.h"

#define MAGIC 0x45534D42u
enum { VERSION_AT = 4, CELL_AT = 8, TIME_AT = 12, FLAGS_AT = 20, FLOATS_AT = 24, CRC_BYTES = 4 };
enum { STARTED = 1, AT_FULL = 2, CLOCK_RUNNING = 4 };
enum { TRIANGLE = BMS_STATES * (BMS_STATES + 1) / 2, OTHERS = 11, FLOATS = BMS_STATES + TRIANGLE + OTHERS };
typedef char the_blob_has_its_stated_size[FLOATS_AT + 4 * FLOATS + CRC_BYTES == BMS_BLOB_BYTES ? 1 : -1];

/* As in zlib, bit by bit to spare a table. */
static uint32_t crc32(const uint8_t *data, size_t length) {
    uint32_t crc = 0xFFFFFFFFu;
    for (size_t at = 0; at < length; at++) {
        crc ^= data[at];
        for (int bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ ((crc & 1u) ? 0xEDB88320u : 0u);
    }
    return ~crc;
}

static void put(uint8_t *at, uint32_t value) {
    for (int byte = 0; byte < 4; byte++) at[byte] = (uint8_t)(value >> (8 * byte));
}

static uint32_t word(const uint8_t *at) {
    return at[0] | (uint32_t)at[1] << 8 | (uint32_t)at[2] << 16 | (uint32_t)at[3] << 24;
}

/* Where in an estimator each float of the blob lies: the EKF's mean, the lower half of its covariance, and these. */
static size_t offset_of(int number) {
    static const uint16_t others[OTHERS] = {
        offsetof(bms_estimator, ekf.ecm.fast_c_rate),
        offsetof(bms_estimator, ekf.ecm.slow_c_rate),
        offsetof(bms_estimator, ekf.ecm.diffusion_c_rate),
        offsetof(bms_estimator, ekf.ecm.hysteresis),
        offsetof(bms_estimator, ekf.pending_s),
        offsetof(bms_estimator, ekf.pending_charge),
        offsetof(bms_estimator, ekf.misfit),
        offsetof(bms_estimator, offset.usual.reading_c_rate),
        offsetof(bms_estimator, offset.usual.dwell_s),
        offsetof(bms_estimator, signals.sign_agreement),
        offsetof(bms_estimator, extra_sigma),
    };
    if (number < BMS_STATES) return offsetof(bms_estimator, ekf.mean) + sizeof(float) * (size_t)number;
    int column = number - BMS_STATES;
    if (column >= TRIANGLE) return others[column - TRIANGLE];
    int row = 0;
    while (column > row) column -= ++row;
    return offsetof(bms_estimator, ekf.covariance) + sizeof(float) * (size_t)(row * BMS_STATES + column);
}

void bms_save(const bms_estimator *e, uint8_t blob[BMS_BLOB_BYTES]) {
    const uint64_t time_us = (uint64_t)e->signals.clock.time_us;
    put(blob, MAGIC);
    put(blob + VERSION_AT, BMS_BLOB_VERSION | (uint32_t)BMS_BLOB_BYTES << 16);
    put(blob + CELL_AT, CELL_ID);
    put(blob + TIME_AT, (uint32_t)time_us);
    put(blob + TIME_AT + 4, (uint32_t)(time_us >> 32));
    put(blob + FLAGS_AT,
        (uint32_t)(e->started * STARTED | e->at_full * AT_FULL | e->signals.clock.running * CLOCK_RUNNING));
    for (int number = 0; number < FLOATS; number++) {
        uint32_t bits;
        memcpy(&bits, (const uint8_t *)e + offset_of(number), sizeof bits);
        put(blob + FLOATS_AT + 4 * number, bits);
    }
    put(blob + BMS_BLOB_BYTES - CRC_BYTES, crc32(blob, BMS_BLOB_BYTES - CRC_BYTES));
}

static bms_restore_result check(const uint8_t *blob, size_t blob_bytes) {
    if (blob_bytes < FLOATS_AT + CRC_BYTES || word(blob) != MAGIC) return BMS_BLOB_DAMAGED;
    const uint32_t version = word(blob + VERSION_AT) & 0xFFFFu;
    const size_t length = word(blob + VERSION_AT) >> 16;
    if (length < FLOATS_AT + CRC_BYTES || length > blob_bytes) return BMS_BLOB_DAMAGED;
    if (word(blob + length - CRC_BYTES) != crc32(blob, length - CRC_BYTES)) return BMS_BLOB_DAMAGED;
    if (version > BMS_BLOB_VERSION) return BMS_BLOB_TOO_NEW;
    if (version != BMS_BLOB_VERSION || length != BMS_BLOB_BYTES) return BMS_BLOB_DAMAGED;
    for (int number = 0; number < FLOATS; number++) {
        if ((word(blob + FLOATS_AT + 4 * number) & 0x7F800000u) == 0x7F800000u)
            return BMS_BLOB_DAMAGED; /* Not finite. */
    }
    return word(blob + CELL_AT) == CELL_ID ? BMS_RESTORED : BMS_BLOB_OTHER_CELL;
}

bms_restore_result bms_restore(bms_estimator *e, const uint8_t *blob, size_t blob_bytes) {
    const bms_restore_result result = check(blob, blob_bytes);
    if (result != BMS_RESTORED) return result;
    const bms_config config = e->config;
    const uint32_t flags = word(blob + FLAGS_AT);
    bms_init(e, &config);
    for (int number = 0; number < FLOATS; number++) {
        const uint32_t bits = word(blob + FLOATS_AT + 4 * number);
        memcpy((uint8_t *)e + offset_of(number), &bits, sizeof bits);
    }
    for (int row = 0; row < BMS_STATES; row++) {
        for (int column = 0; column < row; column++) e->ekf.covariance[column][row] = e->ekf.covariance[row][column];
    }
    bms_ekf_derive(&e->ekf);
    e->started = flags & STARTED;
    e->at_full = flags & AT_FULL;
    e->signals.clock.time_us = (int64_t)(word(blob + TIME_AT) | (uint64_t)word(blob + TIME_AT + 4) << 32);
    e->signals.clock.running = flags & CLOCK_RUNNING;
    e->signals.clock.new_log = true; /* A clock that counts from the boot has started over. */
    e->signals.clock.interrupted = true;
    e->signals.rejected = UINT8_MAX; /* No SoC is shown until a sample has been taken. */
    return BMS_RESTORED;
}
