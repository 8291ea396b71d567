"""Examples for the end-of-discharge network: what the runtime's tracker knew at points of a discharge."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_runtime.features.eod import RollForward, eod_inputs, load_conditions, roll_forward
from bms_runtime.generic import DONORS, generic_profile
from bms_runtime.load import LoadPlan
from bms_runtime.profile import CellProfile
from bms_runtime.tracking.tracker import Tracker
from bms_training.data.cells import CELLS
from bms_training.data.corpus import Run, discharge_logs, soc_runs
from bms_training.data.discharges import TrueDischarge, find_discharges
from bms_training.data.examples import Examples
from bms_training.data.splits import Role

_PLANNED_SHARE = 0.35
_LONGEST_UNPLANNED_PAUSE_S = 150.0
_EXAMPLES_PER_LOG = 600


def snapshots(profile: CellProfile, run: Run, per_discharge: int, rng: np.random.Generator) -> Iterator[Examples]:
    """Replay `run`, and stop at random rows of each discharge that reaches the cut-off."""
    stops: dict[int, TrueDischarge] = {}
    for found in find_discharges(run, profile.nominal_capacity_ah, profile.cutoff_v):
        shares = rng.random(per_discharge) ** 1.2
        stops |= dict.fromkeys((found.first + shares * (found.last - found.first)).astype(int).tolist(), found)
    tracker = Tracker.new(profile)
    for row, sample in zip(range(max(stops, default=-1) + 1), run.samples(), strict=False):
        if isinstance(tracker.step(profile, *sample), str) or row not in stops:
            continue
        truth = stops[row]
        # Long rests cannot be foreseen, and without a plan EoD means "if use goes on".
        planned = rng.random() < _PLANNED_SHARE or truth.longest_pause_s > _LONGEST_UNPLANNED_PAUSE_S
        ahead = roll_forward(profile, tracker, _plan(run, truth) if planned else None)
        if ahead is not None and np.isfinite(ahead.load.time_s[-1]):
            conditions = {name: np.array(x) for name, x in load_conditions(profile, tracker, ahead).items()}
            yield eod_inputs(profile, tracker, ahead) | _targets(run, row, truth, ahead) | conditions


def _plan(run: Run, truth: TrueDischarge) -> LoadPlan:
    """The true load, then its mirror image: a plan that stopped at the cut-off would give the answer away."""
    dt_s = np.diff(run.time_s[truth.first : truth.last + 1])
    current_a = run.current_a[truth.first + 1 : truth.last + 1]
    dt_s, current_a = np.tile(np.r_[dt_s, dt_s[::-1]], 2), np.tile(np.r_[current_a, current_a[::-1]], 2)
    time_s = truth.start_s + np.r_[0, np.cumsum(dt_s)]
    return LoadPlan(time_s, current_a=np.r_[current_a, min(np.average(current_a, weights=dt_s), -1e-3)])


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
    profiles: dict[str, CellProfile],
    passes: int,
    effort: float,
    rng: np.random.Generator,
) -> Iterator[Examples]:
    """Ageing logs and drives, under their own profile and a generic one, and at several cut-offs."""
    by_dataset = {cell.dataset: profiles[name] for name, cell in CELLS.items()}
    for row, log in discharge_logs(data, role):
        own = by_dataset.get(row.dataset, profiles["nasa-18650"])
        # Charges are logged finely and teach little, so they are thinned to save time.
        tick = np.diff(log.time_s // 30, prepend=-1) > 0
        log = log.take(tick | (log.current_a < 0.005) | (np.abs(np.diff(log.current_a, prepend=0)) > 0.1))
        log = log.take(slice(max(round(len(log.time_s) * effort), 1500)))
        for turn in range(passes):
            profile = _as_chosen(own, profiles, rng) if turn else own
            cutoff_v = max(row.v_cutoff, rng.choice([2.5, 2.7, 3.0, 3.2]) if turn else 2.7)
            # Later passes meet the cell part-way through its life, with nothing learned.
            for rows in np.array_split(np.arange(len(log.time_s)), 1 + 3 * turn):
                part = log.take(rows)
                part = replace(part, temperature_c=part.temperature_c + (np.nan if rng.random() < 0.1 else 0))
                each = int(np.clip(_EXAMPLES_PER_LOG * row.cycles**-0.75 / 3, 2, 16))
                yield from snapshots(replace(profile, cutoff_v=float(cutoff_v)), part, each, rng)
    for dataset, own in by_dataset.items():
        drives = [run for row, run in soc_runs(data, dataset, role) if row.kind == "drive"]
        for drive in drives[: max(round(len(drives) * effort), 1)] * passes:
            joined = drive.take(slice(max(int(rng.uniform(-0.5, 0.5) * len(drive.time_s)), 0), None))
            # Few drives end at their cut-off, but each crosses any higher one.
            cutoff_v = max(own.cutoff_v, joined.voltage_v.min()) + max(rng.uniform(-0.1, 0.25), 0)
            yield from snapshots(replace(_as_chosen(own, profiles, rng), cutoff_v=float(cutoff_v)), joined, 24, rng)


def _as_chosen(own: CellProfile, profiles: dict[str, CellProfile], rng: np.random.Generator) -> CellProfile:
    if rng.random() < 0.6:
        return own
    chemistry = own.chemistry if own.chemistry == "lfp" or rng.random() < 0.6 else "nmc"
    return generic_profile(profiles[DONORS[chemistry]], own.nominal_capacity_ah)
