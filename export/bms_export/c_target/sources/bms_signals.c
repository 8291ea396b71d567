/* signals/: which samples are left out, and which steps of the clock are gaps. */
#include "bms_parts.h"

/* In two halves, as converting 64 bits would link double precision in on some processors. */
float bms_seconds(int64_t from_us, int64_t to_us) {
    const uint64_t span_us =
        to_us < from_us ? (uint64_t)from_us - (uint64_t)to_us : (uint64_t)to_us - (uint64_t)from_us;
    const float span_s = ((float)(uint32_t)(span_us >> 32) * 4294967296.0f + (float)(uint32_t)span_us) / 1e6f;
    return to_us < from_us ? -span_s : span_s;
}

void bms_signals_init(bms_signals *signals) {
    signals->clock.usual_step_s = SIGNALS_FIRST_USUAL_STEP_S;
    signals->stuck.voltage_v = NAN;
    signals->stuck.resolution_v = INFINITY;
    signals->drain.idle_s = NAN;
    signals->temperature_c = NAN;
}

static uint32_t check_clock(bms_clock *clock, int64_t time_us) {
    const float step_s = bms_seconds(clock->time_us, time_us);
    if (fabsf(bms_seconds(0, time_us)) > SIGNALS_LATEST_S) return BMS_STATUS_TIME_OUT_OF_RANGE;
    if (!clock->running || (step_s > 0.0f && step_s <= SIGNALS_LEAP_S)) return 0;
    if (step_s > 0.0f) {
        const float since_leap_s = bms_seconds(clock->leap_us, time_us);
        const bool borne_out = clock->leapt && since_leap_s > 0.0f && since_leap_s < SIGNALS_NEW_CLOCK_S;
        if (!(clock->new_log || clock->interrupted || borne_out)) {
            clock->leapt = true;
            clock->leap_us = time_us;
            return BMS_STATUS_TIME_LEAP;
        }
        clock->running = step_s <= SIGNALS_NEW_CLOCK_S;
        return 0;
    }
    if (!clock->new_log) {
        if (time_us == clock->time_us) return BMS_STATUS_TIME_REPEATED;
        clock->behind = (uint8_t)(time_us > clock->behind_us ? clock->behind + 1 : 1);
        clock->behind_us = time_us;
        if (clock->behind <= SIGNALS_NEW_CLOCK_SAMPLES) return BMS_STATUS_TIME_BACKWARDS;
    }
    clock->running = false;
    return 0;
}

static bool hides_current(const bms_clock *clock, float dt_s, float last_c_rate, float c_rate) {
    const float step_c_rate = fabsf(c_rate - last_c_rate);
    const bool is_long = dt_s > SIGNALS_SLEEP_STEPS * clock->usual_step_s;
    const bool slept = is_long && step_c_rate > SIGNALS_STEADY_SHARE * fabsf(c_rate);
    const float most_charge = slept ? SIGNALS_SLEEP_CHARGE : SIGNALS_UNSURE_CHARGE;
    return dt_s > SIGNALS_LONGEST_STEP_S || step_c_rate * dt_s / HOUR_S > most_charge;
}

static bool advance_clock(bms_clock *clock, int64_t time_us, float last_c_rate, float c_rate, float *dt_s) {
    *dt_s = clock->running ? bms_seconds(clock->time_us, time_us) : CLOCK_UNKNOWN_GAP_S;
    const bool gap =
        clock->interrupted || (*dt_s > SIGNALS_SURE_STEP_S && hides_current(clock, *dt_s, last_c_rate, c_rate));
    if (*dt_s <= SIGNALS_LONGEST_STEP_S && *dt_s != clock->usual_step_s) {
        clock->usual_step_s *= expf(0.1f * logf(least(*dt_s / clock->usual_step_s, 4.0f)));
    }
    clock->time_us = time_us;
    clock->running = true;
    clock->behind = 0;
    clock->leapt = false;
    clock->new_log = false;
    clock->interrupted = false;
    return gap;
}

static float least_step_v(const bms_estimator *e, float step_c_rate) {
    return fabsf(bms_step_v(&e->gains, step_c_rate)) * e->ekf.resistance_scale;
}

static bool is_wild(bms_estimator *e, float step_v, float step_c_rate) {
    const bool wild = fabsf(step_c_rate) > SIGNALS_WILD_STEP_C_RATE && e->signals.wild_held < SIGNALS_WILD_SAMPLES &&
                      fabsf(step_v) < SIGNALS_WILD_VOLTAGE_SHARE * least_step_v(e, step_c_rate);
    e->signals.wild_held = (uint8_t)(wild ? e->signals.wild_held + 1 : 0);
    return wild;
}

static float mid_range_ocv_v(float soc) { return bms_ocv_v(within(soc, 0.2f, 0.9f)); }

static bool is_stuck(bms_estimator *e, int64_t time_us, float cell_v, float c_rate) {
    bms_stuck_voltage *stuck = &e->signals.stuck;
    const float step_c_rate = c_rate - stuck->c_rate;
    const float dt_s = bms_seconds(stuck->time_us, time_us);
    stuck->c_rate = c_rate;
    stuck->time_us = time_us;
    if (cell_v != stuck->voltage_v) {
        if (fabsf(cell_v - stuck->voltage_v) < stuck->resolution_v)
            stuck->resolution_v = fabsf(cell_v - stuck->voltage_v);
        stuck->voltage_v = cell_v;
        stuck->start_soc = NAN;
        stuck->moved = 0.0f;
        stuck->steps = 0;
        return false;
    }
    if (cell_v > CELL_FULL_V - 0.1f || isinf(stuck->resolution_v)) return false; /* A charger holds it there. */
    if (isnan(stuck->start_soc)) stuck->start_soc = bms_ekf_soc(&e->ekf);
    const float slack_v = 2.0f * stuck->resolution_v;
    stuck->moved += c_rate * within(dt_s, 0.0f, 60.0f) / HOUR_S;
    if (stuck->steps < SIGNALS_STUCK_STEPS && least_step_v(e, step_c_rate) > SIGNALS_STUCK_STEP_V + slack_v)
        stuck->steps++;
    const float drift_v = mid_range_ocv_v(stuck->start_soc + stuck->moved) - mid_range_ocv_v(stuck->start_soc);
    return stuck->steps >= SIGNALS_STUCK_STEPS || fabsf(drift_v) > SIGNALS_STUCK_DRIFT_V + slack_v;
}

static bool is_spike(const bms_signals *last, float dt_s, float cell_v, float c_rate) {
    const float jump_v = fabsf(cell_v - last->voltage_v);
    const float jump_c_rate = fabsf(c_rate - last->c_rate);
    if ((jump_v < SIGNALS_SPIKE_V && jump_c_rate < SIGNALS_SPIKE_C_RATE) || dt_s > SIGNALS_SURE_STEP_S) return false;
    const bms_gains room = bms_gains_at(ECM_ROOM_C);
    const float ohmic_v = bms_step_v(&room, jump_c_rate);
    const bool at_knee = last->voltage_v < bms_table_ocv_v[1] + 0.5f && last->c_rate < 0.0f && cell_v < 3.9f;
    const float allowed_v = SIGNALS_SPIKE_V + 10.0f * ohmic_v + 0.005f * dt_s + (at_knee ? 0.4f : 0.0f);
    return jump_v > allowed_v || (ohmic_v > 0.2f && jump_v < 0.05f * ohmic_v);
}

/* Returns the status that says why this sample must be left out, or 0. */
uint32_t bms_signals_check(bms_estimator *e, int64_t time_us, float cell_v, float c_rate) {
    bms_signals *signals = &e->signals;
    if (cell_v < SIGNALS_CELL_RANGE_V_0 || cell_v > CELL_FULL_V + SIGNALS_OVER_FULL_V)
        return BMS_STATUS_VOLTAGE_OUT_OF_RANGE;
    if (fabsf(c_rate) > SIGNALS_MAX_C_RATE) return BMS_STATUS_CURRENT_OUT_OF_RANGE;
    const uint32_t fault = check_clock(&signals->clock, time_us);
    if (fault) return fault;
    const bool running = signals->clock.running;
    if (running && is_wild(e, cell_v - signals->voltage_v, c_rate - signals->c_rate)) return BMS_STATUS_SAMPLE_SPIKE;
    if (is_stuck(e, time_us, cell_v, c_rate)) {
        signals->was_stuck = true;
        return BMS_STATUS_VOLTAGE_STUCK;
    }
    if (!running) return 0;
    /* A real jump is still there in the next sample, so only one in a row is held back. */
    const float dt_s = bms_seconds(signals->clock.time_us, time_us);
    signals->held_spike = !signals->held_spike && is_spike(signals, dt_s, cell_v, c_rate);
    return signals->held_spike ? BMS_STATUS_SAMPLE_SPIKE : 0;
}

/* Returns the variance that a load which the sensor cannot see adds to the counted SoC. */
static float check_drain(bms_unseen_drain *drain, float dt_s, float cell_v, float c_rate) {
    if (c_rate != 0.0f || isnan(drain->idle_s)) {
        const bms_unseen_drain fresh = {0.0f, 0.0f, cell_v, 0.0f, c_rate >= 0.0f};
        *drain = fresh;
        return 0.0f;
    }
    drain->idle_s += dt_s;
    drain->smooth_v += 0.1f * (cell_v - drain->smooth_v);
    if (drain->idle_s < (drain->charged_last ? SIGNALS_RELAXED_AFTER_CHARGE_S : SIGNALS_RELAXED_AFTER_LOAD_S))
        return 0.0f;
    drain->highest_v = most(drain->highest_v, drain->smooth_v);
    if (drain->soc_sigma == 0.0f && drain->highest_v - drain->smooth_v < SIGNALS_DRAIN_V) return 0.0f;
    const float before = drain->soc_sigma;
    drain->soc_sigma = least(SIGNALS_DRAIN_C_RATE * drain->idle_s / HOUR_S, 1.0f);
    return (drain->soc_sigma - before) * (drain->soc_sigma + before);
}

bms_taken bms_signals_take(bms_estimator *e, int64_t time_us, float cell_v, float c_rate, float temperature_c) {
    bms_signals *signals = &e->signals;
    const float step_v = cell_v - signals->voltage_v;
    const float step_c_rate = c_rate - signals->c_rate;
    float dt_s;
    const bool gap = advance_clock(&signals->clock, time_us, signals->c_rate, c_rate, &dt_s);
    if (dt_s <= SIGNALS_SURE_STEP_S && fabsf(step_c_rate) > SIGNALS_SIGN_STEP_C_RATE &&
        fabsf(step_v) > SIGNALS_SIGN_STEP_V) {
        const float agrees = step_v * step_c_rate > 0.0f ? 1.0f : -1.0f;
        signals->sign_agreement += SIGNALS_SIGN_GAIN * (agrees - signals->sign_agreement);
    }
    signals->voltage_v = cell_v;
    signals->c_rate = c_rate;
    if (gap || !isnan(temperature_c)) signals->temperature_c = temperature_c;
    const float cell_c = isnan(signals->temperature_c) ? ECM_ROOM_C : signals->temperature_c;
    if (cell_c != e->gains.cell_c) e->gains = bms_gains_at(cell_c);
    signals->rejected = 0;
    signals->repeated = 0;
    signals->was_stuck = false;
    if (gap) {
        signals->drain.idle_s = NAN;
        bms_load_forget(&e->load);
    }
    const bms_taken step = {gap ? 0.0f : dt_s, gap ? dt_s : NAN, check_drain(&signals->drain, dt_s, cell_v, c_rate)};
    return step;
}
