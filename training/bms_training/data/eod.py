"""Examples for the live end-of-discharge network: what the runtime's tracker knew at points of a discharge."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from bms_runtime.bundle import SHIPPED, UNFITTED, load_bundle
from bms_runtime.cell import Cell
from bms_runtime.features.eod.inputs import LOAD_STRIDE, eod_inputs, load_conditions
from bms_runtime.features.eod.roll import RollForward, roll_forward
from bms_runtime.generic import DONORS, generic_profile
from bms_runtime.load import LoadPlan
from bms_runtime.networks import OnnxNetwork
from bms_runtime.profile import Chemistry
from bms_runtime.tracking.tracker import Tracker
from bms_training.data.cells import CELLS
from bms_training.data.corpus import Run
from bms_training.data.examples import Examples
from bms_training.soc_scoring import followed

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


def as_generic(own: Cell, chemistry: Chemistry, cells: dict[str, Cell]) -> Cell:
    donors = [cells[name].profile for name in DONORS[chemistry]]
    return Cell(generic_profile(chemistry, donors, own.profile.nominal_capacity_ah), _unfitted_networks())


@cache
def _unfitted_networks() -> dict[str, OnnxNetwork]:
    return load_bundle(UNFITTED).networks


def with_cutoff(cell: Cell, cutoff_v: float) -> Cell:
    return replace(cell, profile=replace(cell.profile, cutoff_v=float(cutoff_v)))


def tracked(cell: Cell, run: Run) -> Iterator[tuple[int, Tracker]]:
    """After each good row. The SoC network takes part as it does live, because it changes the filter's state."""
    return ((row, tracker) for row, (tracker, _, taken) in enumerate(followed(cell, run)) if taken)


def snapshots(cell: Cell, run: Run, endings: list[Ending], each: int, rng: np.random.Generator) -> Iterator[Examples]:
    """Replay `run`, and stop at random times in or just before each discharge."""
    stops: dict[int, Ending] = {}
    for ending in endings:
        during_s = ending.start_s + (np.arange(each) + rng.random(each)) / each * (ending.end_s - ending.start_s)
        before_s = ending.start_s - _EARLY_S * rng.random(each) ** 2
        rows = np.searchsorted(run.time_s, np.where(rng.random(each) < _EARLY_SHARE, before_s, during_s)) - 1
        stops = {row: ending for row in rows.tolist() if row >= 0 and _as_planned(run, row, ending)} | stops
    for row, tracker in tracked(cell, run.take(slice(max(stops, default=-1) + 1))):
        if row not in stops:
            continue
        ending = stops[row]
        planned = run.time_s[row] <= ending.start_s or not tracker.usage.running or rng.random() < _PLANNED_SHARE
        ahead = roll_forward(with_cutoff(cell, ending.cutoff_v).profile, tracker, ending.plan if planned else None)
        # A forecast that takes the load to go on is not at fault if it does not.
        fair = ahead is not None and (planned or ending.one_load or not ahead.load_known)
        if ahead is not None and fair and np.isfinite(ahead.load.mean_time_s[-1]):
            conditions = {name: np.array(value) for name, value in load_conditions(ahead).items()}
            yield eod_inputs(ahead) | _targets(run, row, ending, ahead) | conditions


def _as_planned(run: Run, row: int, ending: Ending) -> bool:
    """Up to the start, the plan has the cell at rest."""
    before_a = run.current_a[row : np.searchsorted(run.time_s, ending.start_s)]
    return bool(ending.start_s - run.time_s[row] < _EARLY_S and np.abs(before_a).max(initial=0) < 0.05)


def _targets(run: Run, row: int, ending: Ending, ahead: RollForward) -> Examples:
    now_s, load, points = run.time_s[row], ahead.load, slice(LOAD_STRIDE, None, LOAD_STRIDE)
    end_charge, time_s = float(load.charge_at(ending.end_s - now_s)), now_s + load.mean_time_s[points]
    error_v = np.zeros(len(time_s))
    if load.planned:
        expected_v = ahead.stretched_v(load.charge[points], load.rates_c[:, 0, points], end_charge)
        rows = np.minimum(np.searchsorted(run.time_s, time_s - 1e-3), len(run.time_s) - 1)
        error_v = (run.voltage_v[rows] - expected_v).clip(-0.3, 0.3)
    return {
        "target": ahead.encode(end_charge),
        "weight": np.array(1.0),
        "voltage_target": error_v,
        "voltage_weight": (time_s < ending.end_s) & load.planned,
    }
