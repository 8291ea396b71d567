/* soc/fusion.py: the SoC network's answer goes into the EKF as a measurement, trusted as far as it has earned. */
#include <string.h>

#include "bms_parts.h"

#if BMS_NETWORK
static bool outside(float value, float low, float high) { return value < low || value > high; }

static bool in_range(const bms_estimator *e) {
    return !outside(e->signals.temperature_c, CARD_TEMPERATURE_C_0, CARD_TEMPERATURE_C_1) &&
           !outside(e->ekf.ecm.fast_c_rate, CARD_RATE_C_0, CARD_RATE_C_1) &&
           !outside(expf(e->ekf.mean[X_LOG_CAPACITY]), CARD_CAPACITY_RATIO_0, CARD_CAPACITY_RATIO_1) &&
           !outside(e->fusion.reader.resistance_ratio, CARD_RESISTANCE_RATIO_0, CARD_RESISTANCE_RATIO_1);
}

/* How far the resistance lies outside what the network was tuned on, once it has shown. */
static void judge_resistance(bms_estimator *e) {
#if CARD_USUAL_ROWS
    static const float rows_c[] = CARD_USUAL_TEMPERATURE_C;
    static const float lowest[] = CARD_USUAL_LEAST;
    static const float highest[] = CARD_USUAL_MOST;
    const bms_reader *reader = &e->fusion.reader;
    if (reader->quick.square > 10.0f * TOKENS_QUICK_PRIOR && reader->base_soc > 0.25f && reader->base_soc < 0.95f) {
        const float low = bms_interpolate(rows_c, lowest, CARD_USUAL_ROWS, e->gains.cell_c);
        const float high = bms_interpolate(rows_c, highest, CARD_USUAL_ROWS, e->gains.cell_c);
        e->fusion.odd_resistance = logf(most(low / reader->resistance_ratio, reader->resistance_ratio / high));
    }
#else
    (void)e;
#endif
}

/* A network that was tuned to a cell knows it only as it was measured. Any network may defy the count. */
static float extra_sigma(const bms_estimator *e) {
    const float *mean = e->ekf.mean;
    const float beyond_k =
        most(CARD_MEASURED_TEMPERATURE_C_0 - e->gains.cell_c, (e->gains.cell_c - CARD_MEASURED_TEMPERATURE_C_1) / 2.0f);
    const float sigmas[4] = {
        SOC_SIGMA_PER_DISSENT * (fabsf(mean[X_NETWORK_ERROR]) - SOC_USUAL_DISSENT),
        SOC_SIGMA_PER_LOG_WEAR * (fabsf(mean[X_LOG_CAPACITY]) - SOC_USUAL_LOG_WEAR),
        SOC_SIGMA_PER_LOG_RESISTANCE * (e->fusion.odd_resistance - SOC_USUAL_LOG_RESISTANCE),
        SOC_SIGMA_PER_K * beyond_k,
    };
    float variance = 0.0f;
    for (int at = 0; at < (CELL_FITTED ? 4 : 1); at++) variance += square(most(sigmas[at], 0.0f));
    return sqrtf(variance);
}

static float plateau_slope_v(float soc) {
    return (bms_ocv_v(soc + SOC_PLATEAU_REACH_SOC) - bms_ocv_v(soc - SOC_PLATEAU_REACH_SOC)) /
           (2.0f * SOC_PLATEAU_REACH_SOC);
}

/* On a plateau a few millivolts are many points, and the same ones every day, whatever a network claims. */
static float plateau_sigma(float one_soc, float other_soc, float age_s) {
    const float slope_v = least(plateau_slope_v(one_soc), plateau_slope_v(other_soc));
    const float repeats =
        -expm1f(-age_s / SOC_PLATEAU_TAU_S) * sqrtf(least(1.0f + age_s / DAY_S, SOC_MOST_PLATEAU_REPEATS));
    return CHEMISTRY_PLATEAU_SIGMA_V * repeats / (slope_v + SOC_LEAST_PLATEAU_SLOPE_V);
}

static void observe(bms_estimator *e, float soc, float width, float answers, bool guessed) {
    bms_fusion *fusion = &e->fusion;
    bms_ekf *ekf = &e->ekf;
    const float age_s = fusion->reader.age_s;
    const float sigma = SOC_NETWORK_SIGMA_SHARE * width / (2.0f * ARRAYS_BAND_SIGMAS);
    bms_ekf_predict(ekf);
    if (guessed && e->network_leads) bms_ekf_set_soc(ekf, ekf->mean[X_SOC], SOC_UNKNOWN_SOC_SIGMA);
    if (sigma < fusion->least_sigma) { /* A sharper answer shares only part of the error of the vaguer ones. */
        bms_ekf_renew_network_error(ekf, sigma / fusion->least_sigma);
        fusion->least_sigma = sigma;
    }
    fusion->searching = fusion->searching && sigma > SOC_SHARP_SIGMA && age_s < SOC_SEARCH_S;
    if (fusion->searching) ekf->covariance[X_SOC][X_SOC] += square(SOC_SEARCH_SIGMA);
    const float plateau = fusion->searching ? 0.0f : plateau_sigma(soc, ekf->mean[X_SOC], age_s);
    const float total =
        sqrtf(square(sigma) + square(SOC_LEAST_NETWORK_SIGMA) + square(e->extra_sigma) + square(plateau));
    bms_ekf_observe_network(ekf, soc, total, answers, plateau < SOC_TELLING_SIGMA && !fusion->searching);
}

/* Takes a sample, and returns whether the network was asked. A `guessed` SoC rests on this one voltage. */
bool bms_fuse(bms_estimator *e, const bms_taken *step, bool guessed) {
    bms_fusion *fusion = &e->fusion;
    bms_reader *reader = &fusion->reader;
    bms_span span;
    float token[TOKENS_TOKEN_FEATURES];
    float quantiles[3];
    if (CHEMISTRY_FLAT_OCV && guessed && e->ekf.mean[X_SOC] < SOC_PLATEAU_TOP_SOC) fusion->searching = true;
    if (!isnan(step->gap_s) || (fusion->after_full && e->load.mode == ON_DISCHARGE)) {
        memset(reader, 0, sizeof *reader);
        bms_window_clear(fusion);
        fusion->after_full = false;
        fusion->least_sigma = 1.0f;
        fusion->skipped = false;
    }
    if (e->at_full && e->load.mode == ON_CHARGE) fusion->after_full = true;
    if (!bms_span_add(reader, step->dt_s, e->signals.voltage_v, e->ekf.ecm.c_rate, &span)) return false;

    bms_token(reader, &e->gains, &span, isnan(e->signals.temperature_c), token);
    const bool settled = e->network_leads && reader->age_s > SOC_SETTLED_S && span.length_s < SOC_BRIEF_SPAN_S;
    const float answers = fusion->skipped ? 2.0f : 1.0f;
    fusion->skipped = settled && !fusion->skipped;
    bms_window_read(fusion, token, fusion->skipped ? NULL : quantiles);
    if (fusion->skipped) return false;

    e->fused = isfinite(quantiles[0] + quantiles[2]) && in_range(e);
    judge_resistance(e);
    const float gain = guessed ? 1.0f : -expm1f(-most(step->dt_s, answers * SPANS_SPAN_S) / SOC_EXTRA_SIGMA_TAU_S);
    e->extra_sigma += ((e->fused ? extra_sigma(e) : 2.0f * SOC_UNSURE_SIGMA) - e->extra_sigma) * gain;
    if (e->extra_sigma < 1e-9f) e->extra_sigma = 0.0f;
    e->network_leads = e->fused && e->extra_sigma < SOC_UNSURE_SIGMA;
    if (e->fused) observe(e, reader->base_soc + quantiles[1], quantiles[2] - quantiles[0], answers, guessed);
    return true;
}
#endif
