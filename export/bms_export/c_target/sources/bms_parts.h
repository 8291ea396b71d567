/* What the estimator's files share. Each file follows the Python module that its first line names. */
#ifndef BMS_PARTS_H
#define BMS_PARTS_H

#include "bms_constants.h"
#include "bms_estimator.h"

#define HOUR_S 3600.0f
#define DAY_S 86400.0f
enum { AT_REST, ON_CHARGE, ON_DISCHARGE };

/* A sample that was taken. */
typedef struct {
    float dt_s;  /* 0 at the start and after a gap. */
    float gap_s; /* NAN where there is no gap. */
    float drain_variance;
} bms_taken;

static inline float square(float value) { return value * value; }
static inline float least(float one, float other) { return one < other ? one : other; }
static inline float most(float one, float other) { return one > other ? one : other; }
static inline float within(float value, float low, float high) { return least(most(value, low), high); }
static inline float in_quadrature(float one, float other) { return sqrtf(one * one + other * other); }

static inline float average_gain(float span_s, float seen_s, float tau_s) {
    return expm1f(-span_s / tau_s) / expm1f(-seen_s / tau_s);
}

/* bms_cell.c */
extern const float bms_table_soc[CELL_POINTS], bms_table_ocv_v[CELL_POINTS], bms_table_shape[CELL_POINTS];

/* bms_circuit.c */
float bms_interpolate(const float *x, const float *y, int points, float value);
float bms_ocv_v(float soc);
float bms_ocv_and_shape(float soc, float *shape);
bms_ecm_state bms_ecm_after(const bms_ecm_state *state, float c_rate, float dt_s);
bms_gains bms_gains_at(float cell_c);
float bms_drop_v(const bms_gains *gains, const bms_ecm_state *state);
float bms_step_v(const bms_gains *gains, float c_rate);

/* bms_signals.c */
void bms_signals_init(bms_signals *signals);
uint32_t bms_signals_check(bms_estimator *e, int64_t time_us, float cell_v, float c_rate);
bms_taken bms_signals_take(bms_estimator *e, int64_t time_us, float cell_v, float c_rate, float temperature_c);
float bms_seconds(int64_t from_us, int64_t to_us);

/* bms_load.c */
void bms_load_add(bms_load *load, float c_rate, float dt_s);
void bms_load_forget(bms_load *load);
bool bms_load_running(const bms_load *load);

/* bms_ekf.c */
void bms_ekf_init(bms_ekf *ekf);
void bms_ekf_derive(bms_ekf *ekf);
float bms_ekf_sigma(const bms_ekf *ekf, int state);
float bms_ekf_soc(const bms_ekf *ekf);
float bms_ekf_voltage_v(const bms_ekf *ekf, const bms_gains *gains, float soc, const bms_ecm_state *state);
float bms_load_error_share(void);
float bms_idle_drift_soc(float idle_s);
void bms_ekf_count(bms_ekf *ekf, float c_rate, float dt_s);
void bms_ekf_predict(bms_ekf *ekf);
void bms_ekf_observe_voltage(bms_ekf *ekf, const bms_gains *gains, float voltage_v, bool network_leads);
void bms_ekf_observe_network(bms_ekf *ekf, float soc, float sigma, float answers, bool tells_capacity);
void bms_ekf_renew_network_error(bms_ekf *ekf, float keep);
void bms_ekf_observe_full(bms_ekf *ekf, float soc);
void bms_ekf_observe_offset(bms_ekf *ekf, float reading_c_rate, float sigma_c_rate, bool with_standby);
void bms_ekf_set_standby(bms_ekf *ekf, float sigma_c_rate, float change_c_rate);
void bms_ekf_set_soc(bms_ekf *ekf, float soc, float sigma);
bool bms_ekf_restart(bms_ekf *ekf, const bms_gains *gains, float voltage_v, float c_rate, float gap_s);

/* bms_offset.c */
float bms_idle_odds(const bms_idle_level *level);
float bms_standby_sigma_c_rate(const bms_idle_level *level);
void bms_offset_add(bms_offset_watch *watch, bms_ekf *ekf, float measured_c_rate, float dt_s, bool near_full);
void bms_offset_at_full(bms_offset_watch *watch, bms_ekf *ekf);

/* bms_mixture.c */
void bms_soc_shifts(const bms_ekf *ekf, const bms_idle_level *idle, float shifts[3]);

/* bms_forecast.c */
void bms_discharge_end(bms_discharge *discharge);
void bms_discharge_add(bms_estimator *e, float dt_s);
void bms_forecast(bms_estimator *e, float below_v, bms_estimate *estimate);

/* bms_power.c */
void bms_safe_currents(bms_estimator *e, float below_v, float above_v, bms_estimate *estimate);

#if BMS_NETWORK
/* bms_tokens.c */
bool bms_span_add(bms_reader *reader, float dt_s, float voltage_v, float c_rate, bms_span *span);
void bms_token(bms_reader *reader, const bms_gains *gains, const bms_span *span, bool unknown_c, float *token);

/* bms_network.c */
void bms_window_clear(bms_fusion *fusion);
void bms_window_read(bms_fusion *fusion, const float *token, float *quantiles);

/* bms_fusion.c */
bool bms_fuse(bms_estimator *e, const bms_taken *step, bool guessed);
#endif

#endif
