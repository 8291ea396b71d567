"""From the working classes to the stored state, and back."""

from collections.abc import Sequence

import msgspec
import numpy as np

from bms_bridge import InputError
from bms_runtime.alarms.live import LiveAlarms
from bms_runtime.cell.cell import Cell
from bms_runtime.eod.discharge_log import BLOCK_COLUMNS, DischargeLog, DischargeRecord
from bms_runtime.eod.live import Countdown, LiveEod
from bms_runtime.eod.work import Work
from bms_runtime.pipeline import Pipeline
from bms_runtime.power.live import LivePower
from bms_runtime.signals.live import Signals
from bms_runtime.signals.measurement import CellSpread
from bms_runtime.soc.current_offset import IdleLevel, IdleWatch, SteadyReadings
from bms_runtime.soc.ekf import Ekf
from bms_runtime.soc.kalman import STATE_NAMES
from bms_runtime.soc.learning.learned_cell import LearnedCell
from bms_runtime.soc.learning.model import CellPrior
from bms_runtime.soc.live import LiveSoc
from bms_runtime.soh.capacity import OperatingPoint
from bms_runtime.soh.capacity_rls import REGRESSOR_NAMES, CapacityRls
from bms_runtime.soh.exposure import Exposure
from bms_runtime.soh.health import Health, HealthRecord, UseMark
from bms_runtime.soh.live import LiveSoh
from bms_runtime.soh.pooled import PooledSoh
from bms_runtime.soh.qv import QvCurve
from bms_runtime.state import schema
from bms_runtime.state.copying import check_names, stored, working
from bms_runtime.state.diagnostics import diagnostics_of, learned_cells
from bms_runtime.state.learner import learned_cell, learner_of, learning
from bms_runtime.state.migrations import BORROWED_PULSE_V_PER_C_1, MIGRATIONS
from bms_runtime.util.arrays import Array
from bms_runtime.util.storage import decode, encode_compact

_FIX = "Restore a copy, or move it aside to start afresh."


class OtherPackError(InputError):
    """A sound state, but of another pack. It is no damage, so the file must be left as it is."""

    def __init__(self, found: str, wanted: str) -> None:
        self.mismatch = f"The state is of {found}, not {wanted}."
        super().__init__(f"{self.mismatch} Keep one state per pack.")


def dump(learned: LearnedCell, pipeline: Pipeline) -> bytes:
    cell = learned.given
    state = schema.State(
        schema.STATE_VERSION, _name(cell), _basis(cell), _learned(learned.now, pipeline), _under_way(pipeline)
    )
    return encode_compact(state) + b"\n"


def restore(data: bytes, learned: LearnedCell, new_profile: bool) -> Pipeline:
    """Open a state of any version. With `new_profile`, it may have been stored under another profile of this pack.

    `learned` is set to the circuit that the pack had learned.

    Raises:
        OtherPackError: It is of another pack.
        NewerFormatError: A later release wrote it.
        InputError: It is damaged.
    """
    state = decode(data, schema.State, schema.STATE_VERSION, "The state", _FIX, MIGRATIONS)
    cell = learned.given
    old = state.basis if new_profile else None
    new = _basis(cell)
    found, wanted = (old.pack, new.pack) if old else (state.pack, _name(cell))
    if found != wanted:
        raise OtherPackError(found, wanted)
    try:
        pipeline = _pipeline(state.learned, state.under_way, learned.prior)
    except (msgspec.ValidationError, ValueError) as error:
        raise InputError(f"The state is damaged ({error}). {_FIX}") from error
    if state.basis and state.basis != new:
        pulse_v_per_c = state.learned.pulse_v_per_c or state.basis.pulse_v_per_c
        pipeline.soc.rebase(learned, state.basis.slow_capacity_ah, pulse_v_per_c)
    elif state.basis is None and not cell.profile.fitted:
        pulse_v_per_c = BORROWED_PULSE_V_PER_C_1.get(cell.profile.chemistry, new.pulse_v_per_c)
        pipeline.soc.ekf.rebase(1.0, pulse_v_per_c / new.pulse_v_per_c)
    pipeline.soc.resume(learned)
    if old:
        pipeline.power.expire()
    return pipeline


def _name(cell: Cell) -> str:
    return f"{cell.profile.name} of {cell.profile.nominal_capacity_ah:g} Ah, {cell.series}s{cell.parallel}p"


def _basis(cell: Cell) -> schema.Basis:
    profile = cell.profile
    pack = f"{cell.series}s{cell.parallel}p {profile.chemistry} cells of {profile.nominal_capacity_ah:g} Ah"
    return schema.Basis(pack, profile.slow_capacity_ah, profile.circuit.pulse_v_per_c)


def _learned(cell: Cell, pipeline: Pipeline) -> schema.Learned:
    soc = pipeline.soc
    health = pipeline.soh.health
    return schema.Learned(
        pulse_v_per_c=cell.profile.circuit.pulse_v_per_c,
        cycles=health.cycles,
        age_s=health.clock_s,
        ekf=schema.Gaussian(list(STATE_NAMES), soc.ekf.mean, soc.ekf.covariance),
        cell=learned_cell(soc.learner),
        usual_idle=stored(schema.IdleLevel, soc.idle.usual),
        rival_idle=stored(schema.IdleLevel, soc.idle.rival),
        sign_agreement=pipeline.signals.sign_agreement,
        cell_spread=stored(schema.CellSpread, pipeline.signals.spread),
        cells=learned_cells(pipeline.diagnostics),
        soh=schema.Soh(health.soh, health.variance, health.step_sigma),
        pooled_soh=stored(schema.PooledSoh, pipeline.soh.pooled) if pipeline.soh.pooled else None,
        measured_cycles=pipeline.soh.measured_cycles,
        usual_load=stored(schema.OperatingPoint, health.usual) if health.usual else None,
        health_record=stored(list[schema.HealthRecord], health.records),
        exposure=stored(schema.Exposure, health.exposure),
        use_mark=stored(schema.UseMark, health.mark) if health.mark else None,
        qv_curves=stored(list[schema.QvCurve], health.curves),
        capacity_rls=schema.Gaussian(list(REGRESSOR_NAMES), health.rls.weights.tolist(), health.rls.covariance),
        discharges=[_past_discharge(record) for record in pipeline.eod.log.records],
    )


def _under_way(pipeline: Pipeline) -> schema.UnderWay:
    return schema.UnderWay(
        signals=stored(schema.Signals, pipeline.signals),
        counting=stored(schema.Counting, pipeline.soc.ekf),
        steady_readings=stored(schema.SteadyReadings, pipeline.soc.idle.steady),
        soc=stored(schema.Soc, pipeline.soc),
        learning=learning(pipeline.soc.learner),
        cycle=stored(schema.Cycle, pipeline.soh),
        capacity_prediction=stored(schema.CapacityPrediction, pipeline.soh.health.rls),
        logging=stored(schema.Logging, pipeline.eod.log),
        countdown=stored(schema.Countdown, pipeline.eod.countdown),
        work=stored(schema.Work, pipeline.eod.work),
        power=stored(schema.Power, pipeline.power),
        block=stored(schema.Block, pipeline.diagnostics.block) if pipeline.diagnostics.block else None,
        alarms=stored(schema.Alarms, pipeline.alarms),
    )


def _pipeline(learned: schema.Learned, under_way: schema.UnderWay, prior: CellPrior) -> Pipeline:
    mean, covariance = _in_order(learned.ekf, STATE_NAMES)
    ekf = working(Ekf, under_way.counting, mean=mean, covariance=covariance)
    idle = IdleWatch(
        usual=working(IdleLevel, learned.usual_idle),
        rival=working(IdleLevel, learned.rival_idle),
        steady=working(SteadyReadings, under_way.steady_readings),
    )
    spread = working(CellSpread, learned.cell_spread)
    records = [_discharge_record(past) for past in learned.discharges]
    if not (records or under_way.logging.over):
        raise ValueError("a discharge is under way, but has no record")
    learner = learner_of(learned.cell, under_way.learning, prior)
    pooled = working(PooledSoh, learned.pooled_soh) if learned.pooled_soh else None
    health = _health(learned, under_way.capacity_prediction)
    return Pipeline(
        signals=working(Signals, under_way.signals, spread=spread, sign_agreement=learned.sign_agreement),
        soc=working(LiveSoc, under_way.soc, ekf=ekf, idle=idle, learner=learner),
        soh=working(LiveSoh, under_way.cycle, health=health, pooled=pooled, measured_cycles=learned.measured_cycles),
        eod=LiveEod(
            log=working(DischargeLog, under_way.logging, records=records, pauses=False),
            countdown=working(Countdown, under_way.countdown),
            work=working(Work, under_way.work),
        ),
        power=working(LivePower, under_way.power),
        diagnostics=diagnostics_of(learned.cells, under_way.block),
        alarms=working(LiveAlarms, under_way.alarms),
    )


def _health(learned: schema.Learned, prediction: schema.CapacityPrediction) -> Health:
    weights, covariance = _in_order(learned.capacity_rls, REGRESSOR_NAMES)
    if prediction.regressors is not None and len(prediction.regressors) != len(weights):
        raise ValueError("the regressors do not match their weights")
    return Health(
        cycles=learned.cycles,
        soh=learned.soh.value,
        variance=learned.soh.variance,
        step_sigma=learned.soh.step_sigma,
        usual=working(OperatingPoint, learned.usual_load) if learned.usual_load else None,
        records=[working(HealthRecord, record) for record in learned.health_record],
        curves=[working(QvCurve, curve) for curve in learned.qv_curves],
        rls=working(CapacityRls, prediction, weights=np.array(weights), covariance=covariance),
        clock_s=learned.age_s,
        exposure=working(Exposure, learned.exposure),
        mark=working(UseMark, learned.use_mark) if learned.use_mark and learned.health_record else None,
    )


def _in_order(values: schema.Gaussian, names: Sequence[str]) -> tuple[list[float], Array]:
    """The mean and the covariance in the order of `names`."""
    check_names(values.names, names)
    if len(values.mean) != len(names) or values.covariance.shape != (len(names), len(names)):
        raise ValueError(f"expected {len(names)} values and their covariance")
    if (values.covariance.diagonal() < 0).any():
        raise ValueError("a variance is negative")
    places = [values.names.index(name) for name in names]
    return [values.mean[place] for place in places], values.covariance[np.ix_(places, places)]


def _past_discharge(record: DischargeRecord) -> schema.PastDischarge:
    return schema.PastDischarge(
        start_depth=record.start_depth,
        start_v=record.start_v,
        start_temperature_c=record.start_c,
        idle_s=record.idle_s,
        refill=record.refill,
        mean_c_rate=record.mean_c_rate,
        blocks=dict(zip(BLOCK_COLUMNS, record.blocks.T.tolist(), strict=True)),
        end=dict(zip(BLOCK_COLUMNS, record.end, strict=True)) if record.end else None,
        outline_v=record.outline[0].tolist(),
        outline_drop_v=record.outline[1].tolist(),
    )


def _discharge_record(past: schema.PastDischarge) -> DischargeRecord:
    check_names(list(past.blocks), BLOCK_COLUMNS)
    if past.end is not None:
        check_names(list(past.end), BLOCK_COLUMNS)
    return DischargeRecord(
        start_depth=past.start_depth,
        start_v=past.start_v,
        start_c=past.start_temperature_c,
        idle_s=past.idle_s,
        refill=past.refill,
        blocks=np.column_stack([past.blocks[name] for name in BLOCK_COLUMNS]),
        end=[past.end[name] for name in BLOCK_COLUMNS] if past.end else None,
        outline=np.stack([past.outline_v, past.outline_drop_v]),
        mean_c_rate=past.mean_c_rate,
    )
