"""The parts of one pack's estimation, and the order in which a sample goes through them.

Each part owns its state and reads only those before it. Where an earlier part needs a fact from a later one,
it is handed over here.
"""

from dataclasses import dataclass, field

from bms_runtime.alarms.live import LiveAlarms
from bms_runtime.cell.profile import CellProfile
from bms_runtime.diagnostics.live import LiveDiagnostics
from bms_runtime.eod.forecast_state import ForecastState
from bms_runtime.eod.live import LiveEod
from bms_runtime.power.live import LivePower
from bms_runtime.signals.live import Signals, Step
from bms_runtime.signals.measurement import Measurement
from bms_runtime.soc.learning.learned_cell import LearnedCell
from bms_runtime.soc.live import LiveSoc
from bms_runtime.soh.live import LiveSoh


@dataclass(slots=True)
class Pipeline:
    """It holds state only, so that it can be stored; the cell is passed in."""

    soc: LiveSoc
    signals: Signals = field(default_factory=Signals)
    soh: LiveSoh = field(default_factory=LiveSoh)
    eod: LiveEod = field(default_factory=LiveEod)
    power: LivePower = field(default_factory=LivePower)
    diagnostics: LiveDiagnostics = field(default_factory=LiveDiagnostics)
    alarms: LiveAlarms = field(default_factory=LiveAlarms)

    @staticmethod
    def new(cell: LearnedCell, initial_soc: float | None = None) -> "Pipeline":
        return Pipeline(LiveSoc.new(cell, initial_soc))

    def step(self, cell: LearnedCell, measured: Measurement, use_bms_soc: bool) -> Step | str:
        """Take a measurement, or return the status that says why it was left out."""
        profile = cell.now.profile
        signals = self.signals
        soc = self.soc
        soh = self.soh
        if fault := signals.check(cell.now, soc.ekf, measured):
            return fault
        if signals.screening.was_stuck and signals.clock.time_s is not None:
            self.note_silence(measured.time_s - signals.clock.time_s)
        step = signals.take(cell.now, measured)
        if signals.spread.below_v or soc.ekf.weak_cell:
            soc.note_weak_cell(signals, capacity_measured=soh.health.soh is not None)
        c_rate = signals.c_rate - soc.offset_c_rate
        guessed = step.gap_s is not None and self._restart(cell, c_rate, step.gap_s)
        soh.pass_time(step.dt_s)
        signals.add_load(c_rate, step.dt_s)
        due = soc.count(profile, signals, c_rate, step)
        if soc.learn(cell, signals, step, measured.bms_soc if use_bms_soc else None):
            profile = cell.now.profile
            self._take_solution(cell)
        if due:
            self._correct(cell)
        soc_now = soc.ekf.soc(profile)
        was_at_cutoff = soh.at_cutoff
        soh.add(profile, signals, soc, step.dt_s, soc_now)
        if not was_at_cutoff and soh.discharge.emptied:
            soc.note_empty()
        self.eod.add(profile, signals, soc, step.dt_s, soc_now)
        soc.fuse(cell, signals, step, guessed)
        if measured.cells or self.diagnostics.cells is not None:
            self.diagnostics.add(profile, signals, soc.ekf, measured, step)
        return step

    def note_silence(self, silence_s: float) -> None:
        """Nothing was measured for this long before the next sample."""
        self.soc.note_silence(self.signals, silence_s)
        if self.signals.note_silence(silence_s):
            self.soh.drop_discharge(self.signals)

    def keep_alarms_of(self, failed: "Pipeline") -> None:
        """A step that raised may have left any other part half changed, but its readings still count."""
        self.alarms = failed.alarms

    def forecast_state(self, profile: CellProfile) -> ForecastState:
        """What a question about the load ahead starts from."""
        return ForecastState.of(profile, self.signals, self.soc, self.eod.log)

    def _restart(self, cell: LearnedCell, c_rate: float, gap_s: float) -> bool:
        """At the first sample, or the first after a gap. Return whether the SoC had to be guessed."""
        given = self.soc.initial_soc is not None
        stands = self.soc.restart(cell, self.signals, c_rate, gap_s)
        self.soh.pass_gap(cell.now.profile, self.signals, self.soc, gap_s, stands)
        self.eod.expire()
        self.power.expire()
        return not stands and not given

    def _take_solution(self, cell: LearnedCell) -> None:
        soc = self.soc
        if soc.learner_leads and soc.learner.jumped:  # A gap hid a trip or a charge after all.
            self.soh.end_discharge(cell.now.profile, self.signals, soc)
            self.eod.expire()
            self.power.expire()
        self.soh.pool(cell.now.profile, self.signals, soc, soc.learner.pooled_capacity(cell.prior))

    def _correct(self, cell: LearnedCell) -> None:
        profile = cell.now.profile
        since_s = self.soc.ekf.pending_s
        if self.soc.anchor(profile, self.signals):
            self.soh.end_discharge(profile, self.signals, self.soc)
            self.power.expire()
        self.soc.correct(cell, self.signals, self.soh.discharge.drawn)
        self.soh.measure_first(profile, self.signals, self.soc, since_s)
