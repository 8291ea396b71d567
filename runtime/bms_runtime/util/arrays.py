"""Types, constants and small array functions that the numeric code shares."""

import math
from typing import TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = np.ndarray
# Floats give floats and arrays give arrays: one equation serves a cell in the EKF and thousands in a simulation.
Values = TypeVar("Values", float, np.ndarray)

QUANTILES = (0.1, 0.5, 0.9)
BAND_SIGMAS = 1.2816  # The 90 % quantile of a normal distribution.
QUANTILE_SIGMAS = BAND_SIGMAS * np.array([-1, 0, 1])  # Where `QUANTILES` lie in one.


def average_gain(span_s: float, seen_s: float, tau_s: float) -> float:
    """The weight of the latest span in a fading average. While young it is a true mean, not biased to zero."""
    return math.expm1(-span_s / tau_s) / math.expm1(-seen_s / tau_s)


def mean(values: Array) -> float:
    """The mean over all axes. NumPy's own takes four times as long on small arrays."""
    return float(np.add.reduce(values, None)) / values.size


def median(values: Array) -> float:
    """Of one axis with no NaN. NumPy's own takes ten times as long on small arrays."""
    ordered = np.sort(values)
    return (ordered.item((len(ordered) - 1) // 2) + ordered.item(len(ordered) // 2)) / 2


def deviation(values: Array) -> float:
    """The standard deviation over all axes."""
    centred = (values - mean(values)).ravel()
    return math.sqrt(centred.dot(centred) / values.size)


def normal_density(values: Array, sigma: float) -> Array:
    """Of a normal distribution about 0. Its tails have a floor, so that it never underflows."""
    return np.exp(np.maximum(-0.5 * (values / sigma) ** 2, -300.0)) / (sigma * math.sqrt(2 * math.pi))


def first_crossing(x: Array, y: Array, level: float) -> float | None:
    """Where `y` first falls to `level`, interpolated along `x`."""
    below = y <= level
    at = int(below.argmax())
    if not below[at]:
        return None
    if at == 0:
        return float(x[0])
    return float(x[at - 1] + (x[at] - x[at - 1]) * (y[at - 1] - level) / (y[at - 1] - y[at]))


def running_median(values: Array, width: int) -> Array:
    """A centred median. The window narrows at the ends, so a trend keeps its slope there."""
    half = min(width, len(values) - 1) // 2
    smooth = values.astype(float)
    if half > 0:
        windows = np.lib.stride_tricks.sliding_window_view(values, 2 * half + 1)
        smooth[half:-half] = np.sort(windows, axis=1)[:, half]
    for at in range(1, half):
        smooth[at] = sorted(values[: 2 * at + 1])[at]
        smooth[-at - 1] = sorted(values[-2 * at - 1 :])[at]
    return smooth
