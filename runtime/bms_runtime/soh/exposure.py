"""The conditions that a pack has been kept in since its capacity was last measured."""

from dataclasses import dataclass

from bms_runtime.soh import tuning


@dataclass(slots=True)
class Exposure:
    """Sums over time, gaps included: a pack that is switched off still ages."""

    until_s: float = 0.0  # On the pack's own clock.
    due_s: float = 0.0
    span_s: float = 0.0
    soc_by_s: float = 0.0
    probed_s: float = 0.0  # The part of the span with a temperature.
    temperature_by_s: float = 0.0

    def add(self, clock_s: float, soc: float, temperature_c: float | None) -> None:
        """Take the present values for all the time since the last call.

        After a gap they tell of it better than those before it do: the pack has cooled, and any charge came early.
        """
        span_s = clock_s - self.until_s
        self.until_s = clock_s
        self.due_s = clock_s + tuning.EXPOSURE_EVERY_S
        self.span_s += span_s
        self.soc_by_s += min(max(soc, 0.0), 1.0) * span_s
        if temperature_c is not None:
            self.probed_s += span_s
            self.temperature_by_s += temperature_c * span_s

    @property
    def soc(self) -> float | None:
        return self.soc_by_s / self.span_s if self.span_s > 0 else None

    @property
    def temperature_c(self) -> float | None:
        return self.temperature_by_s / self.probed_s if self.probed_s > 0 else None
