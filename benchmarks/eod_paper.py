"""The voltage-curve network by the paper's protocol: curves from ProgPy itself, and measured ones from 400 s."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import cast

import numpy as np

from bms_hil.experiments.aged_discharges import SAMPLE_S, SHORTEST_S, random_trials, simulate_with_progpy
from bms_runtime import InputError, LoadPlan, load_cell, predict_discharge
from bms_runtime.eod.dynaformer_inputs import CUTOFF_V, NOMINAL_AH, end_s, resampled
from bms_runtime.inference.bundle import SHIPPED
from bms_runtime.loading import load_bundle
from bms_runtime.util.arrays import Array, first_crossing
from bms_training.curve_scoring import Curve, dropout_band_v, embeddings, holds_end, in_torch, relative_temporal_error
from bms_training.data.corpus import discharge_logs
from bms_training.data.curves import full_discharges
from bms_training.data.splits import Role
from bms_training.models.eod.curve_base import CurveNetwork
from bms_training.recipes.curve import PRETRAINED
from bms_training.runs import RunFolder
from common import errors_percent, inside, print_table

_TRANSITIONS = np.r_[np.zeros(24, int), np.repeat(np.arange(1, 12), 11)]
_GROUPS = {"0": (0, 0), **{f"{low}-{low + 1}": (low, low + 1) for low in range(0, 12, 2)}, "all": (0, 11)}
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
    seconds = card.test_errors.get("cpu_seconds_of_last_sitting")
    return cast(CurveNetwork, model), f"`{card.architecture}`" + (f", trained for {seconds:.0f} s" if seconds else "")


def print_simulated(runs: list[Path], role: Role, plot: Path | None) -> None:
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
    components = _components(embeddings(base, np.array([one["context"] for one in inputs])))
    read = np.array([age for _, age in outputs])
    rows: list[list[object]] = [["Median RMSE of the voltage", f"{1000 * np.median(rmse_v):.1f} mV"]]
    rows += [
        [f"End in band: {name}", f"{np.mean(list(map(holds_end, curves, band))):.0%}"] for name, band in bands.items()
    ]
    for name, own, true in zip(("capacity", "resistance"), read.T, ageing.T, strict=True):
        each = ", ".join(f"{abs(np.corrcoef(component, true)[0, 1]):.2f}" for component in components.T)
        rows += [[f"Correlation of the {name} that is read", f"{np.corrcoef(own, true)[0, 1]:.3f}"]]
        rows += [[f"Correlation of the first three components with {name}", each]]
    print("\nInside the ageing range\n")
    print_table(["Figure", "Value"], [*rows, ["Time per curve", f"{each_ms:.1f} ms"]])
    if plot:
        _plot(components, ageing, read, plot)


def _components(encoded: Array) -> Array:
    centred = encoded - encoded.mean(axis=0)
    return centred @ np.linalg.svd(centred, full_matrices=False)[2][:3].T


def _plot(components: Array, ageing: Array, read: Array, path: Path) -> None:
    from matplotlib import rcdefaults
    from matplotlib.figure import Figure

    rcdefaults()  # Importing ProgPy enlarges every font.
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    names = ("Mobile charge / Ah", "Resistance / ohm")
    for (above, below), name, true, own in zip(np.array(figure.subplots(2, 2)).T, names, ageing.T, read.T, strict=True):
        figure.colorbar(above.scatter(*components[:, :2].T, c=true, s=14), label=name)
        above.set(xlabel="First principal component", ylabel="Second principal component")
        below.plot(true, own, ".", markersize=4)
        below.axline((true[0], true[0]), slope=1, color="0.6", linewidth=0.8)
        below.set(xlabel=f"True: {name}", ylabel="Read from the encoder")
    figure.savefig(path, dpi=80)


def print_measured(data: Path, role: Role, only: list[str] | None) -> None:
    base, rows = _torch_model(PRETRAINED)[0], []
    for entry, log in discharge_logs(data, role):
        if only and entry.cell not in only:
            continue
        runs, results = list(full_discharges(log, entry.nominal_capacity_ah)), []
        generic = load_cell(chemistry="lco", capacity_ah=NOMINAL_AH, cutoff_v=CUTOFF_V)
        for run in runs[:: 1 + len(runs) // 81]:
            true_s = first_crossing(run.time_s, run.voltage_v, CUTOFF_V) or run.time_s[-1]
            opening = run.take(run.time_s <= 400)
            plan = LoadPlan([0], current_a=[float(np.median(opening.current_a))])
            curve = Curve(*resampled(opening.time_s, opening.voltage_v, -opening.current_a, 8, 50), 8, true_s)
            untuned_s = end_s(in_torch(base)(curve.inputs(2000))[:, 1], 8, CUTOFF_V)
            try:
                tuned, live = (predict_discharge(opening.samples(), plan, cell) for cell in (None, generic))
            except InputError:  # A refusal counts as the worst error.
                results.append([np.nan] * 5)
                continue
            ends_s = np.array([tuned.eod_lo_s, tuned.eod_s, tuned.eod_hi_s, live.eod_s], dtype=float) + tuned.now_s
            results.append([*ends_s / true_s, (untuned_s or np.nan) / true_s])
        if results:
            low, value, high, alone, untuned = np.array(results).T
            scores = [errors_percent(ratio - 1) for ratio in (value, untuned, alone)]
            rows.append([entry.cell, len(results), scores[0], inside(np.ones(1), low, high), *scores[1:]])
    print(f"\nFrom the first 400 s alone, to {CUTOFF_V:g} V: error in per cent, median / 95th percentile\n")
    print_table(["Cell", "Discharges", "Shipped", "In band", "Before fine-tuning", "Live network"], rows)
