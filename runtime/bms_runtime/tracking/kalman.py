"""The filter's states, and its matrix arithmetic as kernels with a row per pack."""

import math

import numpy as np

from bms_runtime.arrays import Array

# Capacity, resistance and diffusion are logarithms of their ratio to the profile. The errors have unit variance.
# Tilt is the volts added to the open-circuit curve at empty, and none at full: lost lithium raises it so.
# Standby is the true C-rate while the sensor shows its usual idle reading.
SOC, OFFSET, STANDBY, CAPACITY, RESISTANCE, DIFFUSION, TILT, REST_ERROR, LOAD_ERROR, NETWORK_ERROR = range(10)
STATES = 10
_LOWER = np.array([-0.15, -0.06, -0.1, math.log(0.08), math.log(0.1), -2, -0.15, -6, -6, -6])
_UPPER = np.array([1.0, 0.06, 0.1, math.log(1.6), math.log(20), 1.2, 0.3, 6, 6, 6])
_OUTLIER_SIGMAS = 3.0
# Where the terms of a prediction go, in a Jacobian followed by a noise matrix.
_DIAGONAL = np.arange(STATES) * (STATES + 1)
_PLACES = np.eye(2 * STATES**2)[[*_DIAGONAL, OFFSET, CAPACITY, *_DIAGONAL + STATES**2]]


def sparing(*states: int) -> Array:
    """For Schmidt's update, which leaves these states alone, as an error that repeats would pass for them."""
    corrected = np.ones((STATES, STATES))
    corrected[np.ix_(states, states)] = 0.0
    return corrected


def propagated(covariance: Array, terms: Array) -> tuple[Array]:
    """`terms` are the Jacobian's diagonal, the SoC's slopes by offset and by capacity, and the noise's diagonal."""
    matrices = terms.dot(_PLACES).reshape(-1, 2, STATES, STATES)
    jacobian = matrices[:, 0]
    return (jacobian @ covariance @ jacobian.transpose(0, 2, 1) + matrices[:, 1],)


def updated(covariance: Array, corrected: Array, terms: Array) -> tuple[Array, Array]:
    """The new mean and covariance. `terms` are the mean, the observed row, the innovation and its variance."""
    mean, row, innovation, variance = terms[:, :STATES], terms[:, STATES:-2], terms[:, -2:-1], terms[:, -1:]
    shared = (covariance @ row[:, :, None])[:, :, 0]
    expected = np.add.reduce(row * shared, axis=1, keepdims=True) + variance
    # A surprise is given less weight, so that one wild value cannot move the state far.
    total = np.maximum(expected, np.abs(innovation) * np.sqrt(expected) / _OUTLIER_SIGMAS)
    mean = mean + shared * corrected.diagonal(0, 1, 2) * (innovation / total)
    # Symmetric by construction, and positive definite because `total` exceeds the predicted variance.
    shared /= np.sqrt(total)
    return np.minimum(np.maximum(mean, _LOWER), _UPPER), covariance - shared[:, :, None] * shared[:, None] * corrected
