"""The constants of state of energy and state of power. C-rates are magnitudes."""

# The ratings of a pack that is given none: what nearly every lithium cell may do. A datasheet usually allows more.
DISCHARGE_C_RATE = 3.0
CHARGE_C_RATE = 1.0
OVER_FULL_V = 0.05
OVER_RATING = 1.02  # A charger that is set to the limit is fine.
CHARGING_SHARE = 0.02  # Of the charge rating. Less is a sensor's offset.

# A mission's heat, in three packs: light and boxed in, usual, and heavy in moving air. Nothing here is learned.
# Each has its heat capacity in J/K per Ah of a cell, and its time constant of cooling in seconds.
THERMAL_PACKS = ((15.0, 7200.0), (19.0, 2400.0), (28.0, 600.0))

# State of power.
PULSE_S = 10.0
CIRCUIT_MARGIN = 0.15  # Of a pulse's voltage step, beyond the EKF's uncertainty of the resistance.
# It is worked out anew after this time, or once the voltage, the current or the charge has moved by this much.
POWER_RENEWAL_S = 60.0
SAME_V = 0.002
SAME_C_RATE = 0.01
SAME_CHARGE = 0.002
SLACK_SHARE = 0.5  # With both currents at their ratings, the voltage may move by this share of what is to spare.

# State of energy. Its discharge curve is worked out anew when the conditions have changed by this much.
STANDARD_C_RATE = 0.2  # For a pack that has not shown a load of its own.
SAME_LOAD_SHARE = 0.1
SAME_LOAD_C_RATE = 0.02
SAME_TEMPERATURE_K = 1.5
SAME_LOG_RESISTANCE = 0.05

# Time to full. It is counted down in between.
FULL_TAPER_C_RATE = 0.05
SAME_CHARGE_SHARE = 0.05
CHARGE_RENEWAL_S = 300.0
