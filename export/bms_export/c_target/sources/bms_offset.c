/* soc/current_offset.py: the current sensor's offset, from what it reads when idle and counts from full to full. */
#include "bms_parts.h"

float bms_idle_odds(const bms_idle_level *level) {
    const float width_c_rate = level->reading_c_rate > 0.0f ? SOC_IDLE_CHARGE_WIDTH_C_RATE : SOC_IDLE_LOAD_WIDTH_C_RATE;
    const float odds = least(level->dwell_s / SOC_IDLE_STOP_S, SOC_MOST_IDLE_ODDS);
    return odds * expf(-square(level->reading_c_rate / width_c_rate) / 2.0f);
}

float bms_standby_sigma_c_rate(const bms_idle_level *level) {
    return SOC_LEAST_STANDBY_C_RATE + fabsf(level->reading_c_rate);
}

static float score(const bms_idle_level *level) { return bms_idle_odds(level) * sqrtf(level->dwell_s); }

/* Returns whether the reading is of this level, which then follows it. */
static bool follow(bms_idle_level *level, const bms_idle_level *seen, float sigma_c_rate) {
    const float off_c_rate = seen->reading_c_rate - level->reading_c_rate;
    if (level->dwell_s == 0.0f || fabsf(off_c_rate) > SOC_SAME_C_RATE + 2.0f * sigma_c_rate) return false;
    level->dwell_s += seen->dwell_s;
    level->reading_c_rate += off_c_rate * least(seen->dwell_s / least(level->dwell_s, SOC_IDLE_LEVEL_TAU_S), 1.0f);
    return true;
}

static void weigh(bms_offset_watch *watch, bms_ekf *ekf, bms_idle_level seen, float sigma_c_rate) {
    if (!follow(&watch->usual, &seen, sigma_c_rate)) {
        watch->usual.dwell_s *= expf(-seen.dwell_s / SOC_IDLE_MEMORY_S);
        if (!follow(&watch->rival, &seen, sigma_c_rate)) {
            watch->rival.dwell_s = most(watch->rival.dwell_s - seen.dwell_s, 0.0f);
            if (score(&seen) > score(&watch->rival)) watch->rival = seen;
        }
        /* A load that passes slowly through zero looks idle too, but not for long. */
        const bool brief = watch->rival.dwell_s < watch->usual.dwell_s / SOC_RIVAL_DWELL_RATIO;
        if (brief || score(&watch->rival) <= SOC_RIVAL_SCORE_RATIO * score(&watch->usual)) return;
        seen = watch->rival;
        watch->rival = watch->usual;
        watch->usual = seen;
        const float change_c_rate = seen.reading_c_rate - watch->rival.reading_c_rate;
        bms_ekf_set_standby(ekf, bms_standby_sigma_c_rate(&seen),
                            change_c_rate * least(bms_idle_odds(&watch->rival), 1.0f));
    }
    watch->usual.dwell_s = least(watch->usual.dwell_s, SOC_LONGEST_DWELL_S);
    bms_ekf_observe_offset(ekf, seen.reading_c_rate, sigma_c_rate + SOC_SAME_C_RATE, true);
}

static void clear_readings(bms_offset_watch *watch) {
    watch->span_s = 0.0f;
    watch->count = 0.0f;
    watch->mean_c_rate = 0.0f;
    watch->squares = 0.0f;
}

void bms_offset_add(bms_offset_watch *watch, bms_ekf *ekf, float measured_c_rate, float dt_s, bool near_full) {
    watch->hours += dt_s / HOUR_S; /* It stays NAN until a full charge. */
    watch->net += measured_c_rate * dt_s / HOUR_S;
    watch->throughput += fabsf(measured_c_rate) * dt_s / HOUR_S;

    const float off_c_rate = measured_c_rate - watch->mean_c_rate;
    const bool unsteady = watch->count > 0.0f && fabsf(off_c_rate) > SOC_STEADY_C_RATE;
    if (dt_s == 0.0f || unsteady || fabsf(measured_c_rate) > SOC_IDLE_C_RATE + SOC_STEADY_C_RATE) {
        watch->steady_s = 0.0f;
        clear_readings(watch);
        return;
    }
    watch->steady_s += dt_s;
    watch->span_s += dt_s;
    watch->count += 1.0f;
    /* Welford's update, as a difference of two sums would lose a small spread in float32. */
    watch->mean_c_rate += off_c_rate / watch->count;
    watch->squares += off_c_rate * (measured_c_rate - watch->mean_c_rate);
    if (watch->count < SOC_LEAST_IDLE_SAMPLES || watch->span_s < SOC_IDLE_STOP_S) return;
    const bms_idle_level seen = {watch->mean_c_rate, watch->span_s};
    const float spread_c_rate = sqrtf(most(watch->squares / watch->count, 0.0f));
    const float sigma_c_rate = spread_c_rate / sqrtf(watch->count - 1.0f);
    /* A vehicle that stops still feeds its lights, so a short stop counts only if it shows no load. */
    const bool unloaded = spread_c_rate < SOC_QUIET_C_RATE && seen.reading_c_rate > -SOC_SAME_C_RATE / 2.0f;
    const bool stop = watch->steady_s < SOC_IDLE_REST_S && unloaded;
    if (!(stop || seen.dwell_s >= SOC_IDLE_REST_S) || sigma_c_rate >= SOC_SAME_C_RATE) return;
    clear_readings(watch);
    if (seen.reading_c_rate > -SOC_IDLE_C_RATE &&
        seen.reading_c_rate < (near_full ? SOC_TAIL_C_RATE : SOC_IDLE_C_RATE)) {
        weigh(watch, ekf, seen, sigma_c_rate);
    }
}

/* From full to full the true charge adds up to nothing, so what is left over is offset. */
void bms_offset_at_full(bms_offset_watch *watch, bms_ekf *ekf) {
    if (watch->hours > 0.0f) {
        const float sigma = SOC_FULL_TO_FULL_SIGMA * (1.0f + watch->throughput);
        bms_ekf_observe_offset(ekf, watch->net / watch->hours, sigma / watch->hours, false);
    }
    watch->hours = 0.0f;
    watch->net = 0.0f;
    watch->throughput = 0.0f;
}
