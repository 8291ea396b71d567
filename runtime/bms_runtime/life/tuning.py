"""The tuned constants of the life forecast. Those that define a network's inputs are beside those inputs."""

import math
from typing import NamedTuple


class Pooling(NamedTuple):
    """How the networks' forecast of the log of the life left is joined with the ageing model's."""

    ageing_weight: float
    low_scale: float  # Of each side of the band.
    high_scale: float


# `bms-train life-constants` re-derives these two from networks that had whole sets and batches left out.
FAMILIAR = Pooling(0.0, 1.42, 0.55)
UNFAMILIAR = Pooling(0.3, 0.93, 0.85)
ALONE = Pooling(0.0, 1.0, 1.0)

# What is added in quadrature to the band's half-width, in the log of the life left.
# Training sets needed a further 0.3 when left out; margins and disagreement give the rest.
OUT_OF_DISTRIBUTION_HALF_WIDTH = 0.2
PLAN_HALF_WIDTH_SHARE = 0.5  # Of the effect of a plan, which was learned mostly from simulation.

# Weighing the linear model of the early curves against the networks.
# Its leave-one-out errors are honest, while the networks have met every training cell.
NETWORK_SIGMA_SCALE = 1.5
POOLED_SIGMA_SCALE = 3.0  # Its band allows for another batch, which theirs hardly does.
# Trust in it rises from 0 to 1 over this span of the log of its life over the age, from this share of a span on.
EARLY_TRUST_SPAN = 0.4
EARLY_TRUST_START = 0.25
LEAST_EARLY_WEIGHT = 0.02
WIDEST_EARLY_SIGMA = 2.0  # Beyond this it has withdrawn, however unsure the networks are.
LEAST_LEFT_AGES = 0.01

# The capacity that a rate hides. These are assumed: only two cells at hand change their rates.
LEAST_RATE_STEP = 0.3  # In C, as is the next.
HELD_RATE_CHANGE = 0.05
JUMP_ERROR_SHARE = 0.2  # Of one jump in capacity, as the response grows with age.
LEAST_RESPONSE_SIGMA = 0.02  # SoH per C, so that a clear jump overrules the network.

# Paths of fade.
LONGEST_AGES = 5000.0
LEAST_HALF_WIDTH = 0.01  # In the log of the life left.
SET_IN_FADE = 0.01  # More than this is not undone.
KNEE_HEIGHT = 0.1  # As a share of the whole fade.

# The factors by which a cell may lie beyond the training cells and still be in distribution.
FIRST_SOH_SLACK = 1.025
C_RATE_SLACK = 1.3

# The errors of measured capacities. They are forgotten over so many cycles or days.
ERROR_MEMORY_CYCLES = 10.0
ERROR_MEMORY_DAYS = 30.0
# Of a stated variance, these shares are remembered for these multiples of that: in weeks, seasons and for good.
STATED_ERRORS = ((0.5, 1.0), (0.2, 10.0), (0.3, math.inf))
SLOW_ERROR_SOH = 0.001  # Rests move even a laboratory's capacities for weeks, by this much
SLOW_SCATTER_SHARE = 0.25  # and by this share of the scatter's variance.
# Capacity follows the load and the season, and comes back. These are the sigmas of by how much.
SOH_PER_LOG_RATE = 0.05
SOH_PER_KELVIN = 0.003
USUAL_SCATTER = 0.002
WILD_SOH = 0.04  # A check-up this far from its neighbours is a fault.

# When a record proves something. Each pair is where a say begins, and where it is whole.
CLEAR_FADE_SIGMAS = (3.0, 5.0)
LABORATORY_NOISE_SOH = (0.005, 0.01)  # Here it is whole, and ends.
CYCLING_SHARES = (0.25, 0.5)  # Of the wear.
LEAST_DAYS = 7.0  # With fewer than five capacities, it takes this long to know the use.
LASTING_CYCLES = 4.0  # Life has ended when the band of SoH has been under the limit for either of these.
LASTING_DAYS = 30.0

# Rests in a live record.
REST_PACE_RATIO = 2.0  # A cycle that took this many times as long as the pack's usual one had a rest in it.
REST_GAIN_SIGMAS = 2.0  # A smaller step up is noise. From 1 to 3, the training and validation cells score alike.

# The ageing model. Sigmas are of logs. `bms-train life-constants` re-derives this group.
CALENDAR_SIGMA = 0.23
TIME_POWER_SIGMA = 0.2
ROOT_RARITY = 2.6  # The square root's share of the wear by cycling is a uniform draw to this power.
KNEE_ODDS = 3.9
SHARPEST_KNEE = 6.5
PACE_SIGMA = 0.26
WALK_SHARE = 0.13  # Of the fade over the record.
SETTLING_SOH = 0.02
SETTLING_DAYS = 9.0
SETTLING_STRESS_POWER = 0.7
BREAK_IN_SOH = 0.008
BREAK_IN_CYCLES = 39.0
TUNED = (
    *("CALENDAR_SIGMA", "TIME_POWER_SIGMA", "ROOT_RARITY", "KNEE_ODDS", "SHARPEST_KNEE", "PACE_SIGMA"),
    *("WALK_SHARE", "SETTLING_SOH", "SETTLING_DAYS", "SETTLING_STRESS_POWER", "BREAK_IN_SOH", "BREAK_IN_CYCLES"),
)

# Its assumptions, which the data at hand cannot settle.
CYCLE_LIFE_SIGMA = 0.8  # About the spread between laboratories.
SCALE_SIGMA = 0.35
DEPTH_POWER = 1.2  # An equivalent full cycle wears less when it is made of shallow ones.
USED_SOH = (0.88, 1.0)  # A record that starts at these was of a used pack with
USED_CHANCE = (0.8, 0.1)  # these chances.
MOST_EARLIER_DAYS = 2000.0
TESTED_DAYS = 900.0  # The longest storage test.

# The forecast.
RECENT_USE_DAYS = 365.25
REGULAR_CYCLES_PER_DAY = 0.5  # A pack that is used less is told the cycles that it could give at this pace.
HORIZON_DAYS = (0.02, 50 * 365.25)  # Its first and last points.
HORIZON_CYCLES = 50_000.0
