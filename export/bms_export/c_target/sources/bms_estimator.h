/* The bms-edge estimator for one type of cell, in C99: no heap, no OS, no globals, and float32 throughout.
 *
 *     static bms_estimator pack;
 *     bms_config config = bms_default_config(13, 4);
 *     bms_init(&pack, &config);
 *     ...
 *     bms_sample sample = {time_us, voltage_v, current_a, temperature_c, NAN, NAN};
 *     bms_estimate now;
 *     bms_step(&pack, &sample, &now);
 *
 * Positive current charges. An unknown value is NAN, so test with isnan(), and never compile with -ffast-math.
 */
#ifndef BMS_ESTIMATOR_H
#define BMS_ESTIMATOR_H

#include <math.h>
#include <stddef.h>

#include "bms_state.h"
#include "bms_status.h"

#ifdef __cplusplus
extern "C" {
#endif

#define BMS_UNKNOWN_TIME INT64_MIN

typedef struct {
    int64_t time_us;     /* On any clock that does not wrap, or BMS_UNKNOWN_TIME. */
    float voltage_v;     /* Of the whole pack. */
    float current_a;     /* The mean since the last sample. */
    float temperature_c; /* The mean of the probes, or NAN. */
    /* Or NAN. They bound the safe currents and the time to go; the SoC is that of the mean cell. */
    float lowest_cell_v, highest_cell_v;
} bms_sample;

/* Each `_lo` and `_hi` is the 10 % and the 90 % quantile. */
typedef struct {
    float soc, soc_lo, soc_hi;
    float eod_s, eod_lo_s, eod_hi_s;                   /* The time to go, under the recent load. */
    float capacity_ah, capacity_lo_ah, capacity_hi_ah; /* The pack's, in a slow discharge. */
    float resistance_ohm;                              /* The pack's, for a 10 s pulse at 25 degC and half charge. */
    float max_charge_a, max_discharge_a;               /* For the next 10 s, as magnitudes. They are advice. */
    uint32_t status;                                   /* BMS_STATUS_* bits: why a value is missing or degraded. */
} bms_estimate;

/* The limits that nearly every cell allows. Put your datasheet's in their place. */
bms_config bms_default_config(uint16_t series, uint16_t parallel);

/* Starts afresh. Returns false if the configuration contradicts itself; every estimate is then unknown. */
bool bms_init(bms_estimator *estimator, const bms_config *config);

/* Takes this SoC at the next sample, in place of a guess from its voltage. Returns false unless it is from 0 to 1. */
bool bms_set_soc(bms_estimator *estimator, float soc);

/* Call it with every sample, from every 10 ms to every 2 minutes. A bad one is left out, and `status` says why. */
void bms_step(bms_estimator *estimator, const bms_sample *sample, bms_estimate *estimate);

#define BMS_BLOB_VERSION 1u
#define BMS_BLOB_BYTES 332u

typedef enum {
    BMS_RESTORED,
    BMS_BLOB_DAMAGED,   /* Or erased. Try the copy before it. */
    BMS_BLOB_TOO_NEW,   /* A later release wrote it. */
    BMS_BLOB_OTHER_CELL /* It was saved by firmware for another cell profile. */
} bms_restore_result;

/* Writes what has been learned, with a version and a CRC, in one byte order for any processor. */
void bms_save(const bms_estimator *estimator, uint8_t blob[BMS_BLOB_BYTES]);

/* Call it after bms_init(). The next sample follows a gap. Unless it returns BMS_RESTORED, nothing has changed. */
bms_restore_result bms_restore(bms_estimator *estimator, const uint8_t *blob, size_t blob_bytes);

#ifdef __cplusplus
}
#endif

#endif
