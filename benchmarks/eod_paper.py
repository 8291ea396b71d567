"""The voltage-curve network by the paper's protocol: curves from ProgPy itself, and measured ones from 400 s."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import cast

import numpy as np

from bms_hil.experiments.aged_discharges import SAMPLE_S, SHORTEST_S, random_trials, simulate_with_progpy
from bms_runtime import Cell, InputError, LoadPlan, load_cell, predict_discharge
from bms_runtime.eod.dynaformer_inputs import CONTEXT_S, CUTOFF_V, NOMINAL_AH, end_s, resampled
from bms_runtime.inference.bundle import SHIPPED
from bms_runtime.loading import load_bundle
from bms_runtime.util.arrays import Array, first_crossing
from bms_training.curve_scoring import Curve, dropout_band_v, embeddings, holds_end, in_torch, relative_temporal_error
from bms_training.data.corpus import Run, discharge_logs
from bms_training.data.curves import full_discharges
from bms_training.data.splits import Role
from bms_training.models.eod.curve_base import CurveNetwork
from bms_training.pictures.curve import components, curve_network
from bms_training.recipes.curve import PRETRAINED
from bms_training.runs import RunFolder
from common import errors_percent, inside, print_table

_TRANSITIONS = np.r_[np.zeros(24, int), np.repeat(np.arange(1, 12), 11)]
_GROUPS = {"0": (0, 0), **{f"{low}-{low + 1}": (low, low + 1) for low in range(0, 12, 2)}, "all": (0, 11)}
_LONGEST_S = 16_000.0
Predictor = Callable[[dict[str, Array]], Array]


class Truth:
    """A discharge from ProgPy."""

    def __init__(self, load_a: Array, voltage_v: Array, ageing: tuple[float, float]) -> None:
        self.time_s, self.load_a, self.voltage_v = SAMPLE_S * np.arange(1, len(load_a) + 1), load_a, voltage_v
        self.ageing, self.transitions = ageing, np.count_nonzero(np.diff(load_a))

    def curve(self, step_s: float) -> Curve:
        true_s = first_crossing(self.time_s, self.voltage_v, CUTOFF_V) or self.time_s[-1]
        voltage_v, load_a = resampled(self.time_s, self.voltage_v, self.load_a, step_s, int(true_s / step_s) + 2)
        return Curve(voltage_v, load_a, step_s, true_s)


def _truths(outside: bool, role: Role) -> list[Truth]:
    trials = random_trials(np.random.default_rng([7, outside, role == "test"]), _TRANSITIONS, outside)
    ageing = zip(trials.mobile_charge_a_s / 3600, trials.resistance_ohm, strict=True)
    truths = [Truth(*simulate_with_progpy(trials, row, CUTOFF_V), age) for row, age in enumerate(ageing)]
    return [truth for truth in truths if truth.time_s[-1] > SHORTEST_S]


def _torch_model(run: Path) -> tuple[CurveNetwork, str]:
    model, card = RunFolder(run).network()
    seconds = card.validation_errors.get("cpu_seconds_of_last_sitting")
    if run == PRETRAINED:
        return cast(CurveNetwork, model), "before fine-tuning"
    return cast(CurveNetwork, model), f"`{run.name}`" + (f", trained for {seconds:.0f} s" if seconds else "")


def print_simulated(runs: list[Path], role: Role) -> None:
    shipped, (base, _) = load_bundle(SHIPPED / "curve").networks["curve"], _torch_model(PRETRAINED)
    sets = {"inside": _truths(False, role), "outside": _truths(True, role)}
    methods: list[tuple[str, Predictor, CurveNetwork]] = [("shipped", shipped.quantiles, base)]
    methods += [(name, in_torch(model), model) for model, name in map(_torch_model, [PRETRAINED, *runs])]

    def rte_row(name: str, predict: Predictor, model: CurveNetwork, where: str) -> list[object]:
        truths = [truth for truth in sets[where] if model.most_transitions or not truth.transitions]
        errors = np.array([relative_temporal_error(truth.curve(model.step_s), predict) for truth in truths])
        steps = np.array([truth.transitions for truth in truths])
        groups = [errors[(low <= steps) & (steps <= high)] for low, high in _GROUPS.values()]
        return [
            name,
            where,
            *(errors_percent(g) if model.most_transitions or not at else "" for at, g in enumerate(groups)),
        ]

    steps = {where: np.array([truth.transitions for truth in truths]) for where, truths in sets.items()}
    counts = [["curves", w, *(((a <= s) & (s <= b)).sum() for a, b in _GROUPS.values())] for w, s in steps.items()]
    print("\nRTE in per cent, median / 95th percentile, by the number of steps in the load\n")
    print_table(["Network", "Ageing", *_GROUPS], [*counts, *(rte_row(*one, w) for one in methods for w in sets)])

    curves, ageing = [t.curve(base.step_s) for t in sets["inside"]], np.array([t.ageing for t in sets["inside"]])
    inputs, started_s = [curve.inputs(round(1.5 * len(curve.load_a))) for curve in curves], time.process_time()
    outputs = [shipped.outputs(one) for one in inputs]
    each_ms = 1000 * (time.process_time() - started_s) / len(curves)
    rmse_v = [
        np.sqrt(np.mean((v[: len(c.load_a) - 2, 1] - c.voltage_v[:-2]) ** 2))
        for c, (v, _) in zip(curves, outputs, strict=True)
    ]
    bands = {
        "shipped quantiles": [voltage_v for voltage_v, _ in outputs],
        "quantiles before fine-tuning": list(map(in_torch(base), inputs)),
        "Monte Carlo dropout before fine-tuning, 3 sigma": [dropout_band_v(base, one) for one in inputs],
    }
    first = components(embeddings(base, np.array([one["context"] for one in inputs])))
    read = np.array([age for _, age in outputs])
    rows: list[list[object]] = [["Median RMSE of the voltage", f"{1000 * np.median(rmse_v):.1f} mV"]]
    rows += [
        [f"End in band: {name}", f"{np.mean(list(map(holds_end, curves, band))):.0%}"] for name, band in bands.items()
    ]
    for name, own, true in zip(("capacity", "resistance"), read.T, ageing.T, strict=True):
        each = ", ".join(f"{abs(np.corrcoef(component, true)[0, 1]):.2f}" for component in first.T)
        rows += [[f"Correlation of the {name} that is read", f"{np.corrcoef(own, true)[0, 1]:.3f}"]]
        rows += [[f"Correlation of the first three components with {name}", each]]
    print("\nInside the ageing range\n")
    print_table(["Figure", "Value"], [*rows, ["Time per curve", f"{each_ms:.1f} ms"]])


def _from_400_s(run: Run, models: list[CurveNetwork], generic: Cell) -> list[float]:
    """Over the true end: the shipped band's three ends, the live pipeline's end, and each model's band."""
    true_s = first_crossing(run.time_s, run.voltage_v, CUTOFF_V) or run.time_s[-1]
    opening = run.take(run.time_s <= CONTEXT_S)
    plan = LoadPlan([0], current_a=[float(np.median(opening.current_a))])
    try:
        tuned, live = (predict_discharge(opening.samples(), plan, cell) for cell in (None, generic))
        ends_s = list(np.array([tuned.eod_lo_s, tuned.eod_s, tuned.eod_hi_s, live.eod_s], dtype=float) + tuned.now_s)
    except InputError:  # A refusal counts as the worst error.
        ends_s = [np.nan] * 4
    for model in models:
        step_s = model.step_s
        seen = resampled(opening.time_s, opening.voltage_v, -opening.current_a, step_s, round(CONTEXT_S / step_s))
        band_v = in_torch(model)(Curve(*seen, step_s, true_s).inputs(round(_LONGEST_S / step_s)))
        ends_s += [end_s(row_v, step_s, CUTOFF_V) or np.nan for row_v in band_v.T]
    return [one_s / true_s for one_s in ends_s]


def print_measured(data: Path, role: Role, only: list[str] | None, others: list[Path]) -> None:
    models = [curve_network(run) for run in (PRETRAINED, *others)]
    generic = load_cell(chemistry="lco", capacity_ah=NOMINAL_AH, cutoff_v=CUTOFF_V)
    found = {}
    for entry, log in discharge_logs(data, role):
        if (not only or entry.cell in only) and (runs := list(full_discharges(log, entry.nominal_capacity_ah))):
            found[entry.cell] = [_from_400_s(run, models, generic) for run in runs[:: 1 + len(runs) // 81]]
    if pooled := [row for name, rows in found.items() if name.startswith("B0") for row in rows]:
        found["All NASA B cells"] = pooled

    def row(name: str) -> list[object]:
        low, value, high, live, *bands = np.array(found[name]).T
        shipped = [errors_percent(value - 1), inside(np.ones(1), low, high)]
        untuned = [errors_percent(bands[1] - 1), inside(np.ones(1), bands[0], bands[2])]
        return [name, len(value), *shipped, *untuned, *(errors_percent(end - 1) for end in (*bands[4::3], live))]

    print(f"\nFrom the first 400 s alone, to {CUTOFF_V:g} V: error in per cent, median / 95th percentile\n")
    header = ["Cell", "Discharges", "Shipped", "In band", "No fine-tuning", "In band"]
    print_table([*header, *(f"`{run.name}`" for run in others), "Live pipeline"], map(row, found))
