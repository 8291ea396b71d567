"""The thresholds of the plausibility checks and of the load statistics. Voltages are one cell's."""

# The clock.
SURE_STEP_S = 120.0  # A step up to this long is always counted, at the current that ends it.
LONGEST_STEP_S = 1800.0  # A longer one is a gap.
UNSURE_CHARGE = 0.05  # Of the capacity: the most that a step in between may get wrong and still be counted.
SLEEP_CHARGE = 0.003  # That limit, where the step is
SLEEP_STEPS = 5.0  # over this many usual ones,
STEADY_SHARE = 0.1  # and the current has changed by more than this share.
FIRST_USUAL_STEP_S = 120.0
LATEST_S = 1e11  # No clock in seconds reads more.
LEAP_S = 40 * 86_400.0  # A longer step counts only once the next sample has borne it out.
NEW_CLOCK_S = 10 * 365 * 86_400.0  # A longer one is a clock that has been set, and no time that has passed.
NEW_CLOCK_SAMPLES = 3  # More rising times than this behind the clock mean that it was reset.

# Single samples.
OVER_FULL_V = 0.5
MAX_C_RATE = 60.0
CELL_RANGE_V = (1.0, 5.0)
TEMPERATURE_RANGE_C = (-50.0, 100.0)
SPIKE_V = 0.3
SPIKE_C_RATE = 2.0
HELD_SAMPLES = 3  # SoC and EoD outlast a glitch, but not a dead sensor.
HELD_REPEATS = 100  # A logger may stamp that many rows with one second.
SAME_MEAN_SHARE = 0.05  # Within this, the cells' mean voltage agrees with the pack's.

# The current's sign is judged on steps of at least this size.
SIGN_STEP_C_RATE = 0.2
SIGN_STEP_V = 0.004
SIGN_GAIN = 0.15

# Sensor faults.
WILD_STEP_C_RATE = 3.0
WILD_SAMPLES = 3
WILD_VOLTAGE_SHARE = 0.2  # The voltage follows a real step by more than this share of what the circuit says.
STUCK_STEP_V = 0.02
STUCK_STEPS = 5
STUCK_DRIFT_V = 0.15
RELAXED_AFTER_LOAD_S = 1800.0
RELAXED_AFTER_CHARGE_S = 4 * 3600.0  # After a charge the voltage falls anyway, for hours.
DRAIN_V = 0.006
DRAIN_C_RATE = 0.02  # The load that a sensor's dead band may hide.

# The lowest cell is followed in part once it stands apart by this much, and wholly at twice that.
APART_V = 0.025
WEAK_CELL_V = 0.035
SPREAD_GAIN = 0.03
SCATTER_V = 0.08  # What a cell lies further than this from the mean counts at once, as at the end of a discharge.

# The load.
REST_C_RATE = 0.012
STOP_S = 120.0  # A shorter pause is part of the discharge.
BRAKING_CHARGE = 0.03  # So is a smaller charge, as a share of the capacity.
SETTLE_S = 5.0
MEAN_TAU_S = 1800.0
RECENT_TAU_S = 300.0
PEAK_TAU_S = 1200.0
SMALL_C_RATE = 0.05
SMALL_SAMPLES = 50
