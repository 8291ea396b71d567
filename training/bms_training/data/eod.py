"""Examples for the live end-of-discharge network: what the estimator knew at points of a discharge."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from bms_runtime.cell.cell import Cell
from bms_runtime.cell.chemistry import CHEMISTRIES
from bms_runtime.cell.generic import generic_profile
from bms_runtime.eod.inputs import LOAD_STRIDE, eod_inputs, load_conditions
from bms_runtime.eod.plan import LoadPlan
from bms_runtime.eod.simulate import Simulation, simulate
from bms_runtime.inference.bundle import SHIPPED
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.loading import UNFITTED, load_bundle
from bms_training.data.cells import CELLS
from bms_training.data.corpus import Run
from bms_training.data.examples import Examples
from bms_training.estimators import estimator_for

_PLANNED_SHARE = 0.4
_EARLY_SHARE = 0.06  # Of the stops: a mission is planned before it begins, at rest.
_EARLY_S = 1500.0


@dataclass(frozen=True)
class Ending:
    """A discharge that reaches a cut-off, with a plan of its load that goes on past the end."""

    start_s: float
    end_s: float
    cutoff_v: float
    plan: LoadPlan
    one_load: bool = False  # It is known not to change.


def shipped_cells() -> dict[str, Cell]:
    bundles = {name: load_bundle(SHIPPED / name) for name in CELLS}
    return {name: Cell(bundle.profile, bundle.networks) for name, bundle in bundles.items() if bundle.profile}


def as_generic(own: Cell, chemistry: str, cells: dict[str, Cell]) -> Cell:
    donors = [cells[name].profile for name in CHEMISTRIES[chemistry].donors]
    return Cell(generic_profile(chemistry, donors, own.profile.nominal_capacity_ah), _unfitted_networks())


@cache
def _unfitted_networks() -> dict[str, OnnxNetwork]:
    return load_bundle(UNFITTED).networks


def with_cutoff(cell: Cell, cutoff_v: float) -> Cell:
    return replace(cell, profile=replace(cell.profile, cutoff_v=float(cutoff_v)))


def snapshots(cell: Cell, run: Run, endings: list[Ending], each: int, rng: np.random.Generator) -> Iterator[Examples]:
    """Replay `run`, and stop at random times in or just before each discharge."""
    stops: dict[int, Ending] = {}
    for ending in endings:
        during_s = ending.start_s + (np.arange(each) + rng.random(each)) / each * (ending.end_s - ending.start_s)
        before_s = ending.start_s - _EARLY_S * rng.random(each) ** 2
        rows = np.searchsorted(run.time_s, np.where(rng.random(each) < _EARLY_SHARE, before_s, during_s)) - 1
        stops = {row: ending for row in rows.tolist() if row >= 0 and _as_planned(run, row, ending)} | stops
    estimator = estimator_for(cell)
    for row, sample in enumerate(run.take(slice(max(stops, default=-1) + 1)).samples()):
        estimator.step(sample)
        if row not in stops or estimator.measurement is None:
            continue
        ending = stops[row]
        start = estimator.pipeline.forecast_state(with_cutoff(estimator.cell, ending.cutoff_v).profile)
        planned = run.time_s[row] <= ending.start_s or not start.signals.load.running or rng.random() < _PLANNED_SHARE
        simulation = simulate(start, ending.plan if planned else None)
        # A forecast that takes the load to go on is not at fault if it does not.
        fair = simulation is not None and (planned or ending.one_load or not simulation.load_known)
        if simulation is not None and fair and np.isfinite(simulation.load.mean_time_s[-1]):
            conditions = {name: np.array(value) for name, value in load_conditions(simulation).items()}
            yield eod_inputs(simulation) | _targets(run, row, ending, simulation) | conditions


def _as_planned(run: Run, row: int, ending: Ending) -> bool:
    """Up to the start, the plan has the cell at rest."""
    before_a = run.current_a[row : np.searchsorted(run.time_s, ending.start_s)]
    return bool(ending.start_s - run.time_s[row] < _EARLY_S and np.abs(before_a).max(initial=0) < 0.05)


def _targets(run: Run, row: int, ending: Ending, simulation: Simulation) -> Examples:
    now_s, load, points = run.time_s[row], simulation.load, slice(LOAD_STRIDE, None, LOAD_STRIDE)
    end_charge, time_s = float(load.charge_at(ending.end_s - now_s)), now_s + load.mean_time_s[points]
    error_v = np.zeros(len(time_s))
    if load.planned:
        expected_v = simulation.stretched_v(load.charge[points], load.c_rates[:, 0, points], end_charge)
        rows = np.minimum(np.searchsorted(run.time_s, time_s - 1e-3), len(run.time_s) - 1)
        error_v = (run.voltage_v[rows] - expected_v).clip(-0.3, 0.3)
    return {
        "target": simulation.encode(end_charge),
        "weight": np.array(1.0),
        "voltage_target": error_v,
        "voltage_weight": (time_s < ending.end_s) & load.planned,
    }
