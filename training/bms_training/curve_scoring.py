"""Measures of a voltage-curve network: the paper's relative temporal error, its bands and its reading of age."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from bms_runtime.eod.dynaformer_inputs import CONTEXT_S, CUTOFF_V, curve_inputs, end_s
from bms_runtime.util.arrays import QUANTILES, Array
from bms_training.data.examples import Examples, size, take
from bms_training.models.eod.curve_base import CurveNetwork

_SHORTEST, _LONGEST = 0.7, 1.3
_STRIDE = 0.05
_BATCH = 32


class Curve(NamedTuple):
    """On a network's clock, with the load up to the true end only."""

    voltage_v: Array
    load_a: Array
    step_s: float
    end_s: float

    @staticmethod
    def of(examples: Examples, row: int, step_s: float) -> "Curve | None":
        voltage_v = examples["target"][row]
        true_s = end_s(voltage_v, step_s, CUTOFF_V)
        if true_s is None or true_s <= 1.25 * CONTEXT_S:
            return None
        return Curve(voltage_v, examples["load"][row, : int(true_s / step_s) + 1], step_s, true_s)

    def inputs(self, length: int) -> dict[str, Array]:
        """With the load cut short, or drawn out by its last value."""
        points = round(CONTEXT_S / self.step_s)
        at = np.minimum(np.arange(max(length, points)), len(self.load_a) - 1)
        return curve_inputs(self.voltage_v[:points], self.load_a[at])


def relative_temporal_error(curve: Curve, voltages_v: Callable[[dict[str, Array]], Array]) -> float:
    """Algorithm 1 of the paper: the worst error in the end, over loads of 70 to 130 % of the true length.

    Each length is a prediction of its own, of which the last voltage counts. Lengths are tried every 5 % and
    before each fall of the load, where the voltage is lowest, and the first at the cut-off is found by bisection.
    """
    whole = curve.end_s / curve.step_s

    def ended(length: int) -> bool:
        return bool(voltages_v(curve.inputs(length))[length - 1, 1] < CUTOFF_V)

    grid = np.rint(whole * np.arange(_SHORTEST, _LONGEST + _STRIDE / 2, _STRIDE)).astype(int)
    falls = 1 + np.flatnonzero(np.diff(curve.load_a) < -0.05)
    lengths = np.unique(np.r_[grid, falls[falls > grid[0]], len(curve.load_a) - 1, len(curve.load_a)])

    def first_ended(tried: Array) -> int | None:
        for at, length in enumerate(tried.tolist()):
            if ended(length):
                before = int(tried[max(at - 1, 0)])
                while length - before > 1:
                    middle = (before + length) // 2
                    before, length = (before, middle) if ended(middle) else (middle, length)
                return length
        return None

    early, late = first_ended(lengths[lengths < whole]), first_ended(lengths[lengths >= whole])
    return max(0.0 if early is None else 1 - early / whole, _LONGEST - 1 if late is None else late / whole - 1)


def in_torch(model: CurveNetwork) -> Callable[[dict[str, Array]], Array]:
    @torch.no_grad()
    def voltages_v(inputs: dict[str, Array]) -> Array:
        return model.predict({name: torch.from_numpy(values[None]) for name, values in inputs.items()})[0][0].numpy()

    return voltages_v


def curves_of(examples: Examples, step_s: float) -> list[Curve]:
    return [curve for row in range(size(examples)) if (curve := Curve.of(examples, row, step_s))]


def dropout_band_v(model: CurveNetwork, inputs: dict[str, Array], passes: int = 30) -> Array:
    """The paper's Monte Carlo dropout: the mean of many passes with dropout on, and three deviations each way."""
    torch.manual_seed(0)
    predict = in_torch(model.train())
    draws_v = np.array([predict(inputs)[:, 1] for _ in range(passes)])
    model.eval()
    return draws_v.mean(axis=0)[:, None] + 3 * draws_v.std(axis=0)[:, None] * np.array([-1, 0, 1])


def holds_end(curve: Curve, band_v: Array) -> bool:
    low_s, high_s = (end_s(band_v[:, side], curve.step_s, CUTOFF_V) or np.inf for side in (0, 2))
    return low_s <= curve.end_s <= high_s


def calibrate_end(model: CurveNetwork, kinds: list[list[Curve]]) -> None:
    """Scale each half of the band until no kind has more than 10 % of its curves end beyond it."""
    predict = in_torch(model.eval())

    def needed(curve: Curve) -> list[float]:
        low_v, median_v, high_v = predict(curve.inputs(len(curve.load_a)))[len(curve.load_a) - 1]
        error_v = curve.voltage_v[len(curve.load_a) - 1] - median_v
        return [-error_v / max(median_v - low_v, 1e-6), error_v / max(high_v - median_v, 1e-6)]

    if scales := [np.quantile(list(map(needed, curves)), QUANTILES[2], axis=0) for curves in kinds if curves]:
        model.head.band_scale *= torch.tensor(np.max(scales, axis=0).clip(0.5), dtype=torch.float32)


@torch.no_grad()
def embeddings(model: CurveNetwork, contexts: Array) -> Array:
    parts = torch.from_numpy(contexts).split(_BATCH)
    return torch.cat([model.eval().encode(part).mean(1) for part in parts]).numpy().astype(float)


def fit_probe(model: CurveNetwork, simulated: Examples) -> None:
    """A linear reading of the finished encoder."""
    some = take(simulated, slice(3000))
    encoded = embeddings(model, model.inputs(some)["context"])
    design = np.c_[encoded, np.ones(len(encoded))]
    ridge = 1e-5 * len(design) * np.eye(design.shape[1])
    weights = torch.from_numpy(np.linalg.solve(design.T @ design + ridge, design.T @ some["ageing"]))
    model.probe.weight.copy_(weights[:-1].T)
    model.probe.bias.copy_(weights[-1])
