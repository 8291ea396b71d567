"""The streaming estimator: one sample in, one estimate out, in bounded memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

from bms_bridge import InputError, Sample
from bms_runtime import status
from bms_runtime.cell import Cell
from bms_runtime.estimate import Band, Estimate
from bms_runtime.life import DEFAULT_EOL_SOH, ENSEMBLE, check_eol_soh, check_model
from bms_runtime.live.eod import LiveEod
from bms_runtime.live.life import LiveLife, soh_band
from bms_runtime.live.soc import LiveSoc
from bms_runtime.load import LoadPlan
from bms_runtime.storage import decode, encode
from bms_runtime.tracking.discharge import Discharge
from bms_runtime.tracking.kalman import CAPACITY, RESISTANCE, SOC
from bms_runtime.tracking.tracker import Tracker
from bms_runtime.work import Work, alone, together

STATE_VERSION = 1
_HELD_SAMPLES = 3  # SoC and EoD outlast a glitch, but not a dead sensor.
_BRIDGED_S = 120.0  # A shorter silence is counted at the current that ends it.
_SILENT_C = 0.2
_PROMPT_S = 2.0  # With samples this close, an estimate need not wait for a forecast: the next one will have it.
_BATCH = 250  # Bounds the memory of forecasts that fall due together.
_NO_BAND = Band()
_TEMPERATURE_RANGE_C = (-50.0, 100.0)


@dataclass(slots=True)
class _State:
    pack: str
    tracker: Tracker
    soc: LiveSoc = field(default_factory=LiveSoc)
    eod: LiveEod = field(default_factory=LiveEod)
    rejected: int = 0
    format_version: int = STATE_VERSION


@dataclass(frozen=True)
class Basis:
    """The pack that a state is of, and the profile's values that what it has learned is relative to."""

    pack: str
    slow_capacity_ah: float
    pulse_v_per_c: float

    @staticmethod
    def of(cell: Cell) -> "Basis":
        profile = cell.profile
        pack = f"{cell.series}s{cell.parallel}p {profile.chemistry} cells of {profile.nominal_capacity_ah:g} Ah"
        return Basis(pack, profile.slow_capacity_ah, profile.circuit.pulse_v_per_c)

    def check(self, new: "Basis", fix: str) -> None:
        if new.pack != self.pack:
            raise InputError(f"The state is of {self.pack}, not {new.pack}. {fix}")


class Estimator:
    """Estimates for one cell or pack. It does no I/O and reads no clock: the samples carry the time."""

    def __init__(
        self,
        cell: Cell,
        *,
        initial_soc: float | None = None,
        plan: LoadPlan | None = None,
        eol_soh: float = DEFAULT_EOL_SOH,
        life_model: str = ENSEMBLE,
    ) -> None:
        if not isinstance(cell, Cell):
            raise InputError('An Estimator needs what load_cell returns, as in Estimator(load_cell("lg-hg2")).')
        if initial_soc is not None and not 0 <= initial_soc <= 1:
            raise InputError(f"The initial SoC is a fraction from 0 to 1, not {initial_soc:g}.")
        profile = cell.profile
        pack = f"{profile.name} of {profile.nominal_capacity_ah:g} Ah, {cell.series}s{cell.parallel}p"
        self._cell, self._plan, self._initial_soc = cell, plan, initial_soc
        self._life = LiveLife(check_model(life_model), check_eol_soh(eol_soh))
        self._state = _State(pack, Tracker.new(profile, initial_soc))
        self._behind = False

    def step(self, sample: Sample) -> Estimate:
        """Take the pack's next sample. A bad one is left out and named in `status`; it never raises."""
        return alone(self._step(sample))

    def _step(self, sample: Sample) -> Work[Estimate]:
        if self._behind:
            yield from self._catch_up()
        cell, state, tracker = self._cell, self._state, self._state.tracker
        time_s, voltage_v, current_a = _number(sample.time_s), _number(sample.voltage_v), _number(sample.current_a)
        temperature_c, note = _number(sample.temperature_c), None
        if temperature_c is not None and not _TEMPERATURE_RANGE_C[0] <= temperature_c <= _TEMPERATURE_RANGE_C[1]:
            temperature_c, note = None, status.TEMPERATURE_RANGE
        if time_s is None or voltage_v is None or current_a is None:
            return self._left_out(time_s, voltage_v, current_a, status.UNREADABLE)
        started = bool(tracker.recent)
        step = yield from tracker.step(
            cell.profile, time_s, voltage_v / cell.series, current_a / cell.parallel, temperature_c
        )
        if isinstance(step, str):
            return self._left_out(time_s, voltage_v, current_a, step)
        state.rejected = 0
        yield from state.soc.update(cell, tracker, step)
        soc = state.soc.band(cell, tracker)
        if step.restarted or soc.value is None:
            state.eod.expire()
            note = status.AFTER_GAP if started and step.restarted else note
        eod_due = soc.value is not None and state.eod.is_due(tracker, self._plan)
        prompt = 0.0 < step.dt_s <= _PROMPT_S
        if eod_due and not (prompt and state.eod.due_s):
            yield from state.eod.renew(cell, tracker, self._plan)
        if not prompt:
            self._life.renew(cell, tracker.health)
        self._behind = eod_due or self._life.is_due(tracker.health)
        return self._estimate(time_s, voltage_v, current_a, note, soc)

    def _catch_up(self) -> Work[None]:
        """The forecasts that the last sample made due. They read nothing later, so may run at any time in between."""
        state, self._behind = self._state, False
        if state.eod.due_s and state.eod.is_due(state.tracker, self._plan):
            yield from state.eod.renew(self._cell, state.tracker, self._plan)
        self._life.renew(self._cell, state.tracker.health)

    def set_plan(self, plan: LoadPlan | None) -> None:
        """Forecast EoD under this load from now on; with None, under the recent load."""
        self._plan = plan
        self._state.eod.expire()

    def begin_log(self) -> None:
        """Say that the next sample opens another log. If its clock starts over, that is a gap, not a fault."""
        self._state.tracker.gate.new_log = True

    def dump_state(self) -> bytes:
        """Everything learned so far, as versioned JSON."""
        return encode(self._state)

    def restore_state(self, data: bytes) -> None:
        """Go on from `dump_state`. An `initial_soc` given to this estimator overrides the stored SoC."""
        fix = "Restore a copy, or move it aside to start afresh."
        state = decode(data, _State, STATE_VERSION, "The state", fix)
        if state.pack != self._state.pack:
            raise InputError(f"The state is of {state.pack}, not {self._state.pack}. Keep one state per pack.")
        if self._initial_soc is not None:
            state.tracker.initial_soc, state.tracker.gate.time_s = self._initial_soc, None
        if (state.eod.unplanned_c is None) != (self._plan is not None):
            state.eod.expire()
        self._state, self._behind = state, True

    def _adopt_state(self, data: bytes, basis: Basis) -> None:
        """Go on from the same pack's state under another profile, with its capacity and resistance unchanged."""
        own = Basis.of(self._cell)
        basis.check(own, "Another pack needs a state of its own.")
        state = decode(data, _State, STATE_VERSION, "The state", "")
        state.tracker.charge.mean[CAPACITY] += math.log(basis.slow_capacity_ah / own.slow_capacity_ah)
        state.tracker.charge.mean[RESISTANCE] += math.log(basis.pulse_v_per_c / own.pulse_v_per_c)
        if basis != own:
            state.soc = LiveSoc()
        state.eod.expire()
        state.pack, self._state, self._behind = self._state.pack, state, True

    def _note_silence(self, silence_s: float) -> None:
        """Nothing was measured for this long before the next sample, so the charge that moved is in doubt."""
        tracker = self._state.tracker
        rate_c = max(abs(tracker.gate.rate_c), tracker.usage.mean_c, _SILENT_C)
        doubt = math.hypot(rate_c * min(silence_s, _BRIDGED_S) / 7200, 0.01 * math.sqrt(min(silence_s / 86_400, 100)))
        tracker.charge.covariance[SOC, SOC] += doubt**2
        tracker.gate.interrupted = silence_s > _BRIDGED_S
        if tracker.gate.interrupted and tracker.usage.mode == "discharge" and tracker.discharge.cutoff is None:
            tracker.discharge = Discharge()  # Short of its unseen part, it would pass for a loss of capacity.

    def _idle_estimate(self, why: str) -> Estimate:
        alone(self._catch_up())
        return self._estimate(None, None, None, why, _NO_BAND)

    def _left_out(self, time_s: float | None, voltage_v: float | None, current_a: float | None, why: str) -> Estimate:
        self._state.rejected += why != status.TIME_REPEATED
        live = bool(self._state.tracker.recent) and self._state.rejected <= _HELD_SAMPLES
        soc = self._state.soc.band(self._cell, self._state.tracker) if live else _NO_BAND
        return self._estimate(time_s, voltage_v, current_a, why, soc)

    def _estimate(
        self,
        time_s: float | None,
        voltage_v: float | None,
        current_a: float | None,
        note: str | None,
        soc: Band,
    ) -> Estimate:
        cell, state, tracker = self._cell, self._state, self._state.tracker
        eod = _NO_BAND if soc.value is None else state.eod.band(tracker)
        soh, rul = soh_band(tracker), self._life.band(tracker.health)
        days = self._life.in_days(rul, tracker.health)
        cell_ohm = None if tracker.gate.reversed else tracker.resistance_ohm(cell.profile)
        notes = (note, soc.note, eod.note, soh.note, None if cell_ohm else status.NO_RESISTANCE, rul.note)
        return Estimate(  # By place, as this many keywords would take a twentieth of a step.
            time_s, voltage_v, current_a,
            soc.value, soc.low, soc.high,
            eod.value, eod.low, eod.high,
            soh.value, soh.low, soh.high,
            soh.value and soh.value * cell.profile.nominal_capacity_ah * cell.parallel,
            cell_ohm and cell_ohm * cell.series / cell.parallel,
            tracker.health.cycles,
            rul.value, rul.low, rul.high,
            days.value, days.low, days.high,
            soc.method, eod.method, soh.method, rul.method,
            _joined(notes),
        )  # fmt: skip


@cache
def _joined(notes: tuple[str | None, ...]) -> str:
    return "; ".join(filter(None, notes)) or "ok"


def step_all(estimators: Sequence[Estimator], samples: Sequence[Sample]) -> list[Estimate]:
    """Give each estimator its sample, with the filters' arithmetic and the networks batched across them."""
    if len(estimators) != len(samples):
        raise InputError(f"{len(estimators)} estimators got {len(samples)} samples. Leave out those that have none.")
    if len(set(estimators)) < len(estimators):
        raise InputError("An estimator is listed twice. Each pack needs its own, and takes one sample per call.")
    works = [estimator._step(sample) for estimator, sample in zip(estimators, samples, strict=True)]
    return [estimate for at in range(0, len(works), _BATCH) for estimate in together(works[at : at + _BATCH])]


def _number(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
