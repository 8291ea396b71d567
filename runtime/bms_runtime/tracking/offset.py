"""Evidence of the current sensor's offset that does not depend on the circuit."""

from dataclasses import dataclass

from bms_runtime.tracking.filter import ChargeFilter

_ZERO_C = 0.004
_ZERO_S = 10.0


@dataclass
class OffsetWatch:
    zero_s: float = 0.0
    # As measured since the last full charge, where there was one with no gap after it.
    hours: float | None = None
    net: float = 0.0
    throughput: float = 0.0

    def add(self, charge: ChargeFilter, measured_c: float, dt_s: float) -> None:
        # A load that exactly cancels an offset is rare, so a reading that stays at zero means a true zero.
        before_s, self.zero_s = self.zero_s, (self.zero_s + dt_s) * (abs(measured_c) < _ZERO_C)
        if before_s < _ZERO_S <= self.zero_s:
            charge.observe_offset(0.0, _ZERO_C)
        if self.hours is not None:
            self.hours += dt_s / 3600
            self.net += measured_c * dt_s / 3600
            self.throughput += abs(measured_c) * dt_s / 3600

    def at_full(self, charge: ChargeFilter) -> None:
        """From full to full the true charge adds up to nothing, so what is left over is offset."""
        if self.hours:
            charge.observe_offset(self.net / self.hours, (0.01 + 0.01 * self.throughput) / self.hours)
        self.hours, self.net, self.throughput = 0.0, 0.0, 0.0
