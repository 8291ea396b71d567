"""The thresholds of the alarms that no rating sets. Voltages are one cell's."""

# What a sample counts for when its time is of no use, or is that of the one before.
UNTIMED_STEP_S = 1.0
REPEATED_STEP_S = 0.1
WAKING_S = 15.0  # A BMS that wakes sends its codes for "not available" first.

# A kind of sensor has vanished once it is missing from more samples in a row than one, and so many of its usual runs.
USUAL_RUNS = 10.0
USUAL_RUN_SAMPLES = 50

# A fast rise: the hottest probe outruns what surroundings and load can do by this much, in so many readings.
RISE_K = 15.0
RISE_READINGS = 3
RISE_FROM_C = 30.0  # A rise to under this is no part of it.
USUAL_RISE_K_PER_S = 0.15
LOAD_RISE_K_PER_S_PER_C = 0.05
# Heat with a collapsing cell: it lies this far under the others, or under the pack of a minute ago.
HEAT_C = 55.0
COLLAPSE_V = 0.5
COLLAPSE_V_PER_C = 0.15
COLLAPSE_READINGS = 2
RECENT_TAU_S = 60.0
RECENT_MOST_GAIN = 0.2
