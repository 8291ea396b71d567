"""The tuned constants of the life forecast. Those that define a network's inputs are beside those inputs."""

# What is added in quadrature to the band's half-width, in the log of the life left.
# Training sets needed a further 0.3 when left out; margins and disagreement give the rest.
OUT_OF_DISTRIBUTION_HALF_WIDTH = 0.2
PLAN_HALF_WIDTH_SHARE = 0.5  # Of the effect of a plan, which was learned mostly from simulation.

# Weighing the linear model of the early curves against the networks.
# Its leave-one-out errors are honest, while the networks have met every training cell.
NETWORK_SIGMA_SCALE = 1.5
# Trust in it rises from 0 to 1 over this span of the log of its life over the age, from this share of a span on.
EARLY_TRUST_SPAN = 0.4
EARLY_TRUST_START = 0.25
LEAST_EARLY_WEIGHT = 0.02
LEAST_LEFT_AGES = 0.01

# Paths of fade.
LONGEST_AGES = 5000.0
LEAST_HALF_WIDTH = 0.01  # In the log of the life left.
SET_IN_FADE = 0.01  # More than this is not undone.
KNEE_HEIGHT = 0.1  # As a share of the whole fade.

# The factors by which a cell may lie beyond the training cells and still be in distribution.
FIRST_SOH_SLACK = 1.025
C_RATE_SLACK = 1.3

# The live forecast.
HEALTHY_MARGIN_SOH = 0.1  # This far above the end of life, a record that says it has ended is wrong.
RECENT_USE_S = 30 * 86_400.0  # The span whose pace turns cycles into days.
