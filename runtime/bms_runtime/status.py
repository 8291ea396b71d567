"""Why a value is missing or degraded. A row's `status` joins these with "; ", or is "ok"."""

UNREADABLE = "sample_unreadable"
VOLTAGE_RANGE = "voltage_out_of_range"
CURRENT_RANGE = "current_out_of_range"
SPIKE = "sample_spike"
TIME_BACKWARDS = "time_backwards"
TIME_REPEATED = "time_repeated"
TIME_RANGE = "time_out_of_range"
TIME_LEAP = "time_leap"
THERMAL_EVENT = "thermal_event"
TEMPERATURE_RANGE = "temperature_out_of_range"
CELL_RANGE = "cell_voltage_out_of_range"
VOLTAGE_STUCK = "voltage_stuck"
UNSEEN_DRAIN = "unseen_drain"
CELLS_STALE = "cell_voltages_stale"
CELL_COUNT = "cell_count_mismatch"
AFTER_GAP = "after_gap"
MISMATCH = "model_mismatch"
REVERSED = "current_sign_reversed"
BMS_DRIFTED = "bms_soc_drifted"
SOC_NETWORK_RANGE = "soc_network_out_of_range"
SOC_NETWORK_UNSURE = "soc_network_unsure"
AT_REST = "eod_at_rest"
CHARGING = "eod_charging"
LOAD_TOO_NEW = "eod_load_too_new"
AT_CUTOFF = "eod_at_cutoff"
AT_RESERVE = "eod_at_reserve"
PAUSED = "eod_paused"
PLAN_ENDS_FIRST = "eod_not_in_plan"
EOD_NETWORK_RANGE = "eod_network_out_of_range"
NO_CAPACITY = "soh_not_measured"
NO_RESISTANCE = "resistance_not_measured"
SHORT_HISTORY = "rul_short_history"
LIFE_PRIOR = "rul_prior"
LIFE_AFTER_HEAT = "rul_thermal_event"
END_UNCONFIRMED = "rul_end_unconfirmed"
END_OF_LIFE = "rul_end_of_life"
BEYOND_HORIZON = "rul_beyond_horizon"
LIFE_NETWORK_RANGE = "rul_network_out_of_range"

# These mean that the sample was left out.
REJECTIONS = (
    *(UNREADABLE, VOLTAGE_RANGE, CURRENT_RANGE, SPIKE, CELL_RANGE, VOLTAGE_STUCK),
    *(TIME_BACKWARDS, TIME_REPEATED, TIME_RANGE, TIME_LEAP, THERMAL_EVENT),
)

# Those of the estimator in C, in the order of their bits. That belongs to the link protocol, so it only grows.
IN_FIRMWARE = (
    *(UNREADABLE, VOLTAGE_RANGE, CURRENT_RANGE, SPIKE, VOLTAGE_STUCK),
    *(TIME_BACKWARDS, TIME_REPEATED, TIME_RANGE, TIME_LEAP, TEMPERATURE_RANGE, UNSEEN_DRAIN, AFTER_GAP),
    *(MISMATCH, REVERSED, SOC_NETWORK_RANGE, SOC_NETWORK_UNSURE),
    *(AT_REST, CHARGING, LOAD_TOO_NEW, AT_CUTOFF, AT_RESERVE, NO_CAPACITY, NO_RESISTANCE, "not_configured"),
)


def in_firmware(bits: int) -> list[str]:
    return [name for bit, name in enumerate(IN_FIRMWARE) if bits >> bit & 1]


MEANINGS = {
    UNREADABLE: "time, voltage or current is empty or not a number; the sample was left out",
    VOLTAGE_RANGE: "no such cell has this voltage (check the unit and the series count); the sample was left out",
    CURRENT_RANGE: "the current is over 60 C (check the unit and the capacity); the sample was left out",
    SPIKE: "voltage or current jumped without the other; the sample was left out",
    TIME_BACKWARDS: "time ran backwards; the sample was left out",
    TIME_REPEATED: "time did not advance; the sample was left out",
    TIME_RANGE: "no clock in seconds reads this (check the unit of time); the sample was left out",
    TIME_LEAP: "time leapt over 40 days, which the next sample must bear out; the sample was left out",
    THERMAL_EVENT: "the pack shows a thermal event, so its voltage says nothing of its charge; the sample was left out",
    TEMPERATURE_RANGE: "a probe is outside -50 to 100 degC or has no reading; only the alarms use it",
    CELL_RANGE: "a cell reads under 1 V or over 5 V, or is missing from the pack's voltage; the sample was left out",
    VOLTAGE_STUCK: "the voltage kept its last digit through changes that would have moved it; the sample was left out",
    UNSEEN_DRAIN: "the current reads exactly 0 A while a relaxed voltage keeps falling; the SoC band widens",
    CELLS_STALE: "this sample lacks cells' voltages; the weakest cell is judged from their last spread",
    CELL_COUNT: "the BMS reports more cells than the series count",
    AFTER_GAP: "the first sample after a gap; charge was not counted across it",
    MISMATCH: "the voltage does not fit this cell (check type and capacity); SoC has a wider band or is unknown",
    REVERSED: "the voltage falls as the current rises; positive current must charge, so flip its sign",
    BMS_DRIFTED: "the BMS's own SoC has lain over 10 points outside our band for a while; charge it to full",
    SOC_NETWORK_RANGE: "outside the SoC network's training range; the filter works alone",
    SOC_NETWORK_UNSURE: "the cell is unlike what the SoC network learned; the filter leads, with a wider band",
    AT_REST: "no end of discharge at rest",
    CHARGING: "no end of discharge on charge",
    LOAD_TOO_NEW: "the discharge is too young to tell its load",
    AT_CUTOFF: "the cut-off voltage has been reached",
    AT_RESERVE: "the SoC is at or under the reserve",
    PAUSED: "the pack idles; the end of discharge is the time that it could work from now on",
    PLAN_ENDS_FIRST: "the planned load stops before the cut-off",
    EOD_NETWORK_RANGE: "outside the EoD network's training range; the circuit is rolled forward instead",
    NO_CAPACITY: "no charge or discharge of 30 % or more has been seen yet, nor two cycles' worth of smaller ones",
    NO_RESISTANCE: "the current has not varied enough yet",
    SHORT_HISTORY: "remaining life needs five capacity measurements, a clear fade, or one measurement and a week",
    LIFE_AFTER_HEAT: "no life is forecast until the thermal event is acknowledged; the SoH is that before it",
    LIFE_PRIOR: "no fade stands out from the noise yet; the life is that usual for this chemistry and use",
    END_UNCONFIRMED: "SoH reads under the end-of-life level, but not clearly or not for long; life may have ended",
    END_OF_LIFE: "the whole SoH band has stayed under the end-of-life level",
    BEYOND_HORIZON: "the end of life, or the top of its band, lies beyond the forecast",
    LIFE_NETWORK_RANGE: "outside the life network's training range; its band may be too narrow",
}
