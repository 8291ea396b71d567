"""The tuned constants of the SoH estimate. Charges are shares of the nominal capacity."""

# Measuring a discharge.
MIN_DEPTH_SOC = 0.3
SHALLOW_DEPTH_SOC = 0.08  # Enough for a pack that is only ever cycled a little,
OVERDUE_CYCLES = 2.0  # which is one that has gone this long without a measurement.
FULL_SOC = 0.975
FULL_BENEFIT_SOC = 0.04  # The most that an uncertain start is given the benefit of.
RECHARGE = 0.08  # So much charge ends a discharge.
TRIPPED_SOC = 0.3  # A cut-off over this SoC, under a load whose peaks
DYNAMIC_PEAK_RATIO = 1.1  # are over this multiple of its mean, was a matter of chance.
CUTOFF_TOLERANCE_V = 0.003  # Cyclers and protection boards stop a hair above their limit.
FIRST_SOH_EVERY_S = 60.0

# The pooled capacity.
MEASURED_CYCLES = 3.0  # For so long, a discharge that was measured by itself gives the SoH.
CREDIBLE_SIGMAS = 2.5  # An earlier record that is further from it is not gone on from.
POOLED_YOUNG_CYCLES = 1.0  # Until then it is followed at once. Later, over this share of the cycles so far,
POOLED_PACE_SHARE = 0.7
POOLED_PACE_CYCLES = 15.0  # but no more than these.

# The record.
FIRST_STEP_SIGMA = 0.008  # Of SoH from one cycle to the next, until the cell has shown its own.
LEAST_STEP_SIGMA = 0.002
USUAL_LOAD_GAIN = 0.3
EXPOSURE_EVERY_S = 300.0  # How often temperature and SoC are sampled for calendar ageing.

# Predicting the capacity of the discharge under way.
EARLY_CHARGE = 0.12  # It is judged when this much has been drawn.
# The weights of a steady fade, the return to the recent median, and the changes in voltage, idle time and temperature.
RLS_PRIOR_WEIGHTS = (-1.0, 0.0, 0.25, 0.4, 0.0)
RLS_PRIOR_VARIANCE = 0.2
RLS_DRIFT_VARIANCE = 0.002
RLS_SAME_LOAD = 0.05
RLS_MOST_SIGMAS = 3.0

# Q(V) curves.
NEAR_MEAN_LOAD = 0.5  # Further from the mean load, the voltage is too hard to convert to it.
SETTLING_CHARGE = 0.05  # Until this much is drawn from a partial charge, the voltage falls by polarisation alone.
LEAST_CHARGE = 0.1  # A smaller charge tells nothing of its rate or of the relaxation after it.
RELAXATION_S = 600.0
