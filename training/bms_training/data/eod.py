"""Examples for the end-of-discharge network: what the runtime's tracker knew at points of a discharge."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from bms_runtime.bundle import SHIPPED, UNFITTED, load_bundle
from bms_runtime.cell import Cell
from bms_runtime.features.eod import RollForward, eod_inputs, load_conditions, roll_forward
from bms_runtime.generic import DONORS, generic_profile
from bms_runtime.live.soc import LiveSoc
from bms_runtime.load import LoadPlan

from bms_runtime.networks import OnnxNetwork
from bms_runtime.profile import Chemistry
from bms_runtime.tracking.tracker import Tracker
from bms_training.data.cells import CELLS
from bms_training.data.corpus import Run, discharge_logs, soc_runs
from bms_training.data.discharges import TrueDischarge, find_discharges
from bms_training.data.examples import Examples
from bms_training.data.splits import Role

_PLANNED_SHARE = 0.35
_LONGEST_UNPLANNED_PAUSE_S = 150.0
_EXAMPLES_PER_LOG = 600
_EARLY_SHARE = 0.1  # Of the stops: a mission is planned before it begins, at rest or on charge.
_EARLY_S = 1500.0
_MEDLEYS = ("Mixed", "Cycle")  # Drives that string unlike profiles together.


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


def snapshots(cell: Cell, run: Run, per_discharge: int, rng: np.random.Generator) -> Iterator[Examples]:
    """Replay `run`, and stop at random rows in or just before each discharge that reaches the cut-off.

    The SoC network takes part as it does live, because it changes the filter's state, which is an input here.
    """
    profile = cell.profile
    stops: dict[int, TrueDischarge] = {}
    for found in find_discharges(run, profile.nominal_capacity_ah, profile.cutoff_v):
        during = found.first + rng.random(per_discharge) ** 1.2 * (found.last - found.first)
        before = np.searchsorted(run.time_s, found.start_s - _EARLY_S * rng.random(per_discharge) ** 2)
        rows = np.where(rng.random(per_discharge) < _EARLY_SHARE, before, during).astype(int)
        stops = dict.fromkeys(rows.tolist(), found) | stops
    tracker, soc = Tracker.new(profile), LiveSoc()
    for row, sample in zip(range(max(stops, default=-1) + 1), run.samples(), strict=False):
        step = tracker.step(profile, *sample)
        if isinstance(step, str):
            continue
        soc.update(cell, tracker, step)
        if row not in stops:
            continue
        truth = stops[row]
        # Long rests cannot be foreseen, and without a plan EoD means "if use goes on".
        unforeseen = row < truth.first or truth.longest_pause_s > _LONGEST_UNPLANNED_PAUSE_S
        plan = _plan(run, row, truth) if unforeseen or rng.random() < _PLANNED_SHARE else None
        ahead = roll_forward(profile, tracker, plan)
        if ahead is not None and np.isfinite(ahead.load.time_s[-1]):
            conditions = {name: np.array(x) for name, x in load_conditions(profile, tracker, ahead).items()}
            yield eod_inputs(profile, tracker, ahead) | _targets(run, row, truth, ahead) | conditions


def _plan(run: Run, row: int, truth: TrueDischarge) -> LoadPlan:
    """The true load, then its mirror image: a plan that stopped at the cut-off would give the answer away."""
    dt_s = np.diff(run.time_s[truth.first : truth.last + 1])
    current_a = run.current_a[truth.first + 1 : truth.last + 1]
    dt_s, current_a = np.tile(np.r_[dt_s, dt_s[::-1]], 2), np.tile(np.r_[current_a, current_a[::-1]], 2)
    time_s = truth.start_s + np.r_[0, np.cumsum(dt_s)]
    last_a = min(np.average(current_a, weights=dt_s), -1e-3)
    return LoadPlan(
        np.r_[run.time_s[row : truth.first], time_s],
        current_a=np.r_[run.current_a[row + 1 : truth.first + 1], current_a, last_a],
    )


def _targets(run: Run, row: int, truth: TrueDischarge, ahead: RollForward) -> Examples:
    now_s, load = run.time_s[row], ahead.load
    edges = np.minimum(np.searchsorted(run.time_s, now_s + load.time_s, side="right"), truth.last)
    lowest_v = np.minimum.reduceat(run.voltage_v[: truth.last + 1], edges)[:-1]
    return {
        "target": np.array(ahead.encode(load.charge_at(truth.end_s - now_s))),
        "weight": np.array(1.0),
        "voltage_target": (lowest_v - ahead.voltage_v[1:]).clip(-0.5, 0.5),
        "voltage_weight": (now_s + load.time_s[1:] <= truth.end_s) & load.planned,
    }


def real_snapshots(
    data: Path,
    role: Role,
    cells: dict[str, Cell],
    passes: int,
    effort: float,
    rng: np.random.Generator,
) -> Iterator[Examples]:
    """Ageing logs and drives, under their own profile and a generic one, and at several cut-offs."""
    by_dataset = {source.dataset: cells[name] for name, source in CELLS.items()}
    for row, log in discharge_logs(data, role):
        own = by_dataset.get(row.dataset, cells["nasa-18650"])
        # Charges are logged finely and teach little, so they are thinned to save time.
        tick = np.diff(log.time_s // 30, prepend=-1) > 0
        log = log.take(tick | (log.current_a < 0.005) | (np.abs(np.diff(log.current_a, prepend=0)) > 0.1))
        log = log.take(slice(max(round(len(log.time_s) * effort), 1500)))
        for turn in range(passes):
            cell = _as_chosen(own, cells, rng) if turn else own
            cutoff_v = max(row.v_cutoff, rng.choice([2.5, 2.7, 3.0, 3.2]) if turn else 2.7)
            # Later passes meet the cell part-way through its life, with nothing learned.
            for rows in np.array_split(np.arange(len(log.time_s)), 1 + 3 * turn):
                part = log.take(rows)
                part = replace(part, temperature_c=part.temperature_c + (np.nan if rng.random() < 0.1 else 0))
                each = int(np.clip(_EXAMPLES_PER_LOG * row.cycles**-0.75 / 3, 2, 16))
                yield from snapshots(with_cutoff(cell, cutoff_v), part, each, rng)
    for dataset, own in by_dataset.items():
        drives = [(row.file, run) for row, run in soc_runs(data, dataset, role) if row.kind == "drive"]
        for file, drive in drives[: max(round(len(drives) * effort), 1)] * passes:
            joined = drive.take(slice(max(int(rng.uniform(-0.5, 0.5) * len(drive.time_s)), 0), None))
            # Few drives end at their cut-off, but each crosses any higher one.
            cutoff_v = max(own.profile.cutoff_v, joined.voltage_v.min()) + max(rng.uniform(-0.1, 0.25), 0)
            # Medleys far outnumber steady drives, and would teach that every load is about to change.
            each = 8 if any(word in file for word in _MEDLEYS) else 48
            yield from snapshots(with_cutoff(_as_chosen(own, cells, rng), cutoff_v), joined, each, rng)


def _as_chosen(own: Cell, cells: dict[str, Cell], rng: np.random.Generator) -> Cell:
    if rng.random() < 0.6:
        return own
    chemistry = own.profile.chemistry
    return as_generic(own, chemistry if chemistry == "lfp" or rng.random() < 0.6 else "nmc", cells)
