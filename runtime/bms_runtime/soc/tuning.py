"""The tuned constants of the SoC estimate. A sigma is one standard deviation, and a voltage is one cell's.

`bms-train constants` re-derives those in `TUNED`.
"""

from typing import NamedTuple


class Prior(NamedTuple):
    """The sigmas of the EKF's states before any sample."""

    soc: float
    offset_c_rate: float
    standby_c_rate: float
    log_capacity: float
    log_resistance: float
    log_diffusion: float
    tilt_v: float


FITTED_PRIOR = Prior(0.3, 0.015, 0.02, 0.06, 0.25, 0.2, 0.005)
BORROWED_PRIOR = Prior(0.3, 0.015, 0.02, 0.08, 0.7, 0.3, 0.02)
GIVEN_SOC_SIGMA = 0.01
UNKNOWN_SOC_SIGMA = 0.3
KNOWN_RESISTANCE_SIGMA = 0.2
KNOWN_CAPACITY_SIGMA = 0.045  # For the estimator in C, which has no other measure of the capacity.

# Charge is counted at every sample, but a faster correction would only repeat itself.
UPDATE_S = 5.0
UPDATE_UNDER_NETWORK_S = 10.0  # The voltage then teaches only the circuit.

# Process noise, as sigmas: the offset's over a day, the others' over one capacity of charge moved.
SOC_DRIFT = 0.004
OFFSET_DRIFT_C_RATE = 0.0007
CAPACITY_DRIFT = 0.015
RESISTANCE_DRIFT = 0.04
DIFFUSION_DRIFT = 0.02
SOC_VARIANCE_PER_HOUR = 1e-7
# A sample of a changing current misleads in proportion to its interval, between these two.
LEAST_ALIASED_S = 5.0
ALIASING_S = 20.0
# The lasting errors of the circuit and of the network fade over this much SoC, and this much time.
CIRCUIT_ERROR_SPAN_SOC = 0.15
NETWORK_ERROR_SPAN_SOC = 0.6
ERROR_SPAN_S = 20_000.0

# Measurement noise, as a multiple of that measurement's lasting error.
CIRCUIT_NOISE = 1.5
NETWORK_NOISE = 4.0
DIFFUSION_ERROR_SHARE = 0.3
UNSETTLED_SHARE = 0.3  # Of the fast branch's step, under a changing current.
OUTLIER_SIGMAS = 3.0  # A larger innovation is given less weight.
RESTED_C_RATE = 0.02
# The mean innovation, in sigmas, over which the band widens and warns; and over which the SoC is unknown.
POOR_FIT = 3.0
NO_FIT = 8.0
WORST_FIT = 10.0  # The most that one innovation counts for,
MISFIT_GAIN = 0.02  # and its weight in that mean.
POOR_FIT_SOC_SIGMA = 0.002  # What each update then widens the SoC by.
NEAR_EMPTY_SOC = 0.2
LEAST_SLOPE_V = 0.1  # Of the OCV, in turning an error of voltage into one of SoC.

# The circuit's lasting error: at rest as a multiple of its fit's, and under load as a share of the overpotential.
REST_ERROR_SHARE = 1.5
LEAST_REST_ERROR_V = 0.008
LEAST_LOAD_ERROR_SHARE = 0.1
BORROWED_LOAD_ERROR_SHARE = 0.25
ERROR_V_PER_LOG_WEAR = 0.1
UNKNOWN_PAST_V = 0.025
UNKNOWN_PAST_TAU_S = 300.0
# The share of a chemistry's `fitted_soc_sigma` that applies at full, and how it grows from there.
FULL_CIRCUIT_SHARE = 0.2
CIRCUIT_SHARE_PER_DEPTH = 3.0

# Gaps.
BUSY_C_RATE = 0.1  # A cell that was last seen over this has most likely worked on.
SILENT_C_RATE = 0.2  # The least current that a silence is taken to hide.
REBOOT_S = 60.0  # A shorter gap cannot have moved the SoC, whatever the voltage says.
IDLE_DRIFT_SOC = 0.01  # Per root of a day.
MOST_IDLE_DAYS = 100.0
USED_IN_GAP_SHARE = 0.2  # The chance that a cell which was last seen at rest has worked since.
# The SoC before a gap stands if the voltage is so likely at a SoC this near.
LEAST_LIKELIHOOD = 0.1
NEAR_SOC = 0.01
# The grid on which a SoC is guessed from one voltage.
LOWEST_GUESS_SOC = -0.02
GUESS_POINTS = 409
LEAST_GUESS_SIGMA = 0.005

# The end of a constant-voltage charge.
TAPER_C_RATE = 0.08
TAPER_V = 0.03
TAPERING_SHARE = 0.8  # The slow branch's current is over this share of a current that has been falling.
TAIL_HOURS = 0.2  # The rest of the taper takes as much as its current would in this time.
FULL_SIGMA = 0.006
STILL_FULL_CHARGE = 0.02
FULL_TO_FULL_SIGMA = 0.01  # Of the charge counted between two, and as much again for each capacity moved.

# What is added for a cell that sags under the rest of its pack.
WEAK_SOC_SIGMA = 0.02
WEAK_CAPACITY_SIGMA = 0.15
WEAK_TILT_SIGMA_V = 0.08
SPREAD_V_PER_SOC = 0.8  # An oxide cell's mean slope. A plateau's own would turn the scatter of the sensors into SoC.

# The mixture's sharper hypotheses, each with its prior odds.
TRUE_SENSOR_ODDS = 1.0
TRUE_SENSOR_C_RATE = 0.001
NO_STANDBY_C_RATE = 0.0001
NEW_CELL_ODDS = 3.0
NEW_CELL_CAPACITY_SIGMA = 0.01

# Idle readings of the current sensor.
IDLE_C_RATE = 0.025
TAIL_C_RATE = 0.007  # Near full, more than this may be the end of a charge.
STEADY_C_RATE = 0.02
QUIET_C_RATE = 0.002
SAME_C_RATE = 0.001
IDLE_STOP_S = 10.0
IDLE_REST_S = 120.0
IDLE_MEMORY_S = 172_800.0
LONGEST_DWELL_S = 21_600.0
IDLE_LEVEL_TAU_S = 1800.0
LEAST_IDLE_SAMPLES = 4
MOST_IDLE_ODDS = 30.0
# How far from 0 a reading is likely to be all offset, on either side.
IDLE_CHARGE_WIDTH_C_RATE = 0.02
IDLE_LOAD_WIDTH_C_RATE = 0.005
LEAST_STANDBY_C_RATE = 0.002
# Another level becomes the usual one with this many times its score, unless it has lasted this many times less.
RIVAL_SCORE_RATIO = 1.5
RIVAL_DWELL_RATIO = 10.0

# Fusing the network.
LEAST_NETWORK_SIGMA = 0.001
LEAST_CIRCUIT_SIGMA = 0.003
NETWORK_SIGMA_SHARE = 1.4
PLATEAU_TAU_S = 20_000.0
PLATEAU_REACH_SOC = 0.05  # Its slope is taken this far either way.
LEAST_PLATEAU_SLOPE_V = 0.02
# After a start on a plateau the SoC follows the network, until an answer is this sharp or this time has passed.
PLATEAU_TOP_SOC = 0.95
SHARP_SIGMA = 0.006
SEARCH_S = 6 * 3600.0
SEARCH_SIGMA = 0.012  # What it is widened by at each answer.
MOST_PLATEAU_REPEATS = 8
TELLING_SIGMA = 0.02  # A vaguer reading would teach the capacity only the plateau's errors.
# The sigma of SoC that a network gains out of its distribution, and how far out that starts.
SIGMA_PER_LOG_WEAR = 0.1
USUAL_LOG_WEAR = 0.05
SIGMA_PER_LOG_RESISTANCE = 0.06
USUAL_LOG_RESISTANCE = 0.15
SIGMA_PER_DISSENT = 0.015  # Dissent is the network's lasting error as the EKF has it, in sigmas.
USUAL_DISSENT = 2.5
SIGMA_PER_K = 0.0005
SIGMA_PER_WEAK_DEPTH = 0.1  # Per SoC drawn from a cell that may be worn.
UNSURE_SIGMA = 0.012  # Over this, the EKF leads.
EXTRA_SIGMA_TAU_S = 200.0
SETTLED_S = 600.0  # From then on, every other span is skipped,
BRIEF_SPAN_S = 25.0  # if it is shorter than this.

# The network as a second opinion, where the learner leads.
ADVICE_SIGMA = 0.02  # It is asked only while the learner's sigma is over this.
ADVICE_SIGMA_SHARE = 1.4
ADVICE_AGE_SHARE = 0.1  # It does not move the count, so a plateau is held against it later.
ADVICE_TAU_S = 120.0
ADVISED_VARIANCE_SHARE = 0.8
KEPT_CORRECTION = 0.8  # Of the EKF's tilt and diffusion, at each new circuit.
SOFTENED_SOC = 0.05
PROMPT_SOC = 0.03
SOFTENING_TAU_S = 900.0
USUAL_MISFIT = 1.3  # Of the keyframes, in sigmas. Over it the band widens.
PLATEAU_DRAIN_SIGMA = 0.15
MISMATCH_SIGMA = 0.15

# A BMS's own SoC.
BMS_RESERVE_SOC = 0.1  # Makers hide up to so much at either end of what they show.
BMS_DRIFT_TAU_S = 600.0

# Checking the count. The circuit is allowed this error, and this share of its resistive drop.
ALLOWED_V = 0.02
ALLOWED_SHARE = 0.5
EXCESS_TAU_S = 60.0
DISTRUST_TAU_S = 400.0
LEAST_EXCESS_V = 0.01

TUNED = (
    *("SOC_DRIFT", "CAPACITY_DRIFT", "RESISTANCE_DRIFT", "CIRCUIT_ERROR_SPAN_SOC", "NETWORK_ERROR_SPAN_SOC"),
    *("CIRCUIT_NOISE", "NETWORK_NOISE", "NETWORK_SIGMA_SHARE", "PLATEAU_TAU_S"),
)
