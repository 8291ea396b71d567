"""Solving a symmetric tridiagonal system as L D L', without SciPy, which the device does not have."""

import numpy as np

from bms_runtime.util.arrays import Array


class Tridiagonal:
    """It must be positive definite."""

    def __init__(self, diagonal: Array, beside: Array) -> None:
        entries = diagonal.tolist()
        pivots = entries[:1]
        for entry, other in zip(entries[1:], beside.tolist(), strict=True):
            pivots.append(entry - other * other / pivots[-1])
        self.pivots = np.array(pivots)
        self._factors = beside / self.pivots[:-1]

    def forward(self, columns: Array) -> Array:
        """The inverse of L, times these columns. The recurrence is done by doubling, in a few array steps."""
        result = columns.copy()
        carry = np.r_[0.0, -self._factors]
        reach = 1
        while reach < len(result):
            result[reach:] += carry[reach:, None] * result[:-reach]
            carry[reach:] = carry[reach:] * carry[:-reach]
            carry[np.abs(carry) < 1e-100] = 0.0  # A number that underflows is slow.
            reach *= 2
        return result

    def backward(self, forwarded: Array) -> Array:
        """The solution for one column that has been through `forward`."""
        values = (forwarded / self.pivots).tolist()
        factors = self._factors.tolist()
        for row in range(len(factors) - 1, -1, -1):
            values[row] -= factors[row] * values[row + 1]
        return np.array(values)

    def inverse_bands(self) -> tuple[Array, Array]:
        """The diagonal of the inverse, and the entries beside it."""
        values = (1 / self.pivots).tolist()
        squares = (self._factors**2).tolist()
        for row in range(len(squares) - 1, -1, -1):
            values[row] += squares[row] * values[row + 1]
        diagonal = np.array(values)
        return diagonal, -self._factors * diagonal[1:]
