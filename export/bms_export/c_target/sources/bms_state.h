/* The configuration, and the state that the caller owns. Only the fields of bms_config are public. */
#ifndef BMS_STATE_H
#define BMS_STATE_H

#include <stdbool.h>
#include <stdint.h>

#include "bms_cell.h"

/* Voltages are one cell's, and currents the pack's. */
typedef struct {
    uint16_t series, parallel;
    float cutoff_v;    /* The time to go ends here, */
    float reserve_soc; /* or here if that comes first. */
    float min_cell_v, max_cell_v, max_charge_a, max_discharge_a;
    float min_temperature_c, max_temperature_c, min_charge_temperature_c, max_charge_temperature_c;
} bms_config;

/* Currents are C-rates from here on, and charges are shares of the nominal capacity. */
typedef struct {
    float c_rate, fast_c_rate, slow_c_rate, diffusion_c_rate, hysteresis;
} bms_ecm_state;

/* The circuit's resistances and diffusion lag at one temperature. */
typedef struct {
    float cell_c, ohmic_v_per_c, fast_v_per_c, slow_v_per_c, lag_per_c;
} bms_gains;

typedef struct {
    int64_t time_us, behind_us, leap_us;
    float usual_step_s;
    uint8_t behind;
    bool running, leapt, new_log, interrupted;
} bms_clock;

typedef struct {
    int64_t time_us;
    float voltage_v, resolution_v, c_rate, start_soc, moved;
    uint8_t steps;
} bms_stuck_voltage;

typedef struct {
    float idle_s, highest_v, smooth_v, soc_sigma;
    bool charged_last;
} bms_unseen_drain;

typedef struct {
    bms_clock clock;
    bms_stuck_voltage stuck;
    bms_unseen_drain drain;
    float sign_agreement, voltage_v, c_rate, temperature_c;
    uint8_t rejected, repeated, wild_held;
    bool held_spike, was_stuck;
} bms_signals;

typedef struct {
    float mean_c_rate, peak_c_rate, active_s, pause_s, pause_charge, small_c_rate, noise_c_rate;
    uint8_t mode, loaded_samples, small_samples;
} bms_load;

typedef struct {
    float mean[BMS_STATES], covariance[BMS_STATES][BMS_STATES];
    bms_ecm_state ecm;
    float since_start_s, pending_s, pending_charge, step_s, misfit;
    float soc_carry;                  /* What the last addition to the SoC lost by rounding. */
    float capacity, resistance_scale; /* They follow from `mean`. */
} bms_ekf;

typedef struct {
    float reading_c_rate, dwell_s;
} bms_idle_level;

typedef struct {
    bms_idle_level usual, rival;
    float steady_s, span_s, count, mean_c_rate, squares; /* Of the small steady readings. */
    float hours, net, throughput;                        /* Since the last full charge. */
} bms_offset_watch;

typedef struct {
    float drawn, deepest, cutoff_drawn, cutoff_c_rate;
    float hardest_c_rate;
    float end_soc, early_soc, since_s; /* Where the circuit last put the cut-off, at the earliest, and how long ago. */
    bool at_cutoff;
} bms_discharge;

typedef struct {
    float charge, discharge, cell_v, c_rate, slack_v, since_s;
} bms_safe_shares;

#if BMS_NETWORK
typedef struct {
    float length_s, voltage_v;
    bms_ecm_state ecm;
    float c_rate_squared, swing_squared, swing_by_voltage, swing_by_fast;
} bms_span;

typedef struct {
    float weight, corrected_soc, series_soc, scaled_soc, unloaded_v, c_rate, heat;
} bms_averages;

typedef struct {
    float product, square;
} bms_slope;

typedef struct {
    bms_ecm_state ecm;
    float smooth_v, smooth_fast_c_rate;
    bms_span sums;
    float age_s, base_soc, resistance_ratio;
    bms_averages averages[3];
    bms_slope quick, slow;
    float last_v, last_c_rate, last_drop_v, last_moved_soc;
    bool begun;
} bms_reader;

typedef struct {
    bms_reader reader;
    float window[BMS_WINDOW_TOKENS][BMS_WINDOW_WIDTH];
    float odd_resistance, least_sigma;
    bool after_full, skipped, searching;
} bms_fusion;
#endif

typedef struct {
    bms_config config;
    bms_signals signals;
    bms_gains gains;
    bms_load load;
    bms_ekf ekf;
    bms_offset_watch offset;
    bms_discharge discharge;
    bms_safe_shares shares;
#if BMS_NETWORK
    bms_fusion fusion;
#endif
    float initial_soc, shifts[3], extra_sigma;
    bool configured, started, at_full, fused, network_leads;
} bms_estimator;

#endif
