"""What the estimator reports."""

import math

import msgspec


class Estimate(msgspec.Struct, frozen=True, gc=False):
    """What is known of the pack after one sample. Read the fields by name: later releases may add more.

    `_lo` and `_hi` are the 10 % and 90 % quantiles. None means unknown, and `status` says why.

    Attributes:
        time_s: The sample's time. `voltage_v` and `current_a` are its values.
        soc: The state of charge, from 0 to 1.
        eod_s: The time that the pack can go on working, until its cut-off or its reserve.
        eod_with_pauses_s: That time with the pack's usual pauses.
        soh: What a full discharge gives now, over the nominal capacity. `capacity_ah` is that charge.
        resistance_ohm: The pack's, for a 10 s pulse at 25 °C and half charge.
        cycles: The equivalent full cycles so far.
        rul_cycles: Those left until the end of life, in regular use. `rul_days` is at the pack's own use.
        soc_method: What gave the SoC; and likewise for EoD, SoH and RUL.
        status: "ok", or codes joined by "; ".
        weakest_cell: The number of the lowest cell.
        usable_ah: The charge until the cut-off or the reserve. `energy_wh` is its energy.
        time_to_full_s: On charge, at the present current.
        max_charge_a: The most that is safe for 10 s; and likewise `max_discharge_a`.
        bms_soc: The BMS's own SoC.
        alarms: Those that are raised, joined by "; ". `bms_flags` are the BMS's own.
        imbalance_ah: The charge that balancing would give back.
        suspect_cell: The number of a failing cell, with `suspect_cause` and `suspect_cost_ah`.
    """

    time_s: float | None
    voltage_v: float | None
    current_a: float | None
    soc: float | None
    soc_lo: float | None
    soc_hi: float | None
    eod_s: float | None
    eod_lo_s: float | None
    eod_hi_s: float | None
    soh: float | None
    soh_lo: float | None
    soh_hi: float | None
    capacity_ah: float | None
    resistance_ohm: float | None
    cycles: float
    rul_cycles: float | None
    rul_lo_cycles: float | None
    rul_hi_cycles: float | None
    rul_days: float | None
    rul_lo_days: float | None
    rul_hi_days: float | None
    soc_method: str | None
    eod_method: str | None
    soh_method: str | None
    rul_method: str | None
    status: str
    weakest_cell: int | None = None
    usable_ah: float | None = None
    usable_lo_ah: float | None = None
    usable_hi_ah: float | None = None
    energy_wh: float | None = None
    energy_lo_wh: float | None = None
    energy_hi_wh: float | None = None
    time_to_full_s: float | None = None
    max_charge_a: float | None = None
    max_discharge_a: float | None = None
    bms_soc: float | None = None
    alarms: str = ""
    bms_flags: str = ""
    imbalance_ah: float | None = None
    suspect_cell: int | None = None
    suspect_cause: str | None = None
    suspect_cost_ah: float | None = None
    eod_with_pauses_s: float | None = None


class Band(msgspec.Struct, frozen=True, gc=False):
    """One quantity of an estimate, with the method that gave it and any status that goes with it."""

    low: float | None = None
    value: float | None = None
    high: float | None = None
    method: str | None = None
    note: str | None = None

    @property
    def quantiles(self) -> tuple[float | None, float | None, float | None]:
        return self.low, self.value, self.high

    def at_pace(self, ratio: float, log_margin: float, note: str | None) -> "Band":
        """A time, at a pace that is higher by this ratio. The margin of its logarithm adds to the band's in square."""
        low, value, high = (one and one / ratio for one in self.quantiles)
        if low and value and high:
            low = value * math.exp(-math.hypot(math.log(value / low), log_margin))
            high = value * math.exp(math.hypot(math.log(high / value), log_margin))
        return Band(low, value, high, self.method, note)

    def less(self, amount: float, margin: float = 0.0) -> "Band":
        """Counted down, but not past zero. `margin` widens it each way."""
        low = self.low
        if low is None:
            return self
        value = self.value
        high = self.high
        most = amount + margin
        least = amount - margin
        return Band(
            low - most if low > most else 0.0,
            value and (value - amount if value > amount else 0.0),
            high and (high - least if high > least else 0.0),
            self.method,
            self.note,
        )
