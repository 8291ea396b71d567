"""The current sensor's offset, from the charge that it counts between one full charge and the next."""

from dataclasses import dataclass

from bms_runtime.tracking.filter import ChargeFilter


@dataclass(slots=True)
class OffsetWatch:
    # As measured since the last full charge, where there was one with no gap after it.
    hours: float | None = None
    net: float = 0.0
    throughput: float = 0.0

    def add(self, measured_c: float, dt_s: float) -> None:
        if self.hours is not None:
            self.hours += dt_s / 3600
            self.net += measured_c * dt_s / 3600
            self.throughput += abs(measured_c) * dt_s / 3600

    def at_full(self, charge: ChargeFilter) -> None:
        """From full to full the true charge adds up to nothing, so what is left over is offset."""
        if self.hours:
            charge.observe_offset(self.net / self.hours, (0.01 + 0.01 * self.throughput) / self.hours)
        self.hours, self.net, self.throughput = 0.0, 0.0, 0.0
