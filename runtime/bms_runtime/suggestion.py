"""A first guess at a pack's chemistry, series count and capacity, from the start of its log.

Each chemistry's usual OCV curve is laid over the log's widest stretches, for every series count and capacity.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bms_bridge.batch import Batch
from bms_bridge.sampler import CELL_MAX, CELL_MIN, layout_of
from bms_runtime.cell.chemistry import CHEMISTRIES
from bms_runtime.cell.curve_priors import KNOTS, curve_prior
from bms_runtime.util.arrays import Array

# NCA, LCO and LMO cannot be told from NMC this way. Each has the range of the highest voltage that a cell's log shows.
_TOP_V = {"nmc": (3.75, 4.32), "lfp": (3.25, 3.68), "lead-acid": (2.0, 2.5)}
_HIGHEST_PACK_V = 1600.0
_MOST_ROWS = 300_000
_LONGEST_STEP_S = 600.0
_STRETCHES = 10
_POINTS = 40
_MOST_SPANS = 4  # Of charge moved in one stretch, so that a long test does not blur its points.
_LOWEST_SOCS = np.linspace(-0.02, 1.1, 113)
_SAG_RATIOS = np.array([0.4, 0.7, 1.0, 1.5, 2.3, 3.5])  # Over the chemistry's usual sag under load.
_SIZES = np.geomspace(1.0, 12.0, 32)  # The capacity over the widest stretch.
_MODEL_ERROR = 0.003  # Of the voltage. A closer fit than this is luck.
_OFF_FULL_WEIGHT = 0.06  # Most logs reach full, which settles a long string's count.
_SIZE_WEIGHT = 0.005  # And most use much of the capacity. Else any curve would fit a small enough piece of itself.
_RIVAL_MISFIT = 1.5
_LEAST_CLEAR_MISFIT = 1.1  # Of a pack twice as large, for the capacity to count as shown.
_LEAD_ACID_SERIES = (3, 6, 12, 18, 24)
_WORST_MISFIT = 0.04
_LEAST_SOC_SPAN = 0.15


@dataclass(frozen=True)
class Suggestion:
    """`capacity_ah` is what the whole pack holds now, or None where the log does not show it."""

    chemistry: str
    series: int
    capacity_ah: float | None
    reasons: list[str]


class _Rows(NamedTuple):
    time_s: Array
    voltage_v: Array
    current_a: Array
    bms_soc: Array
    cell_v: Array


class _Fit(NamedTuple):
    misfit: float
    chemistry: str
    series: int
    size: float | None


@np.errstate(all="ignore")
def suggest_cell(batches: Iterable[Batch]) -> Suggestion | None:
    """None if no chemistry fits, or if no charge moves."""
    rows = _rows(batches)
    points = _stretches(rows)
    if points is None:
        return None
    counts = rows.voltage_v / rows.cell_v
    counts = counts[np.isfinite(counts) & (counts > 0.5)]
    counted = round(float(np.median(counts))) if len(counts) else None
    top_v = float(np.quantile(rows.voltage_v, 0.995))
    widest_ah = float(points[0].max())
    by_bms_ah = _by_bms_ah(points)
    sizes = np.array([by_bms_ah / widest_ah]) if by_bms_ah else _SIZES
    fits = sorted(filter(None, (_fit(name, points, top_v, counted, sizes) for name in _TOP_V)))
    if not fits or not fits[0].misfit < _WORST_MISFIT:
        return None
    best = fits[0]
    reasons = [f"The voltage is most like that of {best.chemistry}{' or another oxide' * (best.chemistry == 'nmc')}."]
    reasons += [
        f"{one.series} in series of {one.chemistry} would fit about as well."
        for one in fits[1:]
        if one.misfit < _RIVAL_MISFIT * best.misfit
    ]
    if counted:
        reasons.append("The series count is the pack's voltage over its cells'.")
    elif best.series > 1:
        reasons.append("The series count is from the voltage alone, and may be off by one in twenty.")
    capacity_ah = by_bms_ah or (best.size and best.size * widest_ah)
    reason = f"The log does not show the capacity, but it is over {widest_ah:.3g} Ah."
    if by_bms_ah:
        reason = "The capacity is the charge counted against the BMS's own SoC."
    elif capacity_ah:
        reason = "The capacity is from how the voltage moves with the charge, and may be off by half."
    return Suggestion(best.chemistry, best.series, capacity_ah and float(f"{capacity_ah:.2g}"), [*reasons, reason])


def _rows(batches: Iterable[Batch]) -> _Rows:
    parts = [np.zeros((len(_Rows._fields), 0))]
    for batch in batches:
        unknown = np.full(len(batch.time_s), np.nan)
        cells = [name for name in layout_of(tuple(batch.signals))[0] if name] or [CELL_MIN, CELL_MAX]
        cells_v = np.array([batch.signals.get(name, unknown) for name in cells])
        cell_v = np.nansum(cells_v, axis=0) / (cells_v > 0).sum(axis=0)
        parts.append(np.array([*batch[:3], unknown if batch.bms_soc is None else batch.bms_soc, cell_v]))
        if sum(part.shape[1] for part in parts) > _MOST_ROWS:
            break
    table = np.hstack(parts)
    if table.size:  # Codes for "not available" lie far from the other voltages.
        table = table[:, np.abs(np.log(table[1] / np.median(table[1]))) < 0.6]
    return _Rows(*table)


def _stretches(rows: _Rows) -> Array | None:
    """By stretch with no gap, and point: the charge above its lowest, the voltage, the current and the BMS's SoC."""
    steps_s = np.diff(rows.time_s, prepend=np.inf)
    breaks = (steps_s < 0) | (steps_s > _LONGEST_STEP_S)
    steps_ah = np.where(breaks, 0.0, rows.current_a * steps_s / 3600)
    table = np.array([np.cumsum(steps_ah), rows.voltage_v, rows.current_a, rows.bms_soc])
    stretches = [one for one in np.split(table, np.flatnonzero(breaks), axis=1) if one.size and np.ptp(one[0]) > 0]
    found = []
    for one in sorted(stretches, key=lambda one: -np.ptp(one[0]))[:_STRETCHES]:
        moved_ah = np.cumsum(np.abs(np.diff(one[0], prepend=one[0, 0])))
        edges = np.searchsorted(moved_ah, np.linspace(0, min(moved_ah[-1], _MOST_SPANS * np.ptp(one[0])), _POINTS + 1))
        edges = edges.clip(max=len(moved_ah) - 1)
        points = np.array([one[:, first : last + 1].mean(axis=1) for first, last in pairwise(edges)])
        found.append((points - [points[:, 0].min(), 0, 0, 0]).T)
    return np.stack(found, axis=1) if found and np.ptp(found[0][0]) > 0 else None


def _fit(chemistry: str, points: Array, top_v: float, counted: int | None, sizes: Array) -> _Fit | None:
    lowest_v, highest_v = _TOP_V[chemistry]
    if not 0 < top_v < _HIGHEST_PACK_V:
        return None
    series = np.arange(np.ceil(top_v / highest_v), max(top_v / lowest_v, 1 + 1e-9))
    series = np.array([counted]) if counted else series
    if chemistry == "lead-acid":
        series = np.intersect1d(series, _LEAD_ACID_SERIES)
    if not len(series):
        return None
    traits = CHEMISTRIES[chemistry]
    charge_ah, voltage_v, current_a, _ = points
    capacity_ah = sizes[:, None, None] * charge_ah.max()
    soc = (charge_ah / capacity_ah)[..., None] + _LOWEST_SOCS
    # Past either end the curve goes on steeply, so that no stretch is laid there.
    ocv_v = np.interp(soc, KNOTS, curve_prior(chemistry).mean_v) + 10 * (soc - soc.clip(0, traits.highest_soc))
    sag_v = sum(traits.dynamics[:2]) * _SAG_RATIOS[:, None, None, None] * current_a / capacity_ah
    # By series count and sag, size, stretch and point.
    rested_v = (voltage_v / series[:, None, None, None, None] - sag_v).reshape(-1, *sag_v.shape[1:])
    rested_v = rested_v.transpose(1, 2, 0, 3)
    squares = (rested_v**2).sum(-1)[..., None] - 2 * rested_v @ ocv_v + (ocv_v**2).sum(2)[:, :, None]
    weights = np.ptp(charge_ah, axis=1)
    variance = np.average(squares.min(axis=-1), axis=1, weights=weights) / _POINTS / np.mean(ocv_v.clip(1, 4.2)) ** 2
    off_full = _OFF_FULL_WEIGHT * (top_v / series / traits.full_v - 1) * (not counted)
    variance = variance.reshape(len(sizes), len(series), -1).min(axis=-1) + off_full**2 + _MODEL_ERROR**2
    misfit = np.sqrt(variance + (_SIZE_WEIGHT * np.log(sizes[:, None] / sizes[0])) ** 2)
    size, count = np.unravel_index(np.nan_to_num(misfit, nan=np.inf).argmin(), misfit.shape)
    twice = min(int(np.searchsorted(sizes, 2 * sizes[size])), len(sizes) - 1)
    shown = variance[twice].min() > _LEAST_CLEAR_MISFIT**2 * variance[size, count]
    return _Fit(float(misfit[size, count]), chemistry, int(series[count]), float(sizes[size]) if shown else None)


def _by_bms_ah(points: Array) -> float | None:
    charge_ah, _, _, bms_soc = points
    known = np.isfinite(bms_soc).all(axis=1) & (np.ptp(bms_soc, axis=1) > _LEAST_SOC_SPAN)
    if not known.any():
        return None
    return float(np.median(np.ptp(charge_ah[known], axis=1) / np.ptp(bms_soc[known], axis=1)))
