"""The streaming estimator: one sample in, one estimate out, in bounded memory."""

import math
from collections.abc import Mapping, Sequence
from functools import cache

from bms_bridge import InputError, Reading, Sample
from bms_bridge.settings import convert
from bms_runtime import status
from bms_runtime.alarms.names import joined
from bms_runtime.cell.cell import Cell
from bms_runtime.diagnostics.findings import Finding
from bms_runtime.diagnostics.report import CellHealth
from bms_runtime.eod.plan import LoadPlan
from bms_runtime.estimate import Band, Estimate
from bms_runtime.life.ensemble import ENSEMBLE, check_eol_soh, check_model
from bms_runtime.life.inputs import DEFAULT_EOL_SOH
from bms_runtime.life.live import LiveLife
from bms_runtime.pipeline import Pipeline
from bms_runtime.power.ratings import Limits, Ratings
from bms_runtime.signals.measurement import Measurement
from bms_runtime.signals.sensed import Sensed, sense
from bms_runtime.soc.learning.learned_cell import LearnedCell
from bms_runtime.state import snapshot

_PROMPT_S = 2.0  # With samples this close, an estimate need not wait for a forecast: the next one will have it.
_NO_BAND = Band()
_AFTER_HEAT = Band(note=status.LIFE_AFTER_HEAT)
_NOTHING_SENSED = Sensed(None, None, None, [], False, None, {})
_Energy = tuple[float | None, float | None, float | None, float | None, float | None, float | None, float | None]
_NO_ENERGY: _Energy = (None,) * 7
_NO_FINDING = Finding().in_ah(0.0)


class Estimator:
    """Estimates for one cell or pack. It does no I/O and reads no clock: the samples carry the time.

    Its attributes are not public. Within bms-edge they may be read, and only the estimator writes to them.

    Args:
        cell: What `load_cell` returns.
        initial_soc: The SoC at the first sample, from 0 to 1. By default it is found from the voltage.
        plan: The future load. By default the recent load is taken to go on.
        eol_soh: The SoH at which life ends, from 0.5 to under 1.
        life_model: What forecasts the remaining life: "ensemble", "accept", "gru", "arcana", "early_curves" or
            "ageing".
        limits: The pack's ratings, for the safe currents, by the keys of the daemon's `limits` table; such as
            `{"max_discharge_a": 20}`. By default they are 3 C out and 1 C in.
        use_bms_soc: Whether a BMS's own SoC, where the samples have one, counts as weak evidence. Either way it is
            reported, and checked against ours.

    Raises:
        InputError: An argument is of the wrong kind or out of range.
    """

    def __init__(
        self,
        cell: Cell,
        *,
        initial_soc: float | None = None,
        plan: LoadPlan | None = None,
        eol_soh: float = DEFAULT_EOL_SOH,
        life_model: str = ENSEMBLE,
        limits: Mapping[str, float | None] | None = None,
        use_bms_soc: bool = True,
    ) -> None:
        if not isinstance(cell, Cell):
            raise InputError('An Estimator needs what load_cell returns, as in Estimator(load_cell("lg-hg2")).')
        if initial_soc is not None and not 0 <= initial_soc <= 1:
            raise InputError(f"The initial SoC is a fraction from 0 to 1, not {initial_soc:g}.")
        self.learned = LearnedCell(cell)
        self.cell = cell  # With the circuit that the pack has learned.
        self.ratings = Ratings.of(cell, convert(limits or {}, Limits, "limits"))
        self.pipeline = Pipeline.new(self.learned, initial_soc)
        self.sensed = _NOTHING_SENSED  # By the last sample.
        self.measurement: Measurement | None = None  # Of the last sample, unless that was left out.
        self.behind = False  # Whether `catch_up` has work to do.
        self._plan = _checked(plan)
        self._initial_soc = initial_soc
        self._use_bms_soc = use_bms_soc
        self._life = LiveLife(check_model(life_model), check_eol_soh(eol_soh))

    def step(self, sample: Sample | Reading) -> Estimate:
        """Take the pack's next sample. It never raises for a bad one, which is left out and named in `status`.

        What is left out still reaches the alarms.

        Args:
            sample: The whole pack's voltage and current. Where it has the cells' voltages, as a `Reading` or a log's
                sample may, the estimates follow a cell that stands apart as weak.

        Returns:
            The estimates after this sample, with None for what is unknown.
        """
        if self.behind:
            self.catch_up()
        pipeline = self.pipeline
        signals = pipeline.signals
        started = pipeline.soc.started
        sensed = sense(sample, signals.temperature_c)
        self.sensed = sensed
        pipeline.alarms.watch(self.cell, self.ratings, sensed)
        if pipeline.alarms.burning:
            return self._left_out(sensed, status.THERMAL_EVENT)
        measured = signals.measure(sample, sensed, self.cell.series)
        if isinstance(measured, str):
            return self._left_out(sensed, measured)
        step = pipeline.step(self.learned, measured, self._use_bms_soc)
        if isinstance(step, str):
            return self._left_out(sensed, step)
        self.measurement = measured
        self.cell = self.learned.now
        soc = pipeline.soc.band(self.learned, signals)
        self._forecast(soc.value is not None, prompt=0.0 < step.dt_s <= _PROMPT_S)
        notes = (*measured.notes, status.AFTER_GAP) if started and step.gap_s is not None else measured.notes
        if measured.bms_soc is not None and pipeline.soc.bms_has_drifted(measured.bms_soc, soc, step.dt_s):
            notes = (*notes, status.BMS_DRIFTED)
        eod = self._eod(soc)
        pipeline.alarms.settle(self.ratings, eod, False, pipeline.diagnostics.finding)
        return self._estimate(sensed, notes, soc, eod, measured)

    def catch_up(self) -> None:
        """Make the forecasts that the last sample made due, so that the next `step` need not wait for them.

        It changes no estimate, and `step` does it if nobody has.
        """
        pipeline = self.pipeline
        self.behind = False
        eod = pipeline.eod
        if eod.has_forecast and eod.review(pipeline.signals, pipeline.soc, pipeline.soh.at_cutoff, self._plan):
            eod.renew(self.cell, pipeline.signals, pipeline.soc, self._plan)
        self._life.renew(self.cell, pipeline.soh.health)

    def lasting_estimate(self) -> Estimate:
        """What holds without a live sample, as after `restore_state`: health, resistance, cycles and life.

        Returns:
            An estimate with those, the standing alarms and the suspect cell. Its `status` speaks of those four alone.
        """
        self.catch_up()
        return self._estimate(_NOTHING_SENSED, (), _NO_BAND, _NO_BAND, None)

    def cell_report(self) -> list[CellHealth]:
        """Compare each cell with the median cell of the pack.

        Returns:
            One entry per cell, in the order of their numbers; or none, if the samples have not had each cell's voltage.
        """
        pipeline = self.pipeline
        return pipeline.diagnostics.report(self.cell.profile, pipeline.signals, pipeline.soc.ekf, self._capacity_ah())

    def acknowledge(self) -> None:
        """Say that someone has seen to the pack.

        That clears `thermal_event`, and any alarm that only a vanished sensor holds. Whatever the samples still
        show is raised again.
        """
        self.pipeline.alarms.acknowledge()

    def set_plan(self, plan: LoadPlan | None) -> None:
        """Forecast EoD under another load from the next sample on.

        Args:
            plan: The future load, or None for the recent one.

        Raises:
            InputError: It is no `LoadPlan`.
        """
        self._plan = _checked(plan)
        self.pipeline.eod.expire()

    def begin_log(self) -> None:
        """Say that the next sample opens another log. If its clock starts over, that is a gap, not a fault."""
        self.pipeline.signals.begin_log()
        self.pipeline.alarms.begin_log()

    def note_silence(self, silence_s: float) -> None:
        """Say that nothing was measured before the next sample, as when a link was down. The SoC band widens.

        Args:
            silence_s: For how long. Over two minutes, the charge is not counted across it.

        Raises:
            InputError: It is negative or not finite.
        """
        if not 0 <= silence_s < math.inf:
            raise InputError(f"A silence is a number of seconds, 0 or more, not {silence_s:g}.")
        self.pipeline.note_silence(float(silence_s))
        self.pipeline.alarms.note_silence()

    def dump_state(self) -> bytes:
        """Return all that has been learned and all that is under way, as versioned JSON for `restore_state`."""
        return snapshot.dump(self.learned, self.pipeline)

    def restore_state(self, data: bytes, *, new_profile: bool = False) -> None:
        """Go on from a stored state. An `initial_soc` that this estimator was given overrides the stored SoC.

        Args:
            data: What `dump_state` returned, in this release or an earlier one.
            new_profile: Whether the pack may have been described by another profile then, as before a fit. Its
                capacity and resistance carry over. The chemistry, nominal capacity and counts must be the same.

        Raises:
            InputError: The state is damaged, of another pack or from a later release. The estimator is then unchanged.
        """
        learned = LearnedCell(self.learned.given)
        pipeline = snapshot.restore(data, learned, new_profile)
        if self._initial_soc is not None:
            pipeline.soc.start_at(self._initial_soc)
            pipeline.signals.forget_time()
        if (
            new_profile
            or pipeline.eod.countdown.reserve_soc != self.cell.reserve_soc
            or pipeline.eod.planned != (self._plan is not None)
        ):
            pipeline.eod.expire()
        self.learned = learned
        self.cell = learned.now
        self.pipeline = pipeline
        self.sensed = _NOTHING_SENSED
        self.measurement = None
        self.behind = True

    def _forecast(self, soc_known: bool, prompt: bool) -> None:
        """Renew what is due. With `prompt`, all but the first forecast of a load is left to `catch_up`."""
        pipeline = self.pipeline
        eod = pipeline.eod
        health = pipeline.soh.health
        if not soc_known:
            eod.expire()
        eod_due = soc_known and eod.review(pipeline.signals, pipeline.soc, pipeline.soh.at_cutoff, self._plan)
        if eod_due and not (prompt and eod.has_forecast):
            eod.renew(self.cell, pipeline.signals, pipeline.soc, self._plan)
        if not prompt:
            self._life.renew(self.cell, health)
        self.behind = eod_due or self._life.is_due(health)

    def _left_out(self, sensed: Sensed, why: str) -> Estimate:
        pipeline = self.pipeline
        signals = pipeline.signals
        self.measurement = None
        signals.reject(why)
        burning = why == status.THERMAL_EVENT
        implausible = not burning and (why != status.TIME_REPEATED or not signals.live)
        pipeline.alarms.settle(self.ratings, None, implausible, pipeline.diagnostics.finding)
        live = pipeline.soc.started and signals.live and not burning
        soc = pipeline.soc.band(self.learned, signals) if live else _NO_BAND
        return self._estimate(sensed, (why,), soc, self._eod(soc), None)

    def _eod(self, soc: Band) -> Band:
        pipeline = self.pipeline
        if soc.value is None:
            return _NO_BAND
        reserve_soc = self.cell.reserve_soc
        return pipeline.eod.band(pipeline.signals, pipeline.soh.at_cutoff, 0 < reserve_soc >= soc.value)

    def _capacity_ah(self) -> float:
        return self.pipeline.soc.ekf.capacity(self.cell.profile) * self.cell.pack_capacity_ah

    def _estimate(
        self, sensed: Sensed, notes: tuple[str, ...], soc: Band, eod: Band, measured: Measurement | None
    ) -> Estimate:
        cell = self.cell
        pipeline = self.pipeline
        signals = pipeline.signals
        alarms = pipeline.alarms
        diagnostics = pipeline.diagnostics
        of_cells = _NO_FINDING if diagnostics.cells is None else diagnostics.finding.in_ah(self._capacity_ah())
        imbalance_ah, suspect_cell, suspect_cause, suspect_cost_ah = of_cells
        health = pipeline.soh.health
        soh = pipeline.soh.band(signals)
        if alarms.latched:
            rul = _AFTER_HEAT
            days = _NO_BAND
        else:
            rul = self._life.band(health)
            days = self._life.in_days(health)
        cell_ohm = None if signals.reversed else pipeline.soc.resistance_ohm(cell.profile)
        all_notes = (*notes, soc.note, eod.note, soh.note, None if cell_ohm else status.NO_RESISTANCE, rul.note)
        return Estimate(  # By place, as this many keywords would take a twentieth of a step.
            sensed.time_s, sensed.voltage_v, sensed.current_a,
            soc.value, soc.low, soc.high,
            eod.value, eod.low, eod.high,
            soh.value, soh.low, soh.high,
            soh.value and soh.value * cell.profile.nominal_capacity_ah * cell.parallel,
            cell_ohm and cell_ohm * cell.series / cell.parallel,
            health.cycles,
            rul.value, rul.low, rul.high,
            days.value, days.low, days.high,
            soc.method, eod.method, soh.method, rul.method,
            _joined(all_notes),
            measured.weakest_cell if measured else None,
            *(self._energy(soc, eod) if measured and soc.value is not None else _NO_ENERGY),
            *self._safe_currents_a(soc, measured),
            measured.bms_soc if measured else None,
            joined(alarms.debounce.raised),
            "; ".join(alarms.flags.standing),
            imbalance_ah, suspect_cell, suspect_cause, suspect_cost_ah,
            pipeline.eod.with_pauses_s(eod),
        )  # fmt: skip

    def _energy(self, soc: Band, eod: Band) -> _Energy:
        """The fields of an `Estimate` from `usable_ah` to `time_to_full_s`."""
        pipeline = self.pipeline
        signals = pipeline.signals
        ekf = pipeline.soc.ekf
        # With pauses the EoD is at another pace than the load's mean, by which it would be turned into charge.
        plain = signals.load.running and not pipeline.eod.log.pauses and not pipeline.eod.countdown.at_working_pace
        working_eod = eod if plain else None
        return (
            *pipeline.power.usable(self.cell, signals, ekf, pipeline.soh.health, soc, working_eod),
            pipeline.power.time_to_full_s(self.cell, signals, ekf),
        )

    def _safe_currents_a(self, soc: Band, measured: Measurement | None) -> tuple[float | None, float | None]:
        """Of charge and of discharge. One that an alarm bars is 0, however little else is known."""
        pipeline = self.pipeline
        charge_a = None
        discharge_a = None
        if measured and soc.value is not None:
            charge_a, discharge_a = pipeline.power.safe_currents_a(
                self.cell, self.ratings, pipeline.signals, pipeline.soc.ekf, measured, soc
            )
        no_charge, no_discharge = pipeline.alarms.barred(self.ratings, left_out=measured is None)
        return 0.0 if no_charge else charge_a, 0.0 if no_discharge else discharge_a


def step_all(estimators: Sequence[Estimator], samples: Sequence[Sample | Reading]) -> list[Estimate]:
    """Step many packs, each with the sample at its place.

    Args:
        estimators: One per pack. Leave out those that have no new sample.
        samples: One for each estimator.

    Returns:
        Their estimates, in the same order.

    Raises:
        InputError: The lists differ in length, or an estimator is listed twice. No pack has then stepped.
    """
    if len(estimators) != len(samples):
        raise InputError(f"{len(estimators)} estimators got {len(samples)} samples. Leave out those that have none.")
    if len(set(estimators)) < len(estimators):
        raise InputError("An estimator is listed twice. Each pack needs its own, and takes one sample per call.")
    return [estimator.step(sample) for estimator, sample in zip(estimators, samples, strict=True)]


def _checked(plan: LoadPlan | None) -> LoadPlan | None:
    if plan is not None and not isinstance(plan, LoadPlan):
        raise InputError("A plan is a LoadPlan, as from LoadPlan.read(path), or None.")
    return plan


@cache
def _joined(notes: tuple[str | None, ...]) -> str:
    return "; ".join(filter(None, notes)) or "ok"
