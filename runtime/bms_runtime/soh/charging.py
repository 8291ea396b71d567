"""What the charge before a discharge shows: its amount, its rate, and the relaxation after it."""

from dataclasses import dataclass

from bms_runtime.signals.tuning import REST_C_RATE
from bms_runtime.soh import tuning


@dataclass(slots=True)
class Charging:
    """Since the last discharge. Charges are shares of the nominal capacity."""

    from_empty: bool = False
    charge: float = 0.0
    rate_by_charge: float = 0.0
    rest_s: float = 0.0
    rested_from_v: float | None = None
    relaxation_drop_v: float | None = None

    def add(self, c_rate: float, dt_s: float, voltage_v: float) -> None:
        if c_rate > REST_C_RATE:
            self.charge += c_rate * dt_s / 3600
            self.rate_by_charge += c_rate**2 * dt_s / 3600
            self.rest_s = 0.0
            self.rested_from_v = voltage_v
            self.relaxation_drop_v = None
        elif c_rate < -REST_C_RATE or not dt_s:
            self.rested_from_v = None
        elif self.rested_from_v is not None and self.charge > tuning.LEAST_CHARGE:
            self.rest_s += dt_s
            if self.rest_s >= tuning.RELAXATION_S:
                self.relaxation_drop_v = self.rested_from_v - voltage_v
                self.rested_from_v = None

    @property
    def c_rate(self) -> float | None:
        """Weighted by charge, so that a long taper counts for little."""
        return self.rate_by_charge / self.charge if self.charge > tuning.LEAST_CHARGE else None
