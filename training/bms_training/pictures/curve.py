"""What the voltage-curve network knows of a cell's age, and how sure it is by Monte Carlo dropout."""

from pathlib import Path
from typing import cast

import numpy as np
import torch

from bms_bridge import InputError
from bms_runtime.commands.plots import new_figure
from bms_runtime.eod.dynaformer_inputs import CONTEXT_S, CUTOFF_V, end_s, resampled
from bms_runtime.util.arrays import Array, first_crossing
from bms_training.curve_scoring import Curve, curves_of, dropout_band_v, embeddings, in_torch
from bms_training.data.corpus import Run
from bms_training.data.curves import simulated_curves
from bms_training.models.eod.curve_base import CurveNetwork
from bms_training.runs import RunFolder

_CELLS = 200
_AGEING = ("Mobile charge / Ah", "Resistance / ohm")


def curve_network(run: Path) -> CurveNetwork:
    model, card = RunFolder(run).network()
    if card.quantity != "curve":
        raise InputError(f"{run} holds the {card.quantity} network. Give a run of bms-train curve.")
    return cast(CurveNetwork, model)


def components(encoded: Array) -> Array:
    """The first three principal ones."""
    centred = encoded - encoded.mean(axis=0)
    return centred @ np.linalg.svd(centred, full_matrices=False)[2][:3].T


def plot_ageing(model: CurveNetwork, seed: int, path: Path) -> dict[str, float]:
    """Of new simulated cells. Return how well each ageing parameter is read, as a correlation."""
    cells = simulated_curves(_CELLS, model.step_s, model.most_transitions, np.random.default_rng([seed, 4]))
    encoded = embeddings(model, model.inputs(cells)["context"])
    read = model.probe(torch.from_numpy(encoded).float()).numpy()
    first_two = components(encoded)[:, :2].T
    figure = new_figure(7.5)
    columns = np.array(figure.subplots(2, 2)).T
    found = {}
    for (above, below), name, true, own in zip(columns, _AGEING, cells["ageing"].T, read.T, strict=True):
        figure.colorbar(above.scatter(*first_two, c=true, s=14), label=name)
        above.set(xlabel="First principal component", ylabel="Second principal component")
        below.plot(true, own, ".", markersize=4)
        below.axline((true[0], true[0]), slope=1, color="0.6", linewidth=0.8)
        below.set(xlabel=f"True: {name}", ylabel="Read from the encoder")
        found[name] = float(np.corrcoef(true, own)[0, 1])
    figure.savefig(path, dpi=80)
    return found


def some_curve(model: CurveNetwork, measured: Run | None, seed: int) -> Curve:
    """The measured discharge, or else a simulated one."""
    if measured is None:
        cells = simulated_curves(8, model.step_s, model.most_transitions, np.random.default_rng([seed, 5]))
        return curves_of(cells, model.step_s)[0]
    true_s = first_crossing(measured.time_s, measured.voltage_v, CUTOFF_V) or float(measured.time_s[-1])
    count = int(true_s / model.step_s) + 1
    voltage_v, load_a = resampled(measured.time_s, measured.voltage_v, -measured.current_a, model.step_s, count)
    return Curve(voltage_v, load_a, model.step_s, true_s)


def plot_dropout(model: CurveNetwork, curve: Curve, passes: int, path: Path) -> dict[str, list[float | None]]:
    """Return the end's band in seconds, by each method."""
    inputs = curve.inputs(round(1.5 * len(curve.load_a)))
    bands = {
        "Monte Carlo dropout, 3 sigma": dropout_band_v(model, inputs, passes),
        "Learned quantiles, 10-90 %": in_torch(model)(inputs),
    }
    figure = new_figure(5.5)
    axes = figure.subplots()
    seen = round(CONTEXT_S / curve.step_s)
    for name, band_v in bands.items():
        minutes = curve.step_s / 60 * np.arange(seen + 1, len(band_v) + 1)
        axes.plot(minutes, band_v[seen:, 1], linewidth=1)
        axes.fill_between(minutes, band_v[seen:, 0], band_v[seen:, 2], alpha=0.3, linewidth=0, label=name)
    true_v = curve.voltage_v[: len(curve.load_a)]
    axes.plot(curve.step_s / 60 * np.arange(1, len(true_v) + 1), true_v, "k", linewidth=1, label="Truth")
    axes.axhline(CUTOFF_V, color="tab:red", linestyle="--", linewidth=1, label="Cut-off")
    axes.set(xlabel="Time / min", ylabel="Voltage / V", ylim=(CUTOFF_V - 0.2, None))
    axes.legend()
    figure.savefig(path)
    return {name: [end_s(row_v, curve.step_s, CUTOFF_V) for row_v in band_v.T] for name, band_v in bands.items()}
