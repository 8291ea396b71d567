"""Evidence of the current sensor's offset that does not depend on the circuit."""

from dataclasses import dataclass

from bms_runtime.tracking.filter import ChargeFilter

_IDLE_C, _LOAD_C = 0.007, 0.05
_IDLE_S = 10.0


@dataclass
class OffsetWatch:
    idle_s: float = 0.0
    idle_reading_c_s: float = 0.0
    # As measured since the last full charge, where there was one with no gap after it.
    hours: float | None = None
    net: float = 0.0
    throughput: float = 0.0

    def add(self, charge: ChargeFilter, measured_c: float, dt_s: float) -> None:
        # A tiny steady reading most likely is the offset. It might be a trickle, so it counts once per rest.
        if abs(measured_c) > (_IDLE_C if self.idle_s < _IDLE_S else _LOAD_C):
            self.idle_s = self.idle_reading_c_s = 0.0
        elif self.idle_s < _IDLE_S:
            self.idle_s += dt_s
            self.idle_reading_c_s += measured_c * dt_s
            if self.idle_s >= _IDLE_S:
                charge.observe_offset(self.idle_reading_c_s / self.idle_s, _IDLE_C)
        if self.hours is not None:
            self.hours += dt_s / 3600
            self.net += measured_c * dt_s / 3600
            self.throughput += abs(measured_c) * dt_s / 3600

    def at_full(self, charge: ChargeFilter) -> None:
        """From full to full the true charge adds up to nothing, so what is left over is offset."""
        if self.hours:
            charge.observe_offset(self.net / self.hours, (0.01 + 0.01 * self.throughput) / self.hours)
        self.hours, self.net, self.throughput = 0.0, 0.0, 0.0
