/* cell/ecm.py: a Thevenin circuit with two RC branches, diffusion and hysteresis. */
#include "bms_parts.h"

/* Returns the row at or before `value`, and how far that lies towards the next. It stops at the table's ends. */
static int locate(const float *x, int points, float value, float *share) {
    int low = 0;
    int high = points - 1;
    while (high - low > 1) {
        const int middle = (low + high) / 2;
        if (x[middle] <= value) {
            low = middle;
        } else {
            high = middle;
        }
    }
    *share = within((value - x[low]) / (x[high] - x[low]), 0.0f, 1.0f);
    return low;
}

static float between(const float *y, int row, float share) { return y[row] + share * (y[row + 1] - y[row]); }

float bms_interpolate(const float *x, const float *y, int points, float value) {
    float share;
    if (points < 2) return y[0];
    const int row = locate(x, points, value, &share);
    return between(y, row, share);
}

float bms_ocv_v(float soc) { return bms_interpolate(bms_table_soc, bms_table_ocv_v, CELL_POINTS, soc); }

float bms_ocv_and_shape(float soc, float *shape) {
    float share;
    const int row = locate(bms_table_soc, CELL_POINTS, soc, &share);
    *shape = between(bms_table_shape, row, share);
    return between(bms_table_ocv_v, row, share);
}

static float lagged(float value, float c_rate, float dt_s, float tau_s) {
    const float left = (value - c_rate) * expf(-dt_s / tau_s);
    return c_rate + (fabsf(left) > 1e-9f ? left : 0.0f); /* Many processors are slow on denormal numbers. */
}

bms_ecm_state bms_ecm_after(const bms_ecm_state *state, float c_rate, float dt_s) {
    const bms_ecm_state next = {
        c_rate,
        lagged(state->fast_c_rate, c_rate, dt_s, ECM_FAST_TAU_S),
        lagged(state->slow_c_rate, c_rate, dt_s, ECM_SLOW_TAU_S),
        lagged(state->diffusion_c_rate, c_rate, dt_s, ECM_DIFFUSION_TAU_S),
        within(state->hysteresis + ECM_HYSTERESIS_PER_CYCLE * c_rate * dt_s / HOUR_S, -1.0f, 1.0f),
    };
    return next;
}

bms_gains bms_gains_at(float cell_c) {
    const float cold = (ECM_ROOM_C - cell_c) / ((cell_c + ECM_KELVIN) * (ECM_ROOM_C + ECM_KELVIN));
    const bms_gains gains = {
        cell_c,
        CELL_OHMIC_V_PER_C * expf(CELL_OHMIC_ACTIVATION_K * cold),
        CELL_FAST_V_PER_C * expf(CELL_FAST_ACTIVATION_K * cold),
        CELL_SLOW_V_PER_C * expf(CELL_SLOW_ACTIVATION_K * cold),
        CELL_DIFFUSION_SOC_PER_C * expf(CELL_DIFFUSION_ACTIVATION_K * cold),
    };
    return gains;
}

static float saturated_v(float linear_v) { return CELL_SATURATION_V * asinhf(linear_v / CELL_SATURATION_V); }

float bms_drop_v(const bms_gains *gains, const bms_ecm_state *state) {
    const float transfer_v = gains->ohmic_v_per_c * state->c_rate + gains->fast_v_per_c * state->fast_c_rate;
    return saturated_v(transfer_v) + gains->slow_v_per_c * state->slow_c_rate;
}

float bms_step_v(const bms_gains *gains, float c_rate) {
    return CELL_MIDDLE_SHAPE * saturated_v(gains->ohmic_v_per_c * c_rate);
}
