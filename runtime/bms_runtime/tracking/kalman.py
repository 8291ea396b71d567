"""The filter's states, and its matrix arithmetic for one pack and for many."""

import math

import numpy as np

from bms_runtime.arrays import Array

# Capacity, resistance and diffusion are logarithms of their ratio to the profile. The errors have unit variance.
# Tilt is the volts added to the open-circuit curve at empty, and none at full: lost lithium raises it so.
# Standby is the true C-rate while the sensor shows its usual idle reading.
SOC, OFFSET, STANDBY, CAPACITY, RESISTANCE, DIFFUSION, TILT, REST_ERROR, LOAD_ERROR, NETWORK_ERROR = range(10)
STATES = 10
_LOWER = (-0.15, -0.06, -0.1, math.log(0.08), math.log(0.1), -2.0, -0.15, -6.0, -6.0, -6.0)
_UPPER = (1.0, 0.06, 0.1, math.log(1.6), math.log(20), 1.2, 0.3, 6.0, 6.0, 6.0)
_OUTLIER_SIGMAS = 3.0
# Where the terms of a prediction go, in a Jacobian followed by a noise matrix.
_DIAGONAL = np.arange(STATES) * (STATES + 1)
_PLACES = np.array([*_DIAGONAL, OFFSET, CAPACITY, *_DIAGONAL + STATES**2])


def sparing(*states: int) -> Array:
    """For Schmidt's update, which leaves these states alone, as an error that repeats would pass for them."""
    corrected = np.ones((STATES, STATES))
    corrected[np.ix_(states, states)] = 0.0
    return corrected


class _Prediction:
    """`terms` are the Jacobian's diagonal, the SoC's slopes by offset and by capacity, and the noise's diagonal."""

    def for_one(self, covariance: Array, terms: list[float]) -> tuple[Array]:
        matrices = np.zeros((2 * STATES, STATES))
        matrices.put(_PLACES, terms)
        jacobian = matrices[:STATES]
        return (jacobian.dot(covariance).dot(jacobian.T) + matrices[STATES:],)

    def for_many(self, covariance: Array, terms: Array) -> tuple[Array]:
        matrices = np.zeros((len(terms), 2 * STATES**2))
        matrices[:, _PLACES] = terms
        jacobian, noise = matrices.reshape(-1, 2, STATES, STATES).swapaxes(0, 1)
        return (jacobian @ covariance @ jacobian.swapaxes(1, 2) + noise,)


class _Correction:
    """The new mean and covariance. A surprise is given less weight, so that one wild value cannot move a state far.

    The covariance stays symmetric, and positive definite as its divisor exceeds the predicted variance.
    """

    def for_one(
        self,
        mean: list[float],
        covariance: Array,
        corrected: Array,
        row: list[float],
        innovation: float,
        variance: float,
    ) -> tuple[list[float], Array]:
        observed = np.array(row)
        shared = covariance.dot(observed)
        expected = float(observed.dot(shared)) + variance
        root = math.sqrt(max(expected, abs(innovation) * math.sqrt(expected) / _OUTLIER_SIGMAS))
        shared /= root
        step, gains = innovation / root, (shared * corrected.diagonal()).tolist()
        mean = [
            low if (new := old + gain * step) < low else high if new > high else new
            for old, gain, low, high in zip(mean, gains, _LOWER, _UPPER, strict=True)
        ]
        return mean, covariance - shared[:, None].dot(shared[None]) * corrected

    def for_many(
        self, mean: Array, covariance: Array, corrected: Array, row: Array, innovation: Array, variance: Array
    ) -> tuple[list[list[float]], Array]:
        shared = (covariance @ row[:, :, None])[:, :, 0]
        expected = (row * shared).sum(axis=1) + variance
        root = np.sqrt(np.maximum(expected, np.abs(innovation) * np.sqrt(expected) / _OUTLIER_SIGMAS))
        shared /= root[:, None]
        mean = mean + shared * corrected.diagonal(0, 1, 2) * (innovation / root)[:, None]
        return mean.clip(_LOWER, _UPPER).tolist(), covariance - shared[:, :, None] * shared[:, None] * corrected


PREDICTION, CORRECTION = _Prediction(), _Correction()
