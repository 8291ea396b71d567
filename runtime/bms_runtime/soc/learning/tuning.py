"""The tuned constants of the learning. A sigma is one standard deviation, and a voltage is one cell's.

`bms-train constants` re-derives those in `TUNED`.
"""

# Keyframes. One closes after this much charge or time, or this change of voltage under a steady current.
FRAME_CHARGE = 0.025
FRAME_S = 1200.0
FRAME_V = 0.04
FRAME_SIGMA = 0.02  # Or once the count has become this unsure.
EARLY_FRAME_S = 60.0  # After a gap the first ones are short, for a prompt estimate.
MOST_FRAMES = 300
RECENT_FRAMES = 40  # These are never thinned out. Up to so many, every new one is solved for.
THINNED_SOC = 0.3
MEMORY_CYCLES = 3.0
SOLVE_EVERY = 2
UNLEADING_SOLVE_EVERY = 8
SEASONED_CYCLES = 0.5
SEASONED_HOURS = 16.0
EMPTY_MEMORY_CYCLES = 2.5
CHANGED_FIT = 2.0  # Over this misfit, old keyframes are dropped.
REBASE_SOLUTIONS = 6

# The noise of a keyframe's voltage: its floor, a share of the overpotential and of diffusion's, and a SoC.
NOISE_V = 0.0025
NOISE_SHARE = 0.13
DIFFUSION_NOISE_SHARE = 0.2
NOISE_SOC = 0.003
UNSETTLED_V_PER_C = 0.02  # What came before a gap is unknown.
SAMPLE_NOISE_V = 0.003
ALIASING_SHARE = 0.4  # Of the swing of the resistive drop, in one sample.
CORRELATION = 0.75  # Of that noise from one keyframe to the next.
CORRELATION_CHARGE = 0.06
OUTLIER_SIGMAS = 3.0

# The noise of the count: over one capacity, and over a day switched off.
COUNT_SIGMA = 0.0025
REST_SIGMA = 0.0025
WANDER_SIGMA = 0.004  # Over an hour.
LOOSE_SIGMA = 0.03
LOOSE_VARIANCE = 0.003  # Per capacity counted. From about here on, the count may have a gain of its own.
LOOSE_GAIN_SIGMA = 0.25
UNSEEN_SHARE = 0.3  # Of the last load, that goes on into a gap for up to `UNSEEN_S`, until the pack shows its own.
UNSEEN_S = 600.0

# Priors, beyond the spread of the chemistry's curves.
FINE_CURVE_SOC = 0.07
BROAD_CURVE_SOC = 0.2
LEVEL_SIGMA_V = 0.008
KNOWN_CURVE_SIGMA_V = 0.006  # Where the cell's own curve was measured.
KNOWN_CURVE_SIGMA_SOC = 0.008
WEAR_SIGMA_V = 0.02  # At empty, which wear raises.
WEAR_V_PER_LOG = 0.8  # More, by the logarithm of the capacity that has been lost.
OWN_CURVE_DEPTH_SIGMA = 0.05
LEAST_SLOPE_SHARE = 0.25  # Of the prior curve's slope.
COMMON_RESISTANCE_SIGMA = 0.6
OWN_RESISTANCE_SIGMA = 0.5
ACTIVATION_SIGMA_K = 1200.0
HYSTERESIS_SIGMA_V = 0.007
LOW_SHAPE_SIGMA = 0.6
TILT_SHAPE_SIGMA = 0.3
FITTED_SHARE = 0.4  # Of those sigmas, for a fitted circuit.
SERVICE_LOG_CAPACITY = -0.05
WEAK_LOG_CAPACITY = -0.15  # Added for a cell that sags under the others.
CAPACITY_SIGMA = 0.1
PLATEAU_CAPACITY_SIGMA = 0.015  # Where the cell's was measured, it takes a knee to move it.
TOP_LOSS_SIGMA = 0.35
FADE_SIGMA = 0.0005  # Of the capacity, per cycle.
USUAL_OFFSET_C_RATE = 0.002
MOST_OFFSET_C_RATE = 0.012
PULSE_MEASUREMENTS = 3  # All the quick steps of current count as this many, as they share a bias.
DAMPING = 0.7

# Gaps.
LONG_GAP_S = 1200.0  # A shorter one is never taken for a trip or a charge.
SEARCH_FRAMES = 16
RELAXED_SIGMAS = 2.5
VERDICT_FREEDOM = 12  # Of the Student distribution of the voltage's errors.
VERDICT_CHARGE_SIGMAS = 3.0  # A verdict allows so much more for the circuit's error on charge.
FIRST_MOVED_CHANCE = 0.15
MOVED_CHANCE_GAIN = 0.1
LEAST_MOVED_CHANCE = 0.02
BUSY_MOVED_CHANCE = 0.6  # Where a charge or a discharge of at least these rates ran up to the gap.
BUSY_CHARGE_C_RATE = 0.04
BUSY_DISCHARGE_C_RATE = 0.15
PLATEAU_EVIDENCE = 0.6  # A power on the likelihood.
UPWARD_CHANCE = 0.7
ONWARD_CHANCE = 0.8  # That a busy pack has moved on the same way.
MOVED_C_RATE = 0.5
MOVED_SIGMA = 0.4
SURE_MOVED_SIGMA = 0.03  # A verdict this sure ends the search.
SURE_RESTED_SIGMA = 0.004
SEARCH_AGAIN_SOC = 0.08
WRONG_START_CHANCE = 0.02

# The BMS's own SoC.
UNCHECKED_BMS_SIGMA = 0.08
LEAST_BMS_SIGMA = 0.02
WRONG_BMS_CHANCE = 0.05
BMS_FRAMES = 20

# Full.
KNEE_SOC = 0.985
KNEE_SIGMA = 0.008
CLOSED_COUNT_SOC = 0.1  # A count from knee to knee that is further off has missed something.
PAST_KNEE_CHARGE = 0.04  # A cell that takes more than this after the knee was not at it.
KNEE_RISE_V = 0.035
LEAST_LIMIT_V = 0.025  # How far over a rested full cell the lowest chargers stop.
KNEE_MEMORY_CHARGE = 0.05
LEAST_FULL_SOC = 0.85  # A charge that stops lower is a habit, and not the pack's full.
LEAST_RISE_SOC = 0.1
SAME_FULL_V = 0.035
TAPER_SHARE = 0.4  # A charge whose current has fallen to this share of its most was ended by the voltage.
HELD_V = 0.012  # In a taper the voltage stays this near its highest.
UNTAPERED_FULL_V = 0.025  # With no taper, a charge must go so much further to be no habit.
LOWER_FULL_CHARGES = 60  # After so many that all stop lower, the charger has been changed.
UNSURE_FULL_SIGMA = 0.012
TAPER_DROP_V = 0.02  # From a charger's voltage to the OCV that its taper leaves.

# What is reported.
SOC_SIGMA_SCALE = 0.7
NEAR_EMPTY_SOC = 0.2
UNANCHORED_SHARE = 0.7  # Of the chemistry's `depth_sigma`.
LEAST_SOC_SIGMA = 0.013
LEAST_CAPACITY_SIGMA = 0.02
LEAST_SPAN_SOC = 0.3  # Capacity is unknown until so much has been counted.
CAPACITY_RANGE = (0.15, 1.35)  # Of nominal. Outside it, this is not the cell that the user named.
LIGHT_C_RATE = 0.4
OVER_KNEE_V = 0.06  # No such cell stays so far over its rested full under load.
MISFIT_FRAMES = 31
POOR_FIT = 3.5  # The median error of those, in sigmas.

TUNED = (
    *("NOISE_V", "NOISE_SHARE", "DIFFUSION_NOISE_SHARE", "COUNT_SIGMA", "REST_SIGMA", "WANDER_SIGMA"),
    *("USUAL_OFFSET_C_RATE", "PLATEAU_EVIDENCE", "SOC_SIGMA_SCALE", "LEAST_SOC_SIGMA"),
)
