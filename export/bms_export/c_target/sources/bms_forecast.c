/* The time to go: the EKF's circuit under the recent load's mean and peaks, as in soh/capacity.py and eod/network.py.
 */
#include "bms_parts.h"

enum { HALVINGS = 11 };

void bms_discharge_end(bms_discharge *discharge) {
    const bms_discharge fresh = {.since_s = INFINITY};
    *discharge = fresh;
}

void bms_discharge_add(bms_estimator *e, float dt_s) {
    bms_discharge *discharge = &e->discharge;
    const float c_rate = e->ekf.ecm.c_rate;
    const float over_v = e->signals.voltage_v - e->config.cutoff_v;
    discharge->since_s += dt_s;
    if (fabsf(c_rate) > SIGNALS_REST_C_RATE) discharge->drawn = most(discharge->drawn - c_rate * dt_s / HOUR_S, 0.0f);
    if (discharge->drawn == 0.0f) {
        bms_discharge_end(discharge);
    } else if (c_rate < -SIGNALS_REST_C_RATE) {
        discharge->deepest = most(discharge->deepest, discharge->drawn);
        discharge->hardest_c_rate = most(discharge->hardest_c_rate, -c_rate);
        if (!discharge->at_cutoff && over_v <= SOH_CUTOFF_TOLERANCE_V) {
            discharge->at_cutoff = true;
            discharge->cutoff_drawn = discharge->drawn;
            discharge->cutoff_c_rate = c_rate;
        } else if (discharge->at_cutoff && over_v > 0.05f) {
            /* If the cell works on above the cut-off, that was a glitch or a lone peak and not its end. */
            discharge->at_cutoff =
                c_rate >= 0.8f * discharge->cutoff_c_rate && discharge->drawn <= discharge->cutoff_drawn + 0.05f;
        }
    }
    const bool recharged = c_rate > SIGNALS_REST_C_RATE && discharge->deepest - discharge->drawn > SOH_RECHARGE;
    if (recharged || (discharge->at_cutoff && e->load.mode != ON_DISCHARGE)) bms_discharge_end(discharge);
}

/* The SoC at which such a peak in the recent load brings the mean cell down to this voltage. */
static float soc_at_limit(const bms_estimator *e, float peak_c_rate, float limit_v) {
    const float mean_c_rate = e->load.mean_c_rate;
    const bms_ecm_state peak = {-peak_c_rate, -(mean_c_rate + peak_c_rate) / 2.0f, -mean_c_rate, -mean_c_rate, -1.0f};
    float low = -0.15f;
    float high = 1.0f;
    for (int halving = 0; halving < HALVINGS; halving++) {
        const float soc = (low + high) / 2.0f;
        if (bms_ekf_voltage_v(&e->ekf, &e->gains, soc, &peak) > limit_v) {
            high = soc;
        } else {
            low = soc;
        }
    }
    return (low + high) / 2.0f;
}

static void set_time(bms_estimate *estimate, float low_s, float eod_s, float high_s) {
    estimate->eod_lo_s = most(low_s, 0.0f);
    estimate->eod_s = most(eod_s, 0.0f);
    estimate->eod_hi_s = most(high_s, 0.0f);
}

/* The SoC must be known. The lowest cell lies `below_v` under the mean one. */
void bms_forecast(bms_estimator *e, float below_v, bms_estimate *estimate) {
    static const uint32_t idle[3] = {
        [AT_REST] = BMS_STATUS_EOD_AT_REST,
        [ON_CHARGE] = BMS_STATUS_EOD_CHARGING,
        [ON_DISCHARGE] = BMS_STATUS_EOD_LOAD_TOO_NEW,
    };
    bms_discharge *discharge = &e->discharge;
    const float reserve_soc = e->config.reserve_soc > 0.0f ? e->config.reserve_soc : -1.0f;
    if (!bms_load_running(&e->load)) {
        estimate->status |= idle[e->load.mode];
        discharge->since_s = INFINITY;
        return;
    }
    if (discharge->at_cutoff || estimate->soc <= reserve_soc) {
        estimate->status |= discharge->at_cutoff ? BMS_STATUS_EOD_AT_CUTOFF : BMS_STATUS_EOD_AT_RESERVE;
        set_time(estimate, 0.0f, 0.0f, 0.0f);
        return;
    }
    if (discharge->since_s >= EOD_SOONEST_S) {
        /* The hardest peak of this discharge may come again, and the circuit may read high under it. */
        const float limit_v = e->config.cutoff_v + below_v;
        const float hardest_c_rate = most(discharge->hardest_c_rate, e->load.peak_c_rate);
        const float sigma_v = bms_load_error_share() * bms_step_v(&e->gains, hardest_c_rate) * e->ekf.resistance_scale;
        discharge->end_soc = most(soc_at_limit(e, (e->load.peak_c_rate + hardest_c_rate) / 2.0f, limit_v), reserve_soc);
        discharge->early_soc =
            most(soc_at_limit(e, hardest_c_rate, limit_v + ARRAYS_BAND_SIGMAS * sigma_v), reserve_soc);
        discharge->since_s = 0.0f;
    }
    const float mean_c_rate = e->load.mean_c_rate;
    const float s_per_soc = e->ekf.capacity * HOUR_S / mean_c_rate;
    const float left_soc = estimate->soc - discharge->end_soc;
    const float guessed_share = within(e->load.peak_c_rate / mean_c_rate - 1.0f, 0.0f, EOD_GUESSED_LOAD_SHARE);
    const float offset_share = bms_ekf_sigma(&e->ekf, X_OFFSET_C_RATE) / mean_c_rate;
    const float share =
        in_quadrature(in_quadrature(bms_ekf_sigma(&e->ekf, X_LOG_CAPACITY), guessed_share), offset_share);
    const float unseen_soc = ARRAYS_BAND_SIGMAS * in_quadrature(EOD_KNEE_SIGMA_SOC, share * most(left_soc, 0.0f));
    const float tripped_soc = discharge->early_soc - discharge->end_soc;
    const float low_soc =
        left_soc - in_quadrature(in_quadrature(estimate->soc - estimate->soc_lo, tripped_soc), unseen_soc);
    const float high_soc = left_soc + in_quadrature(estimate->soc_hi - estimate->soc, unseen_soc);
    set_time(estimate, low_soc * s_per_soc, left_soc * s_per_soc, high_soc * s_per_soc);
}
