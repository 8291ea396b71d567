/* soc/mixture.py: the EKF allows for any cell and sensor, and three sharper guesses are weighed against it. */
#include "bms_parts.h"

enum { MOST_NORMALS = 6 };

/* A joint normal distribution of the SoC, less the EKF's mean, and the logarithm of the capacity. */
typedef struct {
    float weight, soc, soc_variance, capacity, capacity_variance, covariance;
} component;

typedef struct {
    float weight, mean, sigma;
    int taken; /* Of its equally likely points. */
} normal;

static float weight_of(float odds, float mean, float variance, float prior_variance) {
    return odds * sqrtf(prior_variance / variance) * expf(-least(square(mean) / variance / 2.0f, 30.0f));
}

static component given_zero(const component *wide, const bms_ekf *ekf, int state, float odds, float sigma,
                            float prior_sigma) {
    const float mean = ekf->mean[state];
    const float variance = ekf->covariance[state][state] + square(sigma);
    const float with_soc = ekf->covariance[state][X_SOC];
    const float with_capacity = ekf->covariance[state][X_LOG_CAPACITY];
    const component found = {
        weight_of(odds, mean, variance, square(prior_sigma) + square(sigma)),
        wide->soc - with_soc * mean / variance,
        wide->soc_variance - square(with_soc) / variance,
        wide->capacity - with_capacity * mean / variance,
        wide->capacity_variance - square(with_capacity) / variance,
        wide->covariance - with_soc * with_capacity / variance,
    };
    return found;
}

/* Adds it as it is and, for a cell that was measured, with just its profile's capacity. */
static int add(normal *normals, int count, const component *one, float prior_sigma) {
    const float own_variance = square(SOC_NEW_CELL_CAPACITY_SIGMA);
    const float variance = most(one->capacity_variance, 0.0f) + own_variance;
    const normal plain = {one->weight, one->soc, sqrtf(most(one->soc_variance, 0.0f)), 0};
    const normal as_new = {
        one->weight * weight_of(SOC_NEW_CELL_ODDS, one->capacity, variance, square(prior_sigma) + own_variance),
        one->soc - one->covariance * one->capacity / variance,
        sqrtf(most(one->soc_variance - square(one->covariance) / variance, 0.0f)),
        0,
    };
    normals[count++] = plain;
    if (CELL_FITTED | CELL_OCV_MEASURED) normals[count++] = as_new;
    return count;
}

/* Merges the normals' points in order. Each lies in the middle of its weight, with a straight line to the next. */
static void find_quantiles(normal *normals, int count, float shifts[3]) {
    static const float points[MIXTURE_COUNT] = MIXTURE_POINTS;
    static const float quantiles[3] = ARRAYS_QUANTILES;
    float total = 0.0f;
    float below = 0.0f;
    float last_middle = 0.0f;
    float last_value = 0.0f;
    int found = 0;
    for (int at = 0; at < count; at++) total += MIXTURE_COUNT * normals[at].weight;
    while (found < 3) {
        normal *next = NULL;
        float value = INFINITY;
        for (normal *one = normals; one < normals + count; one++) {
            if (one->taken < MIXTURE_COUNT && one->mean + one->sigma * points[one->taken] < value) {
                value = one->mean + one->sigma * points[one->taken];
                next = one;
            }
        }
        if (!next) return;
        const float middle = below + next->weight / 2.0f;
        for (; found < 3 && quantiles[found] * total < middle; found++) {
            shifts[found] =
                last_value + (value - last_value) * (quantiles[found] * total - last_middle) / (middle - last_middle);
        }
        next->taken++;
        below += next->weight;
        last_middle = middle;
        last_value = value;
    }
}

/* The 10, 50 and 90 % quantiles of the SoC, less the EKF's mean. */
void bms_soc_shifts(const bms_ekf *ekf, const bms_idle_level *idle, float shifts[3]) {
    static const float priors[BMS_STATES] = EKF_PRIOR_SIGMAS;
    const float (*p)[BMS_STATES] = ekf->covariance;
    const component wide = {
        1.0f,
        0.0f,
        p[X_SOC][X_SOC],
        ekf->mean[X_LOG_CAPACITY],
        p[X_LOG_CAPACITY][X_LOG_CAPACITY],
        p[X_SOC][X_LOG_CAPACITY],
    };
    normal normals[MOST_NORMALS];
    int count = add(normals, 0, &wide, priors[X_LOG_CAPACITY]);
    component sharp =
        given_zero(&wide, ekf, X_OFFSET_C_RATE, SOC_TRUE_SENSOR_ODDS, SOC_TRUE_SENSOR_C_RATE, priors[X_OFFSET_C_RATE]);
    count = add(normals, count, &sharp, priors[X_LOG_CAPACITY]);
    if (idle->dwell_s > 0.0f) {
        const float prior_c_rate = bms_standby_sigma_c_rate(idle);
        sharp = given_zero(&wide, ekf, X_STANDBY_C_RATE, bms_idle_odds(idle), SOC_NO_STANDBY_C_RATE, prior_c_rate);
        count = add(normals, count, &sharp, priors[X_LOG_CAPACITY]);
    }
    find_quantiles(normals, count, shifts);
}
