"""Functions of a float or an array. NumPy takes ten times as long on one number, and its result slows what follows."""

import math
from bisect import bisect_right
from collections.abc import Callable
from typing import Protocol, cast, overload

import numpy as np

from bms_runtime.util.arrays import Array, Values


class Elementwise(Protocol):
    @overload
    def __call__(self, value: float, /) -> float: ...
    @overload
    def __call__(self, value: Array, /) -> Array: ...


def _either(of_float: Callable[[float], float], of_array: np.ufunc) -> Elementwise:
    return cast(Elementwise, lambda value: of_float(value) if isinstance(value, float) else of_array(value))


asinh = _either(math.asinh, np.arcsinh)
sin = _either(math.sin, np.sin)
cos = _either(math.cos, np.cos)
log = _either(math.log, np.log)
sqrt = _either(math.sqrt, np.sqrt)


def within(value: Values, low: Values | float, high: Values | float) -> Values:
    if isinstance(value, float):
        return low if value < low else high if value > high else value
    return np.minimum(np.maximum(value, low), high)


class Table:
    """`np.interp` over fixed points."""

    def __init__(self, x: Array, y: Array) -> None:
        self._arrays = (x, y)
        self._x: list[float] = x.tolist()
        self._y: list[float] = y.tolist()
        self._slopes: list[float] = [*(np.diff(y) / np.diff(x)).tolist(), 0.0]

    @overload
    def __call__(self, value: float) -> float: ...
    @overload
    def __call__(self, value: Array) -> Array: ...
    def __call__(self, value: float | Array) -> float | Array:
        if not isinstance(value, float):
            return np.interp(value, *self._arrays)
        at = bisect_right(self._x, value) - 1
        return self._y[0] if at < 0 else self._y[at] + self._slopes[at] * (value - self._x[at])
