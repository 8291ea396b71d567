/* The bms-edge link protocol, in C99 with no heap and no library calls. docs/firmware.md has the wire format. */
#ifndef BMS_LINK_H
#define BMS_LINK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define BMS_LINK_VERSION 1u
#define BMS_LINK_MAX_TEMPERATURES 16u
#define BMS_LINK_MEASUREMENT_BYTES(temperatures, cells) (26u + 2u * ((temperatures) + (cells)))
/* An estimate takes 60 bytes. The rest is room for fields that are added later. */
#define BMS_LINK_RECEIVE_BYTES 128u

#define BMS_LINK_UNKNOWN_I16 INT16_MIN
#define BMS_LINK_UNKNOWN_I32 INT32_MIN
#define BMS_LINK_UNKNOWN_U16 UINT16_MAX
#define BMS_LINK_UNKNOWN_U32 UINT32_MAX

#define BMS_LINK_ALARM_LINK_LOST 0x0001u
#define BMS_LINK_ALARM_VOLTAGE_LOW 0x0002u
#define BMS_LINK_ALARM_VOLTAGE_HIGH 0x0004u
#define BMS_LINK_ALARM_DISCHARGE_CURRENT_HIGH 0x0008u
#define BMS_LINK_ALARM_CHARGE_CURRENT_HIGH 0x0010u
#define BMS_LINK_ALARM_TEMPERATURE_LOW 0x0020u
#define BMS_LINK_ALARM_TEMPERATURE_HIGH 0x0040u
#define BMS_LINK_ALARM_TIME_TO_GO_LOW 0x0080u
#define BMS_LINK_ALARM_IMPLAUSIBLE 0x0100u
#define BMS_LINK_ALARM_SENSOR_FAULT 0x0200u
#define BMS_LINK_ALARM_BMS_PROTECTION 0x0400u
#define BMS_LINK_ALARM_SWITCH_OPEN 0x0800u
#define BMS_LINK_ALARM_CELL_IMBALANCE 0x1000u
#define BMS_LINK_ALARM_CELL_DRIFTING 0x2000u
#define BMS_LINK_ALARM_THERMAL_EVENT 0x4000u

typedef struct {
    uint32_t time_ms;   /* Since boot. It may wrap. */
    int32_t voltage_uv; /* Of the whole pack. */
    int32_t current_ua; /* The mean since the last measurement. Positive charges. */
    uint8_t temperature_count;
    uint8_t cell_count;
    const int16_t *temperatures_decidegc;
    const uint16_t *cells_mv;
} bms_link_measurement;

/* Each triple is the estimate, then its 10 % and 90 % quantiles. Test for BMS_LINK_UNKNOWN_* before use. */
typedef struct {
    uint16_t answers; /* The sequence number of the latest measurement that the host has. */
    uint16_t alarms;
    uint16_t soc_permyriad[3];
    uint16_t soh_permyriad[3];
    uint32_t eod_s[3];
    uint32_t rul_cycles[3];
    uint32_t max_charge_ma;
    uint32_t max_discharge_ma;
} bms_link_estimate;

/* Starts as all zeros. One sender and one receiver may use it at the same time. */
typedef struct {
    uint16_t sequence;
    uint16_t filled;
    uint8_t received[BMS_LINK_RECEIVE_BYTES];
} bms_link;

/* Writes one frame to `out` and returns its length; or 0, if it does not fit or has too many temperatures. */
size_t bms_link_encode(bms_link *link, const bms_link_measurement *measurement, uint8_t *out, size_t out_bytes);

/* Takes the next byte from the host. Returns true, and fills `estimate`, when the byte ends a good frame. */
bool bms_link_receive(bms_link *link, uint8_t byte, bms_link_estimate *estimate);

/* The other way round, for firmware that estimates by itself and is sent measurements, as by the bench. */

#define BMS_LINK_LONGEST_BYTES 588u
#define BMS_LINK_ANSWER_BYTES 80u
#define BMS_LINK_READY_BYTES 12u

/* A measurement, with its probes and cells summed up. */
typedef struct {
    uint16_t sequence;
    uint32_t time_ms;
    int32_t voltage_uv;
    int32_t current_ua;
    int32_t total_decidegc; /* Of the probes that have a reading, */
    uint8_t probes;         /* which are so many. */
    uint16_t lowest_cell_mv;
    uint16_t highest_cell_mv;
} bms_link_summary;

typedef struct {
    uint16_t series, parallel, cutoff_mv, reserve_permyriad, min_cell_mv, max_cell_mv;
    uint32_t max_charge_ma, max_discharge_ma;
    int16_t temperatures_decidegc[4]; /* The lowest and the highest; then those for charging. */
} bms_link_pack;

/* What such firmware adds to an estimate. */
typedef struct {
    uint32_t status, capacity_mah, resistance_uohm, instructions, stack_bytes;
} bms_link_details;

/* Starts as all zeros. */
typedef struct {
    uint16_t filled;
    uint8_t received[BMS_LINK_LONGEST_BYTES];
} bms_link_receiver;

typedef enum { BMS_LINK_HEARD_NOTHING, BMS_LINK_HEARD_MEASUREMENT, BMS_LINK_HEARD_PACK } bms_link_heard;

/* Takes the next byte. When it ends a good frame, fills the one of the two that the result names. */
bms_link_heard bms_link_listen(bms_link_receiver *receiver, uint8_t byte, bms_link_summary *summary,
                               bms_link_pack *pack);

/* Each writes one frame to `out`, which has room for it, and returns its length. */
size_t bms_link_encode_ready(bms_link *link, uint8_t *out);
size_t bms_link_encode_answer(bms_link *link, const bms_link_estimate *estimate, const bms_link_details *details,
                              uint8_t *out);

#ifdef __cplusplus
}
#endif

#endif
