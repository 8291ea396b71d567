"""Screening each sample, and keeping what the later parts read of the last good one."""

from dataclasses import dataclass, field

import msgspec

from bms_bridge import Reading, Sample
from bms_runtime import status
from bms_runtime.cell.cell import Cell
from bms_runtime.cell.ecm import ROOM_C
from bms_runtime.signals import tuning
from bms_runtime.signals.clock import Clock
from bms_runtime.signals.load_statistics import LoadStatistics
from bms_runtime.signals.measurement import CellSpread, Measurement
from bms_runtime.signals.plausibility import is_spike, range_fault, sign_agreement
from bms_runtime.signals.sensed import Sensed
from bms_runtime.signals.sensor_faults import CellModel, StuckVoltage, UnseenDrain, WildCurrent


class Step(msgspec.Struct, gc=False):
    """A sample that was taken."""

    dt_s: float  # The time over which its current is counted: 0 at the start and after a gap.
    gap_s: float | None  # The time before it that is not counted. None where there is no gap.
    drain_variance: float  # What a drain that the sensor cannot see adds to the variance of the counted SoC.


@dataclass(slots=True)
class Screening:
    """The memory of the checks."""

    held_spike: bool = False
    wild: WildCurrent = field(default_factory=WildCurrent)
    stuck: StuckVoltage = field(default_factory=StuckVoltage)
    was_stuck: bool = False  # Since the last good sample.
    drain: UnseenDrain = field(default_factory=UnseenDrain)
    rejected: int = 0  # Samples in a row.
    repeated: int = 0  # Likewise, of those whose time did not advance.


@dataclass(slots=True)
class Signals:
    clock: Clock = field(default_factory=Clock)
    screening: Screening = field(default_factory=Screening)
    spread: CellSpread = field(default_factory=CellSpread)
    load: LoadStatistics = field(default_factory=LoadStatistics)
    sign_agreement: float = 0.0
    elapsed_s: float = 0.0  # Without the gaps.
    # Of the last good sample: the followed cell's voltage, and the current as the sensor read it.
    voltage_v: float = 0.0
    c_rate: float = 0.0
    temperature_c: float | None = None

    @property
    def time_s(self) -> float:
        """Of the last good sample, on its log's clock."""
        return self.clock.time_s or 0.0

    @property
    def cell_c(self) -> float:
        """The temperature to compute with."""
        return ROOM_C if self.temperature_c is None else self.temperature_c

    @property
    def highest_cell_v(self) -> float:
        return self.mean_cell_v + self.spread.above_v

    @property
    def fullest_cell_v(self) -> float:
        """The highest cell's voltage, less what may be only scatter."""
        return self.mean_cell_v + max(self.spread.above_v - tuning.SCATTER_V, 0.0) * self.spread.own_mean

    @property
    def lowest_cell_v(self) -> float:
        return self.mean_cell_v - self.spread.below_v

    @property
    def mean_cell_v(self) -> float:
        return self.voltage_v + self.spread.followed_v if self.spread.below_v else self.voltage_v

    @property
    def reversed(self) -> bool:
        """Whether the current has the wrong sign."""
        return self.sign_agreement < -0.5

    @property
    def live(self) -> bool:
        """Whether the last good sample is recent enough to report on."""
        return self.screening.rejected <= tuning.HELD_SAMPLES and self.screening.repeated <= tuning.HELD_REPEATS

    @property
    def weak_cell(self) -> bool:
        return (self.spread.apart_v or 0.0) > tuning.WEAK_CELL_V

    def measure(self, sample: Sample | Reading, sensed: Sensed, series: int) -> Measurement | str:
        """Return the measurement, or the status that says why there is none."""
        return self.spread.measure(sample, sensed, series)

    def check(self, cell: Cell, model: CellModel, measured: Measurement) -> str | None:
        """Return the status that says why this measurement must be left out, if it must."""
        profile = cell.profile
        screening = self.screening
        voltage_v = measured.cell_v
        c_rate = measured.current_a / cell.parallel / profile.nominal_capacity_ah
        if fault := range_fault(profile, voltage_v, c_rate) or self.clock.check(measured.time_s):
            return fault
        last_s = self.clock.time_s
        cell_c = self.cell_c
        if last_s is not None and screening.wild.check(
            profile, model, cell_c, voltage_v - self.voltage_v, c_rate - self.c_rate
        ):
            return status.SPIKE
        if screening.stuck.check(profile, model, cell_c, measured.time_s, measured.voltage_v / cell.series, c_rate):
            screening.was_stuck = True
            return status.VOLTAGE_STUCK
        if last_s is None:
            return None
        # A real jump is still there in the next sample, so only one in a row is held back.
        screening.held_spike = not screening.held_spike and is_spike(
            profile, measured.time_s - last_s, self.voltage_v, self.c_rate, voltage_v, c_rate
        )
        return status.SPIKE if screening.held_spike else None

    def reject(self, why: str) -> None:
        if why == status.TIME_REPEATED:
            self.screening.repeated += 1
        else:
            self.screening.rejected += 1

    def take(self, cell: Cell, measured: Measurement) -> Step:
        """Move on to a measurement that has passed `check`."""
        screening = self.screening
        c_rate = measured.current_a / cell.parallel / cell.profile.nominal_capacity_ah
        dt_s, gap = self.clock.advance(measured.time_s, self.c_rate, c_rate)
        if dt_s <= tuning.SURE_STEP_S:
            step_v = measured.cell_v - self.voltage_v
            self.sign_agreement = sign_agreement(self.sign_agreement, step_v, c_rate - self.c_rate)
        self.voltage_v = measured.cell_v
        self.c_rate = c_rate
        if measured.temperatures_c or gap:
            self.temperature_c = measured.temperature_c
        screening.rejected = 0
        screening.repeated = 0
        screening.was_stuck = False
        if gap:  # What the voltage did across it is for the EKF's restart to explain.
            screening.drain = UnseenDrain()
        drain_variance = screening.drain.check(dt_s, measured.voltage_v / cell.series, c_rate)
        if screening.drain.soc_sigma:
            measured.notes += (status.UNSEEN_DRAIN,)
        if gap:
            self.load.forget()
            return Step(0.0, dt_s, drain_variance)
        self.elapsed_s += dt_s
        return Step(dt_s, None, drain_variance)

    def add_load(self, c_rate: float, dt_s: float) -> None:
        """Follow the current of the sample just taken, now that the sensor's offset is off it."""
        self.load.add(c_rate, dt_s)

    def begin_log(self) -> None:
        self.clock.new_log = True

    def forget_time(self) -> None:
        """Take the next sample as following a gap of unknown length."""
        self.clock.time_s = None

    def note_silence(self, silence_s: float) -> bool:
        """Return whether the silence is too long to count across, and so makes a gap."""
        too_long = silence_s > tuning.SURE_STEP_S
        self.clock.interrupted |= too_long
        return too_long
