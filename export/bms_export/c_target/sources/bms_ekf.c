/* soc/ekf.py and soc/kalman.py: coulomb counting, corrected from the voltage and from the SoC network. */
#include "bms_parts.h"

/* Schmidt's update considers the variance of these states, but leaves them alone. */
#define STATE(state) (1u << (state))
#define BUT_SENSOR (STATE(X_OFFSET_C_RATE) | STATE(X_STANDBY_C_RATE))
#define BUT_COUNTING (STATE(X_SOC) | BUT_SENSOR | STATE(X_LOG_CAPACITY))
#define LEAST_VARIANCE 1e-12f
#define MOST_CORRELATION 0.99999f

static const float lowest[BMS_STATES] = EKF_LOWEST;
static const float highest[BMS_STATES] = EKF_HIGHEST;

/* What a load does at any SoC. */
typedef struct {
    float lag, drop_v, hysteresis;
} load_terms;

void bms_ekf_init(bms_ekf *ekf) {
    static const float sigmas[BMS_STATES] = EKF_PRIOR_SIGMAS;
    for (int state = 0; state < BMS_STATES; state++) ekf->covariance[state][state] = square(sigmas[state]);
    ekf->mean[X_SOC] = 0.5f;
    bms_ekf_derive(ekf);
}

void bms_ekf_derive(bms_ekf *ekf) {
    ekf->capacity = expf(ekf->mean[X_LOG_CAPACITY]) * (CELL_SLOW_CAPACITY_AH / CELL_NOMINAL_CAPACITY_AH);
    ekf->resistance_scale = expf(ekf->mean[X_LOG_RESISTANCE]);
}

float bms_ekf_sigma(const bms_ekf *ekf, int state) { return sqrtf(ekf->covariance[state][state]); }

float bms_ekf_soc(const bms_ekf *ekf) { return least(ekf->mean[X_SOC] + ekf->pending_charge / ekf->capacity, 1.0f); }

float bms_idle_drift_soc(float idle_s) { return SOC_IDLE_DRIFT_SOC * sqrtf(least(idle_s / DAY_S, SOC_MOST_IDLE_DAYS)); }

/* A small step would lose much of itself in a float32 near 1, so what it loses is added to the next. */
static void move_soc(bms_ekf *ekf, float change) {
    const float before = ekf->mean[X_SOC];
    change += ekf->soc_carry;
    ekf->mean[X_SOC] = before + change;
    ekf->soc_carry = change - (ekf->mean[X_SOC] - before);
}

/* Rounding can leave a variance under zero or a correlation over one, which exact arithmetic never does. */
static void keep_positive(float (*p)[BMS_STATES]) {
    for (int row = 0; row < BMS_STATES; row++) {
        p[row][row] = most(p[row][row], LEAST_VARIANCE);
        for (int column = 0; column < row; column++) {
            const float most_squared = MOST_CORRELATION * p[row][row] * p[column][column];
            float value = p[row][column];
            if (fabsf(value) < 1e-18f) value = 0.0f; /* It would go on to fade into denormal numbers. */
            if (square(value) > most_squared) value = copysignf(sqrtf(most_squared), value);
            p[row][column] = value;
            p[column][row] = value;
        }
    }
}

/* A large innovation gets less weight, so one wild value cannot move a state far. */
static void update(bms_ekf *ekf, const float *h, float innovation, float noise_variance, unsigned considered) {
    float cross[BMS_STATES];
    float variance = 0.0f;
    for (int row = 0; row < BMS_STATES; row++) {
        float sum = 0.0f;
        for (int column = 0; column < BMS_STATES; column++) sum += ekf->covariance[row][column] * h[column];
        cross[row] = sum;
        variance += h[row] * sum;
    }
    variance = most(variance, 0.0f) + noise_variance;
    const float root = sqrtf(most(variance, fabsf(innovation) * sqrtf(variance) / SOC_OUTLIER_SIGMAS));
    for (int row = 0; row < BMS_STATES; row++) {
        const bool fixed = considered & STATE(row);
        cross[row] /= root;
        const float change = fixed ? 0.0f : cross[row] * innovation / root;
        if (row == X_SOC) {
            move_soc(ekf, change);
        } else {
            ekf->mean[row] += change;
        }
        ekf->mean[row] = within(ekf->mean[row], lowest[row], highest[row]);
        for (int column = 0; column <= row; column++) {
            if (!fixed || !(considered & STATE(column))) ekf->covariance[row][column] -= cross[row] * cross[column];
        }
    }
    keep_positive(ekf->covariance);
    bms_ekf_derive(ekf);
}

static void scale_state(bms_ekf *ekf, int state, float keep) {
    ekf->mean[state] *= keep;
    for (int other = 0; other < BMS_STATES; other++) {
        ekf->covariance[state][other] *= keep;
        ekf->covariance[other][state] *= keep;
    }
}

/* Of an error with unit variance, this much is kept and the rest is new. */
static void fade_error(bms_ekf *ekf, int state, float keep) {
    scale_state(ekf, state, keep);
    ekf->covariance[state][state] += (1.0f - keep) * (1.0f + keep);
    if (fabsf(ekf->mean[state]) < 1e-12f) ekf->mean[state] = 0.0f;
}

static void set_state(bms_ekf *ekf, int state, float mean, float sigma) {
    scale_state(ekf, state, 0.0f);
    ekf->covariance[state][state] = square(sigma);
    ekf->mean[state] = mean;
}

void bms_ekf_set_soc(bms_ekf *ekf, float soc, float sigma) {
    for (int state = X_REST_ERROR; state < BMS_STATES; state++) set_state(ekf, state, 0.0f, 1.0f);
    set_state(ekf, X_SOC, soc, sigma);
}

void bms_ekf_count(bms_ekf *ekf, float c_rate, float dt_s) {
    ekf->ecm = bms_ecm_after(&ekf->ecm, c_rate, dt_s);
    ekf->since_start_s += dt_s;
    ekf->step_s = dt_s;
    ekf->pending_s += dt_s;
    ekf->pending_charge += c_rate * dt_s / HOUR_S;
}

void bms_ekf_predict(bms_ekf *ekf) {
    if (ekf->pending_s == 0.0f) return;
    float (*p)[BMS_STATES] = ekf->covariance;
    const float hours = ekf->pending_s / HOUR_S;
    const float moved_soc = ekf->pending_charge / ekf->capacity;
    const float throughput = fabsf(moved_soc);
    const float by_offset = -hours / ekf->capacity;
    /* F P F': only the SoC depends on other states. */
    for (int at = 0; at < BMS_STATES; at++)
        p[X_SOC][at] += by_offset * p[X_OFFSET_C_RATE][at] - moved_soc * p[X_LOG_CAPACITY][at];
    for (int at = 0; at < BMS_STATES; at++)
        p[at][X_SOC] += by_offset * p[at][X_OFFSET_C_RATE] - moved_soc * p[at][X_LOG_CAPACITY];
    const float aged = ekf->pending_s / SOC_ERROR_SPAN_S;
    const float keep = expf(-throughput / SOC_CIRCUIT_ERROR_SPAN_SOC - aged);
    fade_error(ekf, X_REST_ERROR, keep);
    fade_error(ekf, X_LOAD_ERROR, keep);
    fade_error(ekf, X_NETWORK_ERROR, expf(-throughput / SOC_NETWORK_ERROR_SPAN_SOC - aged));

    const float part_s = least(most(ekf->step_s, SOC_LEAST_ALIASED_S), ekf->pending_s);
    const float aliasing_c_rate = (ekf->ecm.c_rate - ekf->ecm.slow_c_rate) * least(part_s / SOC_ALIASING_S, 1.0f);
    const float aliasing_variance = square(aliasing_c_rate) * hours * part_s / HOUR_S;
    p[X_SOC][X_SOC] += square(SOC_SOC_DRIFT) * throughput + aliasing_variance + SOC_SOC_VARIANCE_PER_HOUR * hours;
    p[X_OFFSET_C_RATE][X_OFFSET_C_RATE] += square(SOC_OFFSET_DRIFT_C_RATE) * hours / 24.0f;
    p[X_LOG_CAPACITY][X_LOG_CAPACITY] += square(SOC_CAPACITY_DRIFT) * throughput;
    p[X_LOG_RESISTANCE][X_LOG_RESISTANCE] += square(SOC_RESISTANCE_DRIFT) * throughput;
    p[X_LOG_DIFFUSION][X_LOG_DIFFUSION] += square(SOC_DIFFUSION_DRIFT) * throughput;
    p[X_TILT_V][X_TILT_V] += square(CHEMISTRY_TILT_DRIFT_V) * throughput;
    move_soc(ekf, moved_soc);
    ekf->pending_s = 0.0f;
    ekf->pending_charge = 0.0f;
}

static load_terms terms_of(const bms_ekf *ekf, const bms_gains *gains, const bms_ecm_state *state) {
    const load_terms terms = {
        gains->lag_per_c * state->diffusion_c_rate * expf(ekf->mean[X_LOG_DIFFUSION]),
        bms_drop_v(gains, state) * ekf->resistance_scale,
        state->hysteresis,
    };
    return terms;
}

/* Returns the terminal voltage, of which `load_v` is the overpotential. */
static float voltage_at(const bms_ekf *ekf, const load_terms *terms, float soc, float *load_v) {
    float shape;
    const float ocv_v = bms_ocv_and_shape(soc + terms->lag, &shape);
    *load_v = shape * terms->drop_v;
    return ocv_v + (CELL_HYSTERESIS_V * terms->hysteresis + ekf->mean[X_TILT_V] * (1.0f - soc) + *load_v);
}

float bms_ekf_voltage_v(const bms_ekf *ekf, const bms_gains *gains, float soc, const bms_ecm_state *state) {
    const load_terms terms = terms_of(ekf, gains, state);
    float load_v;
    return voltage_at(ekf, &terms, soc, &load_v);
}

static float rest_sigma_v(const bms_ekf *ekf) {
    const float own_v = SOC_REST_ERROR_SHARE * most(CELL_ERROR_V, SOC_LEAST_REST_ERROR_V);
    const float worn_v = SOC_ERROR_V_PER_LOG_WEAR * most(-ekf->mean[X_LOG_CAPACITY], 0.0f);
    const float past_v = SOC_UNKNOWN_PAST_V * expf(-least(ekf->since_start_s / SOC_UNKNOWN_PAST_TAU_S, 30.0f));
    return most(own_v, CELL_FITTED ? 0.0f : CHEMISTRY_BORROWED_OCV_SIGMA_V) + worn_v + past_v;
}

float bms_load_error_share(void) {
    return most(most(CELL_ERROR_SHARE, SOC_LEAST_LOAD_ERROR_SHARE), CELL_FITTED ? 0.0f : SOC_BORROWED_LOAD_ERROR_SHARE);
}

/* While a trusted network reads the voltage, the circuit's reading of it is no further evidence of the charge. */
void bms_ekf_observe_voltage(bms_ekf *ekf, const bms_gains *gains, float voltage_v, bool network_leads) {
    const load_terms terms = terms_of(ekf, gains, &ekf->ecm);
    const float soc = ekf->mean[X_SOC];
    const float soc_sigma = bms_ekf_sigma(ekf, X_SOC) + 1e-4f;
    /* The slope is taken across the uncertainty: a local one would mislead on a plateau or at the knee. */
    const float reach = EKF_SIGMA_POINT * soc_sigma;
    float load_v;
    const float low_v = voltage_at(ekf, &terms, soc - reach, &load_v);
    const float high_v = voltage_at(ekf, &terms, soc + reach, &load_v);
    const float expected_v = voltage_at(ekf, &terms, soc, &load_v);
    const float slope_v = (high_v - low_v) / (2.0f * reach);
    const float bend_v = ((high_v - expected_v) + (low_v - expected_v)) / 4.0f;

    const float rest_v = rest_sigma_v(ekf);
    const float diffusion_v = slope_v * terms.lag;
    const float load_sigma_v = bms_load_error_share() * load_v + SOC_DIFFUSION_ERROR_SHARE * diffusion_v;
    const float allowed_v2 = square(rest_v) + square(load_sigma_v);
    const float changing_c_rate = ekf->ecm.c_rate - ekf->ecm.slow_c_rate;
    const float unsettled_v = CELL_FAST_V_PER_C * ekf->resistance_scale * changing_c_rate * SOC_UNSETTLED_SHARE;
    const float noise_variance = square(SOC_CIRCUIT_NOISE) * allowed_v2 + square(bend_v) + square(unsettled_v);

    const float error_v = voltage_v - expected_v;
    const float innovation_v = error_v - (rest_v * ekf->mean[X_REST_ERROR] + load_sigma_v * ekf->mean[X_LOAD_ERROR]);
    const float h[BMS_STATES] = {
        [X_SOC] = slope_v,       [X_LOG_RESISTANCE] = load_v, [X_LOG_DIFFUSION] = diffusion_v,
        [X_TILT_V] = 1.0f - soc, [X_REST_ERROR] = rest_v,     [X_LOAD_ERROR] = load_sigma_v,
    };
    const bool rested = fabsf(ekf->ecm.diffusion_c_rate) < SOC_RESTED_C_RATE;
    update(ekf, h, innovation_v, noise_variance, network_leads ? BUT_COUNTING : rested ? 0u : BUT_SENSOR);

    const float worst = soc < SOC_NEAR_EMPTY_SOC && error_v < 0.0f ? SOC_POOR_FIT + 1.0f : SOC_WORST_FIT;
    const float error_sigmas = fabsf(error_v) / sqrtf(allowed_v2 + square(slope_v * soc_sigma));
    ekf->misfit += SOC_MISFIT_GAIN * (least(error_sigmas, worst) - ekf->misfit);
    /* A circuit is not that wrong at rest, so the SoC must be. */
    if (rested && fabsf(ekf->mean[X_REST_ERROR]) > SOC_POOR_FIT) {
        const float error_soc = error_v / most(slope_v, SOC_LEAST_SLOPE_V);
        bms_ekf_set_soc(ekf, ekf->mean[X_SOC], least(in_quadrature(soc_sigma, error_soc), SOC_UNKNOWN_SOC_SIGMA));
    } else if (ekf->misfit > SOC_POOR_FIT) {
        ekf->covariance[X_SOC][X_SOC] += square(SOC_POOR_FIT_SOC_SIGMA);
    }
}

void bms_ekf_observe_network(bms_ekf *ekf, float soc, float sigma, float answers, bool tells_capacity) {
    const float h[BMS_STATES] = {[X_SOC] = 1.0f, [X_NETWORK_ERROR] = sigma};
    const float innovation = soc - ekf->mean[X_SOC] - sigma * ekf->mean[X_NETWORK_ERROR];
    update(ekf, h, innovation, square(SOC_NETWORK_NOISE * sigma) / answers,
           tells_capacity ? 0u : STATE(X_LOG_CAPACITY));
}

void bms_ekf_renew_network_error(bms_ekf *ekf, float keep) { fade_error(ekf, X_NETWORK_ERROR, keep); }

/* The charger's taper is sure evidence, so a large innovation is the filter's own fault. */
void bms_ekf_observe_full(bms_ekf *ekf, float soc) {
    const float h[BMS_STATES] = {[X_SOC] = 1.0f};
    const float innovation = soc - ekf->mean[X_SOC];
    ekf->covariance[X_SOC][X_SOC] = most(ekf->covariance[X_SOC][X_SOC], square(innovation) / 4.0f);
    update(ekf, h, innovation, square(SOC_FULL_SIGMA), BUT_SENSOR);
}

void bms_ekf_observe_offset(bms_ekf *ekf, float reading_c_rate, float sigma_c_rate, bool with_standby) {
    const float h[BMS_STATES] = {[X_OFFSET_C_RATE] = 1.0f, [X_STANDBY_C_RATE] = with_standby ? 1.0f : 0.0f};
    const float expected_c_rate = ekf->mean[X_OFFSET_C_RATE] + h[X_STANDBY_C_RATE] * ekf->mean[X_STANDBY_C_RATE];
    update(ekf, h, reading_c_rate - expected_c_rate, square(sigma_c_rate), 0u);
}

void bms_ekf_set_standby(bms_ekf *ekf, float sigma_c_rate, float change_c_rate) {
    set_state(ekf, X_STANDBY_C_RATE, 0.0f, sigma_c_rate);
    ekf->covariance[X_OFFSET_C_RATE][X_OFFSET_C_RATE] += square(change_c_rate);
}

/* What one voltage says of the SoC. */
typedef struct {
    float soc, variance, near_likelihood;
} reading;

/* Two passes over the grid, the first for the likeliest point, as there is no room to keep it. */
static reading read_voltage(const bms_ekf *ekf, const bms_gains *gains, float voltage_v, float near_soc) {
    const load_terms terms = terms_of(ekf, gains, &ekf->ecm);
    const float rest_v2 = square(rest_sigma_v(ekf));
    const float load_share2 = square(bms_load_error_share()) + ekf->covariance[X_LOG_RESISTANCE][X_LOG_RESISTANCE];
    reading found = {0.0f, 0.0f, 0.0f};
    float best = -INFINITY;
    float total = 0.0f;
    for (int at = 0; at < 2 * SOC_GUESS_POINTS; at++) {
        const float share = (float)(at % SOC_GUESS_POINTS) / (float)(SOC_GUESS_POINTS - 1);
        const float soc = SOC_LOWEST_GUESS_SOC + share * (1.0f - SOC_LOWEST_GUESS_SOC);
        float load_v;
        const float error_v = voltage_at(ekf, &terms, soc, &load_v) - voltage_v;
        const float variance = rest_v2 + square(load_v) * load_share2;
        const float log_likelihood = -0.5f * (square(error_v) / variance + logf(variance));
        if (at < SOC_GUESS_POINTS) {
            best = most(best, log_likelihood);
        } else if (log_likelihood > best - 40.0f) {
            const float weight = expf(log_likelihood - best);
            const float off_soc = soc - found.soc;
            const float before = total;
            total += weight;
            found.soc += off_soc * weight / total;
            found.variance = (found.variance + square(off_soc) * weight / total) * before / total;
            if (fabsf(soc - ekf->mean[X_SOC]) < near_soc) found.near_likelihood = most(found.near_likelihood, weight);
        }
    }
    return found;
}

/* Finds the SoC anew from one voltage, and returns whether the old one still stands. With no past, `gap_s` is NAN. */
bool bms_ekf_restart(bms_ekf *ekf, const bms_gains *gains, float voltage_v, float c_rate, float gap_s) {
    const float used_share = fabsf(ekf->ecm.fast_c_rate) > SOC_BUSY_C_RATE ? 1.0f : SOC_USED_IN_GAP_SHARE;
    const float rest_s = isnan(gap_s) ? 0.0f : gap_s;
    bms_ekf_predict(ekf);
    ekf->ecm = bms_ecm_after(&ekf->ecm, 0.0f, rest_s);
    ekf->ecm.c_rate = c_rate;
    ekf->ecm.fast_c_rate = c_rate / 2.0f;
    ekf->since_start_s = 0.0f;
    const float sigma = in_quadrature(bms_ekf_sigma(ekf, X_SOC), bms_idle_drift_soc(rest_s));
    const reading read = read_voltage(ekf, gains, voltage_v, sigma + SOC_NEAR_SOC);
    if (!isnan(gap_s) && (gap_s < SOC_REBOOT_S || read.near_likelihood > SOC_LEAST_LIKELIHOOD)) {
        /* Where the voltage would have fitted other charges as well, it is no proof of a rest. */
        const float elsewhere = read.variance + square(read.soc - ekf->mean[X_SOC]);
        ekf->covariance[X_SOC][X_SOC] = square(sigma) + used_share * elsewhere * least(gap_s / HOUR_S, 1.0f);
        return true;
    }
    bms_ekf_set_soc(ekf, read.soc, 2.0f * sqrtf(read.variance) + SOC_LEAST_GUESS_SIGMA);
    return false;
}
