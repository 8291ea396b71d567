/* power/sop.py: the largest currents that keep every cell inside its voltage limits through a pulse. */
#include "bms_parts.h"

static float pulse_v(const bms_estimator *e, float soc, float c_rate) {
    const bms_ecm_state after = bms_ecm_after(&e->ekf.ecm, c_rate, POWER_PULSE_S);
    return bms_ekf_voltage_v(&e->ekf, &e->gains, soc + c_rate * POWER_PULSE_S / HOUR_S / e->ekf.capacity, &after);
}

/* The share of this signed C-rate that moves the voltage towards its limit by no more than `room_v`.
 * If that is all of it, `spare_v` is what is left. */
static float safe_share(const bms_estimator *e, float soc, float rated_c_rate, float room_v, float *spare_v) {
    /* A step towards the limit is taken as larger than the circuit says, and a recovery as smaller. */
    const float caution =
        (1.0f + POWER_CIRCUIT_MARGIN) * expf(ARRAYS_BAND_SIGMAS * bms_ekf_sigma(&e->ekf, X_LOG_RESISTANCE));
    const float allowed_v = room_v > 0.0f ? room_v / caution : room_v * caution;
    const float direction = rated_c_rate > 0.0f ? 1.0f : -1.0f;
    const float start_v = bms_ekf_voltage_v(&e->ekf, &e->gains, soc, &e->ekf.ecm);
    float high_margin_v = allowed_v - direction * (pulse_v(e, soc, rated_c_rate) - start_v);
    *spare_v = most(high_margin_v, 0.0f);
    if (high_margin_v > 0.0f) return 1.0f;
    float low_margin_v = allowed_v - direction * (pulse_v(e, soc, 0.0f) - start_v);
    if (low_margin_v <= 0.0f) return 0.0f;
    float low = 0.0f;
    float high = 1.0f;
    /* False position, which keeps the root between its ends. */
    for (int turn = 0; turn < SOP_MOST_ITERATIONS; turn++) {
        const float share = low + (high - low) * low_margin_v / (low_margin_v - high_margin_v);
        const float margin_v = allowed_v - direction * (pulse_v(e, soc, share * rated_c_rate) - start_v);
        if (margin_v > 0.0f) {
            low = share;
            low_margin_v = margin_v;
        } else {
            high = share;
            high_margin_v = margin_v;
        }
        if (fabsf(margin_v) < SOP_TOLERANCE_V)
            return low + (high - low) * low_margin_v / (low_margin_v - high_margin_v);
    }
    return low;
}

static bool serves(const bms_safe_shares *shares, const bms_signals *signals) {
    const float moved_v = fabsf(signals->voltage_v - shares->cell_v);
    const bool steady = moved_v < POWER_SAME_V && fabsf(signals->c_rate - shares->c_rate) < POWER_SAME_C_RATE &&
                        fabsf(shares->c_rate) * shares->since_s / HOUR_S < POWER_SAME_CHARGE;
    return (steady || moved_v < shares->slack_v) && shares->since_s < POWER_POWER_RENEWAL_S;
}

/* The SoC must be known. Each current is judged at the end of its band that is nearer the limit. */
void bms_safe_currents(bms_estimator *e, float below_v, float above_v, bms_estimate *estimate) {
    const bms_config *config = &e->config;
    bms_safe_shares *shares = &e->shares;
    if (below_v > 0.0f || above_v > 0.0f || !serves(shares, &e->signals)) {
        const float one_c_a = CELL_NOMINAL_CAPACITY_AH * (float)config->parallel;
        const float low_v = e->signals.voltage_v - below_v;
        const float high_v = e->signals.voltage_v + above_v;
        const float top_v = least(config->max_cell_v, most(CELL_FULL_V, high_v));
        float charge_spare_v, spare_v;
        shares->charge =
            safe_share(e, estimate->soc_hi, config->max_charge_a / one_c_a, top_v - high_v, &charge_spare_v);
        shares->discharge =
            safe_share(e, estimate->soc_lo, -config->max_discharge_a / one_c_a, low_v - config->min_cell_v, &spare_v);
        shares->cell_v = e->signals.voltage_v;
        shares->c_rate = e->signals.c_rate;
        shares->slack_v = POWER_SLACK_SHARE * least(charge_spare_v, spare_v);
        shares->since_s = 0.0f;
    }
    estimate->max_charge_a = shares->charge * config->max_charge_a;
    estimate->max_discharge_a = shares->discharge * config->max_discharge_a;
}
