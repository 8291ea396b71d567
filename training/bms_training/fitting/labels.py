"""Deriving the SoC of a user's logs: counted from the full points, over the capacity of the best discharge."""

from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from bms_bridge import InputError
from bms_runtime.cell.ecm import ROOM_C, SOC_POINTS, Circuit, EcmState
from bms_runtime.cell.profile import CellProfile
from bms_runtime.util.arrays import first_crossing
from bms_training.circuit_fit import best_start_soc, fit_circuit, place_runs
from bms_training.data.corpus import Run
from bms_training.fitting.anchors import Counted, charge_limit_v, count_from_full, full_discharges
from bms_training.fitting.stretches import Stretch

WHAT_TO_RECORD = (
    "Record one discharge from a full charge down to the cut-off at C/5 or slower, and two or three ordinary "
    "discharges that each start full."
)
SLOW_C_RATE = 0.25
_LEAST_DEPTH, _MOST_KEPT_BACK, _OVERSHOOT = 0.15, 0.12, 0.06
_NEARLY_FULL = 0.965
_LONGEST_RUN_S = 86_400.0


@dataclass(frozen=True)
class Labelled:
    log: Path
    run: Run
    anchor: str  # What its SoC rests on.


@dataclass(frozen=True)
class Labels:
    """`profile` has the cell's ratings, but still the borrowed circuit."""

    profile: CellProfile
    curve: Run  # The discharge that gives the capacity, as a start for the open-circuit curve.
    reference: Labelled  # The run that holds it.
    others: list[Labelled]
    notes: list[str]


def label(stretches: list[Stretch], borrowed: CellProfile, cutoff_v: float | None) -> Labels:
    if not stretches:
        raise InputError(f"The logs have no unbroken stretch of ten good samples. {WHAT_TO_RECORD}")
    profile = replace(borrowed, full_v=charge_limit_v([stretch.run for stretch in stretches], borrowed))
    counts = [count_from_full(stretch.run, profile) for stretch in stretches]
    at, discharge = _best_discharge(counts, profile, cutoff_v)
    profile, curve, notes = _rated(profile, discharge, cutoff_v)
    offsets = {stretch.log: stretch.offset_a for stretch in stretches if stretch.offset_a}
    notes += [
        f"{log.name}: took its idle reading, {offset_a:+.3g} A, as an offset" for log, offset_a in offsets.items()
    ]

    labelled, loose, reference = [], [], None
    for number, (stretch, counted) in enumerate(zip(stretches, counts, strict=True)):
        if not counted.full_rows:
            loose += [Labelled(stretch.log, run, "voltage") for run in _pieces(stretch.run, [])]
            continue
        whole = replace(stretch.run, soc=1 - counted.drawn_ah / profile.slow_capacity_ah)
        for run in _pieces(whole, counted.full_rows):
            if number == at and run.time_s[0] <= discharge.time_s[-1] <= run.time_s[-1]:
                reference = Labelled(stretch.log, run, "full")
            elif run.soc.min() > -_OVERSHOOT and run.soc.max() < 1 + _OVERSHOOT:
                labelled.append(Labelled(stretch.log, run, "full"))
    assert reference is not None
    labelled += _placed(loose, [reference, *labelled], curve, profile)
    used = {part.log for part in (reference, *labelled)}
    unused = dict.fromkeys(stretch.log for stretch in stretches if stretch.log not in used)
    notes += [f"{log.name}: not used, as its SoC cannot be told; start a log from a full charge" for log in unused]
    return Labels(profile, curve, reference, labelled, notes)


def depth(run: Run) -> float:
    """The most that its SoC fell."""
    return float(np.max(np.maximum.accumulate(run.soc) - run.soc))


def _mean_c_rate(discharge: Run, profile: CellProfile) -> float:
    """Weighed by charge, so that rests do not make a hard discharge look slow."""
    moved_ah = np.abs(np.diff(discharge.charge_ah()))
    return float(np.average(np.abs(discharge.current_a[1:]), weights=moved_ah)) / profile.nominal_capacity_ah


def _best_discharge(counts: list[Counted], profile: CellProfile, cutoff_v: float | None) -> tuple[int, Run]:
    if not any(counted.full_rows for counted in counts):
        highest_v = max(counted.run.voltage_v.max() for counted in counts)
        raise InputError(
            f"The logs never show the cell full: no charge tapers off at {profile.full_v:g} V, and no log begins at "
            f"rest near it (the highest voltage is {highest_v:.2f} V; check --chemistry). {WHAT_TO_RECORD}"
        )
    empty_v = max(profile.traits.knee_v, (cutoff_v or 0) + 0.03)
    found = [(at, run) for at, counted in enumerate(counts) for run in full_discharges(counted, empty_v)]
    if not found:
        raise InputError(
            f"No discharge in the logs goes from full down to {empty_v:.2f} V without a gap, so the capacity is "
            f"unknown. If the cell is empty at a higher voltage, give --cutoff. {WHAT_TO_RECORD}"
        )
    deepest_ah = max(run.soc[-1] for _, run in found)
    if not 0.5 < deepest_ah / profile.nominal_capacity_ah < 1.4:
        raise InputError(
            f"The deepest discharge gave {deepest_ah:.3g} Ah, which does not fit a cell of "
            f"{profile.nominal_capacity_ah:g} Ah. Check --capacity, --parallel and the unit of the current."
        )
    slow = [
        (at, run) for at, run in found if _mean_c_rate(run, profile) <= SLOW_C_RATE and run.soc[-1] > 0.9 * deepest_ah
    ]
    return max(slow or found, key=lambda pair: pair[1].soc[-1])


def _rated(profile: CellProfile, discharge: Run, cutoff_v: float | None) -> tuple[CellProfile, Run, list[str]]:
    mean_c_rate = _mean_c_rate(discharge, profile)
    lowest_v = float(discharge.voltage_v.min())
    kept_back = 0.0
    notes = []
    if mean_c_rate > SLOW_C_RATE:
        cell_c = float(np.nan_to_num(discharge.temperature_c[-1], nan=ROOM_C))
        kept_back = _end_soc(profile.circuit, mean_c_rate, cell_c, lowest_v) - _end_soc(
            profile.circuit, 0.05, ROOM_C, lowest_v
        )
        if kept_back > _MOST_KEPT_BACK:
            raise InputError(
                f"The only full discharges are too hard or too cold ({mean_c_rate:.1f} C at {cell_c:.0f} degC) to tell "
                f"the capacity. {WHAT_TO_RECORD}"
            )
        notes.append(
            f"no slow discharge: the capacity is that of one at {mean_c_rate:.1f} C plus a guessed {kept_back:.1%}, so "
            "every label may be a few points off; add a full discharge at C/5 or slower"
        )
    capacity_ah = float(discharge.soc[-1]) / (1 - kept_back)
    rated = replace(profile, slow_capacity_ah=capacity_ah, cutoff_v=cutoff_v or round(lowest_v, 2), fitted=True)
    return rated, _smoothed(replace(discharge, soc=1 - discharge.soc / capacity_ah)), notes


def _end_soc(circuit: Circuit, c_rate: float, cell_c: float, cutoff_v: float) -> float:
    soc = np.linspace(1, -0.1, 441)
    return first_crossing(soc, circuit.voltage_v(soc, EcmState.under(c_rate, c_rate), cell_c), cutoff_v) or 0.0


def _smoothed(discharge: Run) -> Run:
    """A discharge whose load varies, as the steady one that its voltage suggests at each SoC."""
    loaded_a = discharge.current_a[discharge.current_a < 0.2 * discharge.current_a.mean()]
    if np.std(loaded_a) < 0.2 * np.abs(loaded_a.mean()):
        return discharge
    step_a, step_v = np.diff(discharge.current_a), np.diff(discharge.voltage_v)
    unloaded_v = discharge.voltage_v - (step_a @ step_v) / (step_a @ step_a) * discharge.current_a
    bins = np.searchsorted(SOC_POINTS, discharge.soc)
    groups = [bins == number for number in np.unique(bins)[::-1]]
    soc, voltage_v = np.array([(np.median(discharge.soc[rows]), np.median(unloaded_v[rows])) for rows in groups]).T
    return Run(np.arange(len(soc), dtype=float), voltage_v, -np.ones(len(soc)), np.full(len(soc), np.nan), soc)


def _pieces(run: Run, full_rows: list[int]) -> list[Run]:
    """A run per cycle, or per day where there is no full charge; each begins at its full point."""
    pieces = []
    known = np.isfinite(run.soc) | (not full_rows)
    for start, stop in pairwise(sorted({0, *full_rows, *(1 + np.flatnonzero(np.diff(known))).tolist(), len(known)})):
        if known[start]:
            days = (run.time_s[start:stop] - run.time_s[start]) // _LONGEST_RUN_S
            pieces += [run.take(start + np.flatnonzero(days == day)) for day in np.unique(days)]
    return [piece for piece in pieces if len(piece.time_s) > 1]


def _placed(loose: list[Labelled], anchored: list[Labelled], curve: Run, profile: CellProfile) -> list[Labelled]:
    """Runs with no full point get the start at which their voltage best fits the cell's circuit."""
    nominal_ah = profile.nominal_capacity_ah
    loose = [replace(p, run=replace(p.run, soc=p.run.charge_ah() / profile.slow_capacity_ah)) for p in loose]
    loose = [p for p in loose if depth(p.run) > _LEAST_DEPTH and np.ptp(p.run.soc) < 1 + _OVERSHOOT]
    if profile.traits.flat_ocv:  # A plateau fits anywhere.
        loose = [p for p in loose if p.run.voltage_v.min() < profile.traits.knee_v]
    if not loose:
        return []
    fixed = [part.run for part in anchored]
    circuit = fit_circuit(fixed, curve, nominal_ah)
    runs = [replace(p.run, soc=p.run.soc + best_start_soc(p.run, circuit, nominal_ah)) for p in loose]
    placed = []
    for part, run in zip(loose, place_runs(fixed, runs, curve, nominal_ah), strict=True):
        # So close to full at its very start, a log most likely began full, under load.
        began_full = run.soc[0] > _NEARLY_FULL and run.soc[0] > run.soc.max() - 0.01
        shift = 1 - run.soc[0] if began_full else min(1 - run.soc.max(), 0)
        placed.append(Labelled(part.log, replace(run, soc=run.soc + shift), "full" if began_full else "voltage"))
    return [part for part in placed if part.run.soc.min() > -_OVERSHOOT]
