"""The constants of the cell diagnostics. All are set by hand. Each sigma is one standard deviation."""

# Samples are averaged into blocks, as cells are seldom read at one instant.
BLOCK_S = 60.0
BLOCK_SAMPLES = 8
LONGEST_BLOCK_S = 600.0
# The error of a block that is too short to show its own scatter.
SPOT_SIGMA_V = 0.003
SPOT_SHARE = 0.5  # Of the overpotential.

# How unlike its pack a cell may be before it is seen, and how that may change in a day.
CHARGE_SIGMA = 0.06
CAPACITY_SIGMA = 0.04
RESISTANCE_SIGMA = 0.3
LEAK_SIGMA_PER_DAY = 0.003
SENSOR_SIGMA_V = 0.002
CHARGE_WALK = 0.001
CAPACITY_WALK = 0.001
RESISTANCE_WALK = 0.01
LEAK_WALK_PER_DAY = 0.0002
MOST_DAYS = 100.0

# Where on the OCV curve the pack is, and so how many volts a point of charge makes, is known only so well.
PLACE_SIGMA_V = 0.01
PLACE_SHARE = 0.3  # Of the overpotential.
SLOPE_SHARE = 0.2
LEAST_SLOPE_SPAN_V = 0.004
# An error that lasts until the charge has moved by this much, or for this long.
LASTING_SIGMA_V = 0.0015
LASTING_SHARE = 0.04  # Of the overpotential.
LASTING_SPAN_SOC = 0.1
LASTING_SPAN_DAYS = 0.5
PLATEAU_SHARE = 0.5  # Of the chemistry's error on a plateau, what differs from cell to cell.
UNNUMBERED_SIGMA_V = 0.008  # The lowest and the highest cell are now this one and now that.
FRESH_RATIO = 4.0  # Of variances: a cell that is so much less known than a block's error takes all of that block.
MANY_CELLS = 0.8  # The miss at this quantile of the cells is taken as one that all share.
SURPRISE_SIGMAS = 4.0  # Beyond this a cell has changed faster than the filter allows.
SURPRISE_LEAK_PER_DAY = 0.5  # Of such a change, what may be a leak that goes on.

# A finding must exceed its limit by so many sigmas. Once made, it stands until it is under this share of the limit.
SURE_SIGMAS = 2.0
KEPT_SHARE = 0.7
RIVAL_RATIO = 1.15  # By how much another cell must be worse to be named in its place,
DRIFTING_RIVAL_RATIO = 2.0  # and in that of a drifting one. Sound cells stray for a while after a gap.
APART_SPREADS = 4.0  # A cell stands apart if it is so many robust standard deviations from the median.
LOW_CHARGE = 0.015
LEAK_PER_DAY = 0.0005
LEAKED_CHARGE = 0.01
LOW_CAPACITY = 0.05
HIGH_RESISTANCE = 0.3
IMBALANCE = 0.04  # Of the capacity, what balancing would give back.
