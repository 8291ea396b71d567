"""What the live network's transformer earns where no earlier discharge helps, beside the same pipeline without it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_runtime import Cell, Estimator, LoadPlan, load_cell
from bms_runtime.eod.network import forecast_end
from bms_runtime.eod.simulate import simulate
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.loading import SHIPPED_EOD, load_bundle
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run, discharge_logs
from bms_training.data.discharges import POWER_CONTROLLED, TrueDischarge, continued_plan, find_discharges, whole_drive
from bms_training.data.splits import Role
from common import print_table
from eod_live import cell_of, drive_cases
from eod_service import LEFT_OUT, left_out_drives

_SHARES = (0.2, 0.35, 0.5, 0.65, 0.8)  # Of a discharge, at which it is forecast.
_FIRSTS_PER_CELL = 8
_BEFORE_S = 120.0
Case = tuple[str, Cell, Run, TrueDischarge, bool]  # The last is whether its plan is a power.


class _Blinded(OnnxNetwork):
    """With its context and load tokens set to zero."""

    def __init__(self, network: OnnxNetwork) -> None:
        self._network = network
        self.card = network.card

    def outputs(self, inputs: dict[str, Array]) -> list[Array]:
        return self._network.outputs(inputs | {name: np.zeros_like(inputs[name]) for name in ("context", "load")})


def _cases(data: Path, role: Role) -> Iterator[Case]:
    for entry, log in discharge_logs(data, role):
        cell = cell_of(entry)
        found = find_discharges(log, entry.nominal_capacity_ah, cell.profile.cutoff_v)
        found = [one for one in found if one.end_s - one.start_s > 500]
        for one in found[:: 1 + len(found) // _FIRSTS_PER_CELL]:
            run = log.take((log.time_s > one.start_s - _BEFORE_S) & (np.arange(len(log.time_s)) <= one.last + 1))
            for truth in find_discharges(run, entry.nominal_capacity_ah, cell.profile.cutoff_v)[-1:]:
                yield "First discharges", cell, run, truth, False
    for _, cell, run, truth, as_power in drive_cases(data, role):
        yield "Changing loads", cell, run, truth, as_power
    for name in LEFT_OUT if role == "test" else ():
        for run, capacity_ah, cutoff_v in left_out_drives(data, name):
            cell = load_cell(chemistry=LEFT_OUT[name][1], capacity_ah=capacity_ah, cutoff_v=cutoff_v)
            yield "New cell types", cell, run, whole_drive(run, capacity_ah), name in POWER_CONTROLLED


def _errors(case: Case, networks: list[OnnxNetwork]) -> Iterator[tuple[str, Array]]:
    """Each network's and then the learned circuit's, all forecast afresh from one estimator's state."""
    label, cell, run, truth, as_power = case
    length_s = truth.end_s - truth.start_s
    plans: dict[str, LoadPlan | None] = {"no plan": None}
    if label != "First discharges":
        plans["with the plan"] = continued_plan(run, [truth], as_power)
    due_s = [truth.start_s + share * length_s for share in reversed(_SHARES)]
    estimator = Estimator(cell)
    for sample in run.samples():
        estimator.step(sample)
        if not due_s or sample.time_s < due_s[-1] or sample.current_a >= 0 or estimator.measurement is None:
            continue
        due_s.pop()
        start = estimator.pipeline.forecast_state(estimator.cell.profile)
        for how, plan in plans.items():
            if simulation := simulate(start, plan):
                cells = (replace(estimator.cell, networks={"eod": network}) for network in networks)
                charges = [*(forecast_end(one, simulation).charge[1] for one in cells), simulation.end_charge]
                left_s = simulation.load.time_at_s(np.array(charges))
                yield f"{label}|{how}", np.abs(left_s - (truth.end_s - sample.time_s)) / length_s


def print_parts(data: Path, role: Role, bundles: list[Path]) -> None:
    shipped = load_bundle(SHIPPED_EOD).networks["eod"]
    networks = [shipped, _Blinded(shipped), *(load_bundle(bundle).networks["eod"] for bundle in bundles)]
    found = defaultdict(list)
    for case in _cases(data, role):
        for label, errors in _errors(case, networks):
            found[label].append(np.minimum(errors, 1.0))
            found["**all**|"].append(np.minimum(errors, 1.0))

    def row(label: str) -> list[object]:
        figures = (f"{100 * np.median(one):.2f} / {100 * one.mean():.1f}" for one in np.array(found[label]).T)
        return [*label.split("|"), len(found[label]), *figures]

    print("\nWith no precedent: error in per cent of the discharge's length, median / mean\n")
    names = ["Network", "Its tokens zeroed", *(f"`{bundle.name}`" for bundle in bundles), "Learned circuit"]
    print_table(["Case", "Load", "Forecasts", *names], map(row, sorted(found, key=lambda label: "*" in label)))
