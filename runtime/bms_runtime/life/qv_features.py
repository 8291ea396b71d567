"""What the life networks read from a cell's early Q(V) curves."""

from itertools import pairwise

import numpy as np

from bms_runtime.soh.history import EARLY_CYCLES, MIN_MEASUREMENTS, QV_POINTS, Curves, History
from bms_runtime.util.arrays import Array

MIN_CURVES = 4
CURVE_FEATURES = 17
DRIFT_FEATURES = 14  # The last of them. The others say only which curves there are.
EARLY_FEATURES = 22
_BANDS = 12
_SHAPE_BANDS = [0, 5, 7, 8, 9]


def early_curves(history: History) -> Curves | None:
    curves = history.curves
    if curves is None or len(curves.cycle) < MIN_CURVES:
        return None
    return curves.take(slice(max(int(np.sum(curves.cycle < curves.cycle[0] + EARLY_CYCLES)), MIN_CURVES)))


def _trend(cycle: Array, values: Array) -> tuple[Array, float]:
    """Each column's change per 100 cycles, with odd rows given less weight; and the scatter about it."""
    weight = np.ones(len(cycle))
    for _ in range(3):
        share = weight / weight.sum()
        offset = cycle - share @ cycle
        centred = values - share @ values
        slope = (share * offset) @ centred / (share @ offset**2)
        misfit = np.sqrt(np.mean((centred - np.outer(offset, slope)) ** 2, axis=1))
        scatter = float(np.sort(misfit)[len(misfit) // 2]) + 1e-9
        weight = 1 / (1 + (misfit / (1.5 * scatter)) ** 2)
    return 100 * slope, scatter


def drift_of(curves: Curves) -> tuple[Array, float]:
    """Severson's early sign of a short life. A fit over many cycles is far steadier than the difference of two."""
    later = curves.take(slice(len(curves.cycle) // 4, None))
    return _trend(later.cycle, later.charge)


def _bands(curve: Array) -> Array:
    return curve.reshape(_BANDS, -1).mean(axis=1)


def curve_summary(curves: Curves | None) -> Array:
    if curves is None:
        return np.zeros(CURVE_FEATURES)
    drift, scatter = drift_of(curves)
    span = np.log((curves.cycle[-1] - curves.cycle[0]) / EARLY_CYCLES)
    sizes = np.log(drift.std() + 3e-4) + 4.5, np.log(scatter + 1e-4) / 2 + 3.2
    return np.r_[curves.discharging, not curves.discharging, span, sizes, np.arcsinh(_bands(drift) / 0.004) / 2]


def curve_matrix(curves: Curves | None, rows: int) -> Array:
    """The first curve, then how far the later ones have moved from it. Each row stands for a run of cycles."""
    if curves is None:
        return np.zeros((rows, QV_POINTS))
    count = len(curves.cycle)
    starts = np.arange(rows + 1) * count // rows
    runs = [curves.charge[start : max(end, start + 1)] for start, end in pairwise(starts)]
    matrix = np.stack([np.sort(run, axis=0)[len(run) // 2] for run in runs])
    matrix[1:] = np.arcsinh((matrix[1:] - matrix[0]) / 0.01) / 2
    return matrix


def early_signs(history: History, lfp: bool) -> Array:
    """What the linear model of life reads; zeros where it does not apply.

    That it applies, the log of the cycles seen and that the charge rate is known; then the features proper.
    """
    curves = early_curves(history)
    if not lfp or curves is None or not curves.discharging or curves.cycle[0] > EARLY_CYCLES / 5:
        return np.zeros(EARLY_FEATURES + 1)
    early = history.take(history.cycle <= curves.cycle[-1])
    if len(early.cycle) < MIN_MEASUREMENTS:
        return np.zeros(EARLY_FEATURES + 1)
    drift = drift_of(curves)[0]
    c_rate = early.recent("charge_c_rate")
    later = early.take(slice(len(early.cycle) // 2, None))
    first = np.median(early.soh[:3])
    slope = _trend(later.cycle, later.soh[:, None])[0][0]
    return np.r_[
        1.0,
        np.log(curves.cycle[-1]),
        np.isfinite(c_rate),
        np.nan_to_num(np.log(c_rate)),
        np.log(drift.std() + 1e-5),
        [10 * (first - 1), 100 * (early.smooth.max() - first), np.arcsinh(slope / 0.002)],
        np.arcsinh(_bands(drift)[:10] / 0.004),
        10 * _bands(np.median(curves.charge, axis=0))[_SHAPE_BANDS],
    ]
