"""Functions of a float or an array. NumPy takes ten times as long on one number, and its result slows what follows."""

import math
from bisect import bisect_right
from collections.abc import Callable

import numpy as np

from bms_runtime.arrays import Array, Number


def _either(of_float: Callable[[float], float], of_array: np.ufunc) -> Callable[[Number], Number]:
    return lambda value: of_float(value) if isinstance(value, float) else of_array(value)


asinh, sin, cos = _either(math.asinh, np.arcsinh), _either(math.sin, np.sin), _either(math.cos, np.cos)
log, sqrt = _either(math.log, np.log), _either(math.sqrt, np.sqrt)


def within(value: Number, low: Number, high: Number) -> Number:
    if isinstance(value, float):
        return low if value < low else high if value > high else value
    return np.minimum(np.maximum(value, low), high)


class Table:
    """`np.interp` over fixed points."""

    def __init__(self, x: Array, y: Array) -> None:
        self._arrays, self._x, self._y = (x, y), x.tolist(), y.tolist()
        self._slopes = [*(np.diff(y) / np.diff(x)).tolist(), 0.0]

    def __call__(self, value: Number) -> Number:
        if not isinstance(value, float):
            return np.interp(value, *self._arrays)
        at = bisect_right(self._x, value) - 1
        return self._y[0] if at < 0 else self._y[at] + self._slopes[at] * (value - self._x[at])
