/* signals/load_statistics.py: the cell's mode, and the mean and peaks of its recent load. */
#include "bms_parts.h"

/* Returns the level of a current near zero, less what noise could account for. */
static float sure_c_rate(bms_load *load, float c_rate) {
    if (fabsf(c_rate) > SIGNALS_SMALL_C_RATE) {
        load->small_samples = 0;
        return c_rate;
    }
    if (load->small_samples) {
        const float surprise_c_rate = fabsf(c_rate - load->small_c_rate);
        const float most_c_rate = 4.0f * load->noise_c_rate + 0.002f;
        load->noise_c_rate += 0.05f * (1.25f * least(surprise_c_rate, most_c_rate) - load->noise_c_rate);
        load->noise_c_rate = most(load->noise_c_rate, 1e-9f);
        if (surprise_c_rate >= most_c_rate) load->small_samples = 0;
    }
    if (load->small_samples < SIGNALS_SMALL_SAMPLES) load->small_samples++;
    const float samples = (float)load->small_samples;
    load->small_c_rate += (c_rate - load->small_c_rate) / samples;
    return copysignf(most(fabsf(load->small_c_rate) - 3.0f * load->noise_c_rate / sqrtf(samples), 0.0f),
                     load->small_c_rate);
}

static bool settled(const bms_load *load) {
    return load->active_s >= SIGNALS_SETTLE_S && load->loaded_samples > 1 && load->mean_c_rate > SIGNALS_REST_C_RATE;
}

bool bms_load_running(const bms_load *load) { return load->mode == ON_DISCHARGE && settled(load); }

void bms_load_forget(bms_load *load) {
    load->mode = AT_REST;
    load->mean_c_rate = 0.0f;
    load->peak_c_rate = 0.0f;
    load->active_s = 0.0f;
}

static void add_discharge(bms_load *load, float c_rate, float dt_s) {
    if (load->mode != ON_DISCHARGE) {
        load->pause_s = 0.0f;
        load->pause_charge = 0.0f;
        load->loaded_samples = 0;
    }
    const float span_s = dt_s + load->pause_s;
    if (span_s > 0.0f) {
        const float mean_c_rate = -(c_rate * dt_s + load->pause_charge * HOUR_S) / span_s;
        load->active_s += span_s;
        load->mean_c_rate +=
            average_gain(span_s, load->active_s, SIGNALS_MEAN_TAU_S) * (mean_c_rate - load->mean_c_rate);
        load->peak_c_rate =
            load->mean_c_rate + (load->peak_c_rate - load->mean_c_rate) * expf(-span_s / SIGNALS_PEAK_TAU_S);
    }
    load->peak_c_rate = most(load->peak_c_rate, most(load->mean_c_rate, -c_rate));
    load->mode = ON_DISCHARGE;
    load->pause_s = 0.0f;
    load->pause_charge = 0.0f;
    if (load->loaded_samples < UINT8_MAX) load->loaded_samples++;
}

void bms_load_add(bms_load *load, float c_rate, float dt_s) {
    const float level_c_rate = sure_c_rate(load, c_rate);
    if (level_c_rate < -SIGNALS_REST_C_RATE) {
        add_discharge(load, c_rate, dt_s);
        return;
    }
    const bool charging = level_c_rate > SIGNALS_REST_C_RATE;
    load->pause_s += dt_s;
    if (charging) load->pause_charge += c_rate * dt_s / HOUR_S;
    if (load->pause_charge > SIGNALS_BRAKING_CHARGE) bms_load_forget(load);
    if (load->mode != ON_DISCHARGE || load->pause_s > SIGNALS_STOP_S || (charging && !settled(load))) {
        load->mode = charging ? ON_CHARGE : AT_REST;
    }
}
