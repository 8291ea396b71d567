"""What the estimator reports."""

import msgspec


class Estimate(msgspec.Struct, frozen=True, gc=False):
    """`_lo` and `_hi` are the 10 % and 90 % quantiles. None means unknown, and `status` says why."""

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


class Band(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """One quantity of an estimate, with the method that gave it and any status that goes with it."""

    low: float | None = None
    value: float | None = None
    high: float | None = None
    method: str | None = None
    note: str | None = None

    @property
    def quantiles(self) -> tuple[float | None, float | None, float | None]:
        return self.low, self.value, self.high

    def less(self, amount: float, doubt: float = 0.0) -> "Band":
        """Counted down, but not past zero. `doubt` widens it each way."""
        low, value, high, most, least = self.low, self.value, self.high, amount + doubt, amount - doubt
        if low is None:
            return self
        return Band(
            low - most if low > most else 0.0,
            value and (value - amount if value > amount else 0.0),
            high and (high - least if high > least else 0.0),
            self.method,
            self.note,
        )
