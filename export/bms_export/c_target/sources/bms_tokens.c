/* soc/spans.py and soc/inputs.py: the SoC network's inputs. Their numbers belong to the bundle format. */
#include <string.h>

#include "bms_parts.h"

#if BMS_NETWORK
enum { SHORT, MEDIUM, LONG };
enum { CORRECTED, SERIES, SCALED };
#define TURN 6.2831853f

static void add_scaled(bms_span *sums, const bms_span *one, float scale) {
    sums->voltage_v += scale * one->voltage_v;
    sums->ecm.c_rate += scale * one->ecm.c_rate;
    sums->ecm.fast_c_rate += scale * one->ecm.fast_c_rate;
    sums->ecm.slow_c_rate += scale * one->ecm.slow_c_rate;
    sums->ecm.diffusion_c_rate += scale * one->ecm.diffusion_c_rate;
    sums->ecm.hysteresis += scale * one->ecm.hysteresis;
    sums->c_rate_squared += scale * one->c_rate_squared;
    sums->swing_squared += scale * one->swing_squared;
    sums->swing_by_voltage += scale * one->swing_by_voltage;
    sums->swing_by_fast += scale * one->swing_by_fast;
}

/* Returns whether this sample closes a span. The first sample is one by itself, for a prompt estimate. */
bool bms_span_add(bms_reader *reader, float dt_s, float voltage_v, float c_rate, bms_span *span) {
    if (!reader->begun) {
        const bms_span first = {1.0f, voltage_v, {c_rate, c_rate, 0.0f, 0.0f, 0.0f}, square(c_rate), 0.0f, 0.0f, 0.0f};
        reader->begun = true;
        reader->ecm = first.ecm;
        reader->smooth_v = voltage_v;
        reader->smooth_fast_c_rate = c_rate;
        reader->base_soc = 0.5f;
        reader->last_v = voltage_v;
        *span = first;
        return true;
    }
    const float swing_c_rate = c_rate - reader->ecm.fast_c_rate;
    reader->ecm = bms_ecm_after(&reader->ecm, c_rate, dt_s);
    const float swing_v = voltage_v - reader->smooth_v;
    const float fast_swing_c_rate = reader->ecm.fast_c_rate - reader->smooth_fast_c_rate;
    const float gain = -expm1f(-dt_s / ECM_FAST_TAU_S);
    reader->smooth_v += gain * swing_v;
    reader->smooth_fast_c_rate += gain * fast_swing_c_rate;
    /* The voltage is summed less the last span's, or thousands of fast samples would round millivolts away. */
    const bms_span one = {
        dt_s,
        voltage_v - reader->last_v,
        reader->ecm,
        square(c_rate),
        square(swing_c_rate),
        swing_c_rate * swing_v,
        swing_c_rate * fast_swing_c_rate,
    };
    add_scaled(&reader->sums, &one, dt_s);
    reader->sums.length_s += dt_s;
    if (reader->sums.length_s < SPANS_SPAN_S - 1e-3f) return false;
    memset(span, 0, sizeof *span);
    span->length_s = reader->sums.length_s;
    add_scaled(span, &reader->sums, 1.0f / span->length_s);
    span->voltage_v += reader->last_v;
    memset(&reader->sums, 0, sizeof reader->sums);
    return true;
}

/* A fading regression through the origin. Returns its slope, and from 0 to 1 how much of that is `known`. */
static float regress(bms_slope *slope, float product, float squared, float age, float prior, float *known) {
    const float keep = expf(-age * (slope->square > 30.0f * prior ? 1.03f : 0.03f));
    slope->product = keep * slope->product + product;
    slope->square = keep * slope->square + squared;
    *known = slope->square / (slope->square + prior);
    return slope->product / (slope->square + prior);
}

/* Returns its mean, and its slope too, from two currents either side of the span's mean. */
static float overpotential_v(const bms_gains *gains, float surface, const bms_span *span, float spread_c_rate,
                             float *v_per_c) {
    const float shape = bms_interpolate(bms_table_soc, bms_table_shape, CELL_POINTS, surface);
    const float step_c_rate = spread_c_rate + 0.05f;
    const float fast_step_c_rate =
        step_c_rate * within(span->swing_by_fast / (span->swing_squared + 1e-6f), 0.0f, 1.0f);
    bms_ecm_state low = span->ecm;
    bms_ecm_state high = span->ecm;
    low.c_rate -= step_c_rate;
    low.fast_c_rate -= fast_step_c_rate;
    high.c_rate += step_c_rate;
    high.fast_c_rate += fast_step_c_rate;
    const float low_v = shape * bms_drop_v(gains, &low);
    const float high_v = shape * bms_drop_v(gains, &high);
    *v_per_c = (high_v - low_v) / (2.0f * step_c_rate);
    return (low_v + high_v) / 2.0f;
}

static float towards(float old, float goal, float gain) { return old + gain * (goal - old); }

/* Readings under a light load count for more, and old ones move along with the charge. */
static void average(bms_reader *reader, const bms_span *span, float moved, float over_v, const float *readings,
                    float unloaded_v, float heat) {
    static const float taus_s[3] = TOKENS_TAUS_S;
    const float weight = span->length_s / (1.0f + square(over_v / 0.1f));
    reader->age_s += span->length_s;
    for (int at = SHORT; at <= LONG; at++) {
        bms_averages *means = &reader->averages[at];
        means->weight = means->weight * expf(-span->length_s / taus_s[at]) + weight;
        const float gain = weight / means->weight;
        const float plain_gain = average_gain(span->length_s, reader->age_s, taus_s[at]);
        means->corrected_soc = towards(means->corrected_soc + moved, readings[CORRECTED], gain);
        means->series_soc = towards(means->series_soc + moved, readings[SERIES], gain);
        means->scaled_soc = towards(means->scaled_soc + moved, readings[SCALED], gain);
        means->unloaded_v = towards(means->unloaded_v, unloaded_v, gain);
        means->c_rate = towards(means->c_rate, span->ecm.c_rate, plain_gain);
        means->heat = towards(means->heat, heat, plain_gain);
    }
}

/* How far the other readings lie from the base, where that lies, and the voltages. Returns where it stopped. */
static float *soc_and_voltage_features(const bms_reader *reader, const float *readings, float voltage_v,
                                       float unloaded_v, float *token) {
    static const float waves[3] = TOKENS_WAVES;
    const bms_averages *means = reader->averages;
    const float others[10] = {
        readings[CORRECTED],     readings[SERIES],         readings[SCALED],         means[SHORT].corrected_soc,
        means[SHORT].scaled_soc, means[MEDIUM].series_soc, means[MEDIUM].scaled_soc, means[LONG].corrected_soc,
        means[LONG].series_soc,  means[LONG].scaled_soc,
    };
    const float voltages_v[4] = {voltage_v, unloaded_v, means[MEDIUM].unloaded_v, means[LONG].unloaded_v};
    const float middle_v = bms_ocv_v(0.5f);
    const float unit_v = (bms_ocv_v(0.9f) - bms_ocv_v(0.1f)) / 8.0f;
    for (int at = 0; at < 10; at++) *token++ = asinhf(25.0f * (others[at] - reader->base_soc));
    *token++ = 4.0f * reader->base_soc - 2.0f;
    for (int at = 0; at < 3; at++) {
        *token++ = sinf(TURN * waves[at] * reader->base_soc) / 2.0f;
        *token++ = cosf(TURN * waves[at] * reader->base_soc) / 2.0f;
    }
    for (int at = 0; at < 4; at++) *token++ = asinhf((voltages_v[at] - middle_v) / unit_v);
    return token;
}

void bms_token(bms_reader *reader, const bms_gains *gains, const bms_span *span, bool unknown_c, float *token) {
    const float c_rate = span->ecm.c_rate;
    const float moved = c_rate * span->length_s / HOUR_S * (CELL_NOMINAL_CAPACITY_AH / CELL_SLOW_CAPACITY_AH);
    const float lag = gains->lag_per_c * span->ecm.diffusion_c_rate;
    const float surface = reader->base_soc + moved / 2.0f + lag;
    const float spread_c_rate = sqrtf(most(span->c_rate_squared - square(c_rate), 0.0f));
    const float slope_v = (bms_ocv_v(surface + 0.04f) - bms_ocv_v(surface - 0.04f)) / 0.08f;
    float v_per_c, quick_known, slow_known;
    const float over_v = overpotential_v(gains, surface, span, spread_c_rate, &v_per_c);

    /* What quick steps of current show of a resistance that the circuit lacks. Smaller steps are sensor noise. */
    const float stepped_s = span->swing_squared > square(TOKENS_NOISE_C_RATE) ? span->length_s : 0.0f;
    const float product = (span->swing_by_voltage - v_per_c * span->swing_squared) * stepped_s;
    const float squared = span->swing_squared * stepped_s;
    float extra_v_per_c = regress(&reader->quick, product, squared, span->length_s / TOKENS_QUICK_TAU_S,
                                  TOKENS_QUICK_PRIOR, &quick_known);
    extra_v_per_c = within(extra_v_per_c, -0.95f * v_per_c, 1.0f);
    const float quick = 1.0f + extra_v_per_c / v_per_c;
    const float series_v = span->voltage_v - extra_v_per_c * c_rate;

    /* And what slower changes show of the rest, as a share of the circuit's drop. */
    const float drop_v = over_v + slope_v * lag;
    const float change_v = reader->age_s > 0.0f ? drop_v - reader->last_drop_v : 0.0f;
    const float last_series_v = reader->last_v - extra_v_per_c * reader->last_c_rate;
    const float missed_v = series_v - last_series_v - change_v - slope_v * (moved + reader->last_moved_soc) / 2.0f;
    float slow = regress(&reader->slow, missed_v * change_v, square(change_v), span->length_s / TOKENS_SLOW_TAU_S,
                         TOKENS_SLOW_PRIOR, &slow_known);
    slow = within(slow, -1.0f, 3.0f);
    reader->last_v = span->voltage_v;
    reader->last_c_rate = c_rate;
    reader->last_drop_v = drop_v;
    reader->last_moved_soc = moved;

    const float hysteresis_v = CELL_HYSTERESIS_V * span->ecm.hysteresis;
    const float unloaded_v = series_v - over_v * (1.0f + slow) - hysteresis_v;
    const float open_v[3] = {unloaded_v, series_v - over_v - hysteresis_v,
                             span->voltage_v - quick * over_v - hysteresis_v};
    float readings[3];
    for (int at = CORRECTED; at <= SCALED; at++) {
        const float soc = bms_interpolate(bms_table_ocv_v, bms_table_soc, CELL_POINTS, open_v[at]);
        readings[at] = within(soc - lag + moved / 2.0f, -0.1f, 1.1f);
    }
    average(reader, span, moved, over_v, readings, unloaded_v, over_v * c_rate * quick);
    reader->base_soc = reader->averages[MEDIUM].corrected_soc;
    reader->resistance_ratio = quick;

    token = soc_and_voltage_features(reader, readings, span->voltage_v, unloaded_v, token);
    *token++ = asinhf((unloaded_v - bms_ocv_v(reader->base_soc + lag)) / 0.015f);
    *token++ = logf(slope_v + 0.02f) + 0.7f;
    *token++ = asinhf(c_rate);
    *token++ = asinhf(spread_c_rate);
    *token++ = asinhf(span->ecm.slow_c_rate);
    *token++ = asinhf(span->ecm.diffusion_c_rate);
    *token++ = asinhf(reader->averages[LONG].c_rate);
    *token++ = span->ecm.hysteresis;
    *token++ = asinhf(over_v / 0.05f);
    *token++ = asinhf(lag / 0.03f);
    *token++ = asinhf(reader->averages[MEDIUM].heat / 0.1f);
    *token++ = asinhf(4.0f * logf(quick));
    *token++ = asinhf(8.0f * slow);
    *token++ = asinhf(8.0f * (product - extra_v_per_c * squared) / (squared + 0.3f) / (v_per_c + extra_v_per_c));
    *token++ = quick_known;
    *token++ = slow_known;
    *token++ = logf(quick * v_per_c) + 2.5f;
    *token++ = (gains->cell_c - 15.0f) / 20.0f;
    *token++ = unknown_c ? 1.0f : 0.0f;
    *token++ = logf(span->length_s / SPANS_SPAN_S) / 2.0f;
    *token++ = 2.0f * expf(-least(reader->age_s / 100.0f, 30.0f));
    *token++ = 2.0f * expf(-least(reader->age_s / 1000.0f, 30.0f));
    *token++ = CELL_FITTED ? 1.0f : CELL_OCV_MEASURED ? -0.5f : -2.0f;
    *token = CHEMISTRY_IS_LFP ? 1.0f : 0.0f;
}
#endif
