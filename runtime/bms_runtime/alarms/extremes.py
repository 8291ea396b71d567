"""The lowest and the highest reading of one kind of sensor, which no lost sensor can make look better."""

from dataclasses import dataclass

from bms_runtime.alarms import tuning


@dataclass(slots=True)
class Extremes:
    low: float | None = None
    high: float | None = None
    expected: int = 0  # The most sensors that have read at once.
    missing: int = 0  # Samples in a row that lacked one.
    usual_missing: float = 0.0  # The mean of such runs, as some loggers leave a signal out of most rows.
    runs: int = 0  # In that mean.

    @property
    def vanished(self) -> bool:
        return self.missing > 1 + tuning.USUAL_RUNS * self.usual_missing

    def read(self, low: float | None, high: float | None, sensors: int, coded: bool = False) -> None:
        """Take a sample's extremes. If it lacks a sensor, they count only where they are worse than the last.

        `coded` says that there is a sensor, and it has no reading. Beside others that work, one that never has is an
        unused input.
        """
        if coded and not self.runs:
            self.expected = 1
        if sensors < self.expected:
            self.missing += 1
            if low is not None and (self.low is None or low < self.low):
                self.low = low
            if high is not None and (self.high is None or high > self.high):
                self.high = high
            return
        self.low = low
        self.high = high
        self.expected = sensors
        if self.runs < tuning.USUAL_RUN_SAMPLES:
            self.runs += 1
        if self.missing or self.usual_missing:
            self.usual_missing += (self.missing - self.usual_missing) / self.runs
            self.missing = 0

    def read_only(self, value: float | None) -> None:
        """For a sensor of which every pack has just one."""
        if value is None:
            self.read(None, None, 0, coded=True)
        else:
            self.read(value, value, 1)

    def expect_less(self) -> None:
        """Take the sensors of the next sample as all that there are."""
        self.expected = 0
        self.missing = 0
        self.runs = max(self.runs, 1)
