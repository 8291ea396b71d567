"""ACCEPT's degradation equations (Sadler et al.), solved in closed form.

Active material M decays as dM/dt = -k M. Lithium L is lost to the SEI at a steady rate a, and from the time t_p
to plating at the rate b (1 + tanh(c (t - t_p))) / 2. Capacity is (1 - L) M. The paper's factor that stops the loss
as L nears 1 is a clip here. Parameters are rows of k, a, b, c and t_p, in any one unit of time.
"""

import numpy as np

from bms_runtime.life import tuning
from bms_runtime.util.arrays import Array

PARAMETERS = 5


def remaining(parameters: Array, time: Array) -> tuple[Array, Array]:
    """The shares of active material and of lithium that are left: a row per curve, a column per time."""
    k, a, b, c, start = parameters.T[..., None]
    since = np.maximum(time - start, 0)
    # The integral of (1 + tanh(c s)) / 2, in a form that does not overflow.
    plated = b * (since + (np.log1p(np.exp(-2 * c * since)) - np.log(2)) / (2 * c))
    return np.exp(-k * time), np.maximum(1 - a * time - plated, 0)


def capacity(parameters: Array, time: Array) -> Array:
    material, lithium = remaining(parameters, time)
    return material * lithium


def in_units_of(parameters: Array, unit: Array | float) -> Array:
    """The same curves, with `unit` of the old time as 1."""
    return parameters * np.asarray(unit)[..., None] ** np.array([1, 1, 1, 1, -1])


def knee(curves: Array) -> tuple[Array, Array]:
    """For curves sampled evenly from new to the end of life: whether each has a knee, and at what share of life.

    The knee is the point that lies furthest above the straight line from start to end. It counts if it does so by a
    tenth of the whole fade.
    """
    share = np.linspace(0, 1, curves.shape[1])
    lost = (curves[:, :1] - curves) / np.maximum(curves[:, :1] - curves[:, -1:], 1e-9)
    return (share - lost).max(axis=1) > tuning.KNEE_HEIGHT, share[(share - lost).argmax(axis=1)]
