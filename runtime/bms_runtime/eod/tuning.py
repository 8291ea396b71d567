"""The tuned constants of the EoD forecast. A sigma is one standard deviation, and a voltage is one cell's.

The EoD network was trained on what those from `BLOCK_CHARGE` on give, so a change to any calls for retraining it.
"""

# When the forecast is renewed: after this share of the time left, within the least and the most wait.
RENEWAL_SHARE = 1 / 4
KNOWN_LOAD_WAITS_S = (20.0, 60.0)
DYNAMIC_LOAD_WAITS_S = (30.0, 240.0)
STEADY_S = 60.0  # A level that has held this long is a known load.
LOAD_CHANGE = 0.2  # This share, or a voltage that halves its distance to a near cut-off, renews it soonest.
NEAR_CUTOFF_V = 0.25
SOONEST_S = 5.0
# The circuit's own sigmas, where there is no network: of its voltage, of its knee, and of a load that is guessed.
CIRCUIT_SIGMA_V = 0.03
KNEE_SIGMA_SOC = 0.04
GUESSED_LOAD_SHARE = 0.1
PEAK_MISFITS = (3.0, 1.5, 0.0)  # How near the cut-off a planned peak must come, for each quantile of the end.

# Work and pauses.
IDLE_SHARE = 0.1
PAUSE_S = 60.0
LIGHT_LOAD_S = 900.0  # An idle that draws a current for longer is the load.
PAUSED_SHARE = 0.02  # Of the time at work. Less is not worth another pace.
FIRST_CHARGE = 0.01
SPARE_SOC = 0.02
LOAD_MEMORY_CHARGE = 0.1
PACE_MEMORY_CHARGE = 0.4
LENT_S = 300.0  # What the pace of earlier discharges is worth.

# How unsure the pace ahead is.
LEG_BLOCKS = 4
UNSEEN_PACE_SIGMA = 0.35
TRIP_SHARE = 0.8

# The log of discharges.
BLOCK_CHARGE = 0.008  # Of the capacity.
LONGEST_PAUSE_S = 7200.0  # After that the pack is parked, which is no part of its load.
LEVEL_TAU_S = 120.0
LEVEL_CHARGE = 0.01
SAME_LEVEL = 0.08
SAME_START = 0.03  # Of the nominal capacity: starts that the EKF cannot tell apart.
DYNAMIC_END_SPREAD = 0.12  # A discharge whose current varied by more than this share ended by chance,
DYNAMIC_ENDS = 5  # so only the last few ends are of use.

# The load ahead.
SCENARIOS = 10
LEAST_BLOCKS = 3
HABIT_S = 300.0  # A level that has held this long is the load, whatever came before.
DYNAMIC_LOAD_SPREAD = 0.06
POWER_LIKE = 0.7
SLOW_C_RATE = 0.1
LEAST_TRICKLE_C_RATE = 0.001
TRICKLE_SAMPLES = 20

# The regression on the circuit's residual. Prior sigmas of what all discharges share:
CURVE_SIGMA_V = 0.03
BUMP_SIGMA_V = 0.02
RESISTANCE_SIGMA_SHARES = (0.3, 0.3, 0.3, 0.2)
# of how this discharge differs from the others:
OWN_SIGMA_V = 0.012
OWN_RESISTANCE_SHARE = 0.04
OWN_SIGMA_SOC = 0.015
LATEST_SIGMA_V = 0.008
LATEST_SPAN_SOC = 0.06
# and of each point's own noise.
NOISE_V = 0.006
NOISE_SHARE = 0.03
NOISE_SOC = 0.006

# The Gaussian process, in units of the end's own noise.
GP_GAP_V = 0.0024  # A difference of voltage that moves the end by about one.
GP_TREND = 0.05
GP_UNLIKE_V = 0.02  # A discharge that is this far from the present one says little.
GP_WANDERS = (1.0, 0.15)  # One for each of its two guesses. The first trusts the latest end more.
