"""The live end of discharge on whole lives, random walks and drives, beside five baselines."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bms_runtime import Cell, Estimator, LoadPlan, load_cell
from bms_runtime.eod.inputs import FIRST_PAST_END, eod_inputs
from bms_runtime.eod.simulate import ends, plain_circuit_v, simulate
from bms_runtime.util.arrays import Array
from bms_training.data.cells import CELLS
from bms_training.data.corpus import Run, discharge_logs, soc_runs
from bms_training.data.discharges import POWER_CONTROLLED, TrueDischarge, continued_plan, find_discharges, whole_drive
from bms_training.data.splits import Role
from common import errors_percent, inside, print_table

_LOWEST_CUTOFF_V = 2.7  # NASA's published capacities run to this voltage.
_RAISED_CUTOFF_V = 3.2
_POOLS = {"All NASA B cells": "B0", "Drives to the cut-off": "`"}  # By how their cells' labels begin.
_BASELINES = ["Same as last", "Charge over current", "Plain circuit", "Learned circuit", "Gaussian process"]


class Question(NamedTuple):
    label: str
    at_s: float
    truth: TrueDischarge
    previous: TrueDischarge | None
    plan: LoadPlan | None = None


def cell_of(entry: Any) -> Cell:
    cutoff_v = max(entry.v_cutoff, _LOWEST_CUTOFF_V)
    if entry.dataset == "nasa_rw":
        return load_cell(chemistry="lco", capacity_ah=entry.nominal_capacity_ah, cutoff_v=cutoff_v)
    return load_cell("calce-cs2" if entry.dataset == "calce_cs2" else "nasa-18650", cutoff_v=cutoff_v)


def answers(cell: Cell, run: Run, questions: list[Question]) -> Iterator[tuple[Question, list[float]]]:
    """The errors of the band's three ends and of the baselines, over the discharge's length."""
    waiting = sorted(questions, key=lambda one: -one.truth.start_s)
    asked: list[tuple[Question, Estimator]] = []
    unplanned = Estimator(cell)
    for row, sample in enumerate(run.samples()):
        while waiting and waiting[-1].truth.start_s <= sample.time_s:
            question = waiting.pop()
            asked.append((question, unplanned if question.plan is None else _with_plan(unplanned, question.plan)))
        estimates = {estimator: estimator.step(sample) for estimator in {unplanned, *(one for _, one in asked)}}
        for question, estimator in list(asked):
            if sample.time_s < question.at_s or estimator.measurement is None:
                continue
            asked.remove((question, estimator))
            now = estimates[estimator]
            truth = question.truth
            others_s = _baselines(estimator, question.plan)
            left_s = [now.eod_lo_s, now.eod_s, now.eod_hi_s, _same_as_last_s(run, row, question), *others_s]
            errors = (np.array(left_s, dtype=float) - (truth.end_s - sample.time_s)) / (truth.end_s - truth.start_s)
            yield question, errors.tolist()
        if not waiting and not asked:
            return


def _with_plan(estimator: Estimator, plan: LoadPlan) -> Estimator:
    """A copy that is given the plan as the discharge begins, so that its forecast is as stale as in use."""
    planned = Estimator(estimator.cell)
    planned.restore_state(estimator.dump_state())
    planned.set_plan(plan)
    return planned


def _same_as_last_s(run: Run, row: int, question: Question) -> float:
    """The time left if this discharge gives the charge of the last one, at its pace so far."""
    first = question.truth.first
    so_far = run.take(slice(first, row + 1))
    drawn_ah = -so_far.charge_ah()[-1]
    if question.previous is None or drawn_ah <= 0:
        return np.nan
    step_s = run.time_s[first] - run.time_s[max(first - 1, 0)]
    first_ah = -run.current_a[first] * step_s * (step_s < 1500) / 3600
    left_ah = max(question.previous.charge_ah - first_ah - drawn_ah, 0)
    return left_ah / drawn_ah * (run.time_s[row] - question.truth.start_s)


def _baselines(estimator: Estimator, plan: LoadPlan | None) -> list[float]:
    cell = estimator.cell
    start = estimator.pipeline.forecast_state(estimator.cell.profile)
    simulation = simulate(start, plan)
    if simulation is None:
        return [np.nan] * 4
    load = simulation.load
    plain = np.median(ends(load, load, plain_circuit_v(start, load), np.array([cell.profile.cutoff_v])))
    counted_s = max(start.soc, 0) * start.capacity * 3600 / max(start.signals.load.mean_c_rate, 1e-3)
    past = simulation.decode(eod_inputs(simulation)["ends"][FIRST_PAST_END]) if start.ended else np.nan
    return [counted_s, *load.time_at_s(np.array([plain, simulation.end_charge, past]))]


def half_way(name: str, run: Run, found: list[TrueDischarge], as_power: bool = False) -> list[Question]:
    """Questions half-way through the last discharge in `found`. The others only lend their load to the plan."""
    truth, previous = found[-1], found[-2] if len(found) > 1 else None
    plans = {"with the plan": continued_plan(run, found, as_power), "without": None}
    return [
        Question(f"{name}|{how}", (truth.start_s + truth.end_s) / 2, truth, previous, plan)
        for how, plan in plans.items()
    ]


def life_questions(entry: Any, run: Run, cutoff_v: float) -> list[Question]:
    found, questions = find_discharges(run, entry.nominal_capacity_ah, cutoff_v), []
    if "random walk" in entry.load:  # Among its other tests, these are the ones that pause for a moment between levels.
        walks = [d for d in found if d.longest_pause_s < 60 and run.current_a[d.first : d.last].max() > -0.1]
        for at in range(len(walks)):
            questions += half_way(entry.cell, run, walks[max(at - 12, 0) : at + 1])
        return questions
    for previous, truth in pairwise(found):
        length_s = truth.end_s - truth.start_s
        for label, after_s in (("400 s", 400), ("80 %", 0.8 * length_s)) if length_s > 500 else ():
            questions.append(Question(f"{entry.cell}|{label}", truth.start_s + after_s, truth, previous))
    return questions


def _cases(data: Path, role: Role, only: list[str] | None) -> Iterator[tuple[Cell, Run, list[Question]]]:
    for entry, run in discharge_logs(data, role):
        if not only or entry.cell in only:
            cell = cell_of(entry)
            yield cell, run, life_questions(entry, run, cell.profile.cutoff_v)
    for label, cell, run, truth, as_power in () if only else drive_cases(data, role):
        yield cell, run, half_way(label, run, [truth], as_power)


def drive_cases(data: Path, role: Role) -> Iterator[tuple[str, Cell, Run, TrueDischarge, bool]]:
    """With a label, and whether the drive followed a power."""
    for name, source in CELLS.items():
        as_power = source.dataset in POWER_CONTROLLED
        for entry, run in soc_runs(data, source.dataset, role):
            if entry.kind == "drive" and entry.ends_at_cutoff:
                yield f"`{name}`", load_cell(name), run, whole_drive(run, entry.nominal_capacity_ah), as_power
            elif entry.kind == "drive" and entry.ambient_c >= 0 and entry.v_max > 4:
                found = find_discharges(run, entry.nominal_capacity_ah, _RAISED_CUTOFF_V)[:1]
                if found and found[0].end_s - found[0].start_s > 500:
                    label = f"Other drives, to {_RAISED_CUTOFF_V:g} V"
                    yield label, load_cell(name, cutoff_v=_RAISED_CUTOFF_V), run, found[0], as_power


def _row(label: str, results: Array) -> list[object]:
    low, value, high, *baselines = results.T
    scores = ["" if np.isnan(errors).all() else errors_percent(errors) for errors in baselines]
    band = inside(np.zeros(1), low, np.nan_to_num(high, nan=np.inf)), f"{100 * np.mean(low > 0):.0f} %"
    return [*label.split("|"), len(value), errors_percent(value), *band, *scores]


def print_tables(data: Path, role: Role, only: list[str] | None) -> None:
    results = defaultdict(list)
    for case in _cases(data, role, only):
        for question, errors in answers(*case):
            results[question.label].append(errors)
            cell, moment = question.label.split("|")
            for pooled, prefix in _POOLS.items():
                if cell.startswith(prefix):
                    results[f"{pooled}|{moment}"].append(errors)
    labels = sorted(results, key=lambda label: ("with" in label, label.split("|")[0].lower().strip("`")))
    print("\nLive: error in per cent of the discharge's length, median / 95th percentile\n")
    header = ["Cell", "When", "Discharges", "Estimator", "In band", "Died early", *_BASELINES]
    print_table(header, (_row(label, np.array(results[label])) for label in labels))
