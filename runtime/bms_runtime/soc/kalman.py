"""The EKF's state vector, and the matrix arithmetic of its two steps."""

import math

import numpy as np

from bms_runtime.soc import tuning
from bms_runtime.util.arrays import Array

# By name, in the order of the vector, with their bounds.
BOUNDS = {
    "soc": (-0.15, 1.0),
    "offset_c_rate": (-0.06, 0.06),  # Of the current sensor.
    "standby_c_rate": (-0.1, 0.1),  # The true current while the sensor shows its usual idle reading.
    # The logarithms of three ratios to the profile.
    "log_capacity": (math.log(0.08), math.log(1.6)),
    "log_resistance": (math.log(0.1), math.log(20)),
    "log_diffusion": (-2.0, 1.2),
    "tilt_v": (-0.15, 0.3),  # Added to the OCV at empty, and nothing at full: lost lithium raises it so.
    # Errors that last for minutes, with unit variance: the circuit's at rest and under load, and the network's.
    "rest_error": (-6.0, 6.0),
    "load_error": (-6.0, 6.0),
    "network_error": (-6.0, 6.0),
}
STATE_NAMES = tuple(BOUNDS)
STATES = len(STATE_NAMES)
SOC, OFFSET, STANDBY, CAPACITY, RESISTANCE, DIFFUSION, TILT, REST_ERROR, LOAD_ERROR, NETWORK_ERROR = range(STATES)
# Where the terms of a prediction go, in F followed by Q.
_DIAGONAL = np.arange(STATES) * (STATES + 1)
_PLACES = np.array([*_DIAGONAL, OFFSET, CAPACITY, *_DIAGONAL + STATES**2])


class ConsiderMask:
    """For Schmidt's update, which considers these states' variance but leaves them alone.

    An error that repeats would otherwise pass for them.
    """

    def __init__(self, *considered: int) -> None:
        self.matrix = np.ones((STATES, STATES))
        self.matrix[np.ix_(considered, considered)] = 0.0
        self.states = [(state, state not in considered, *BOUNDS[name]) for state, name in enumerate(STATE_NAMES)]


def predicted(covariance: Array, jacobian_terms: list[float], process_variances: list[float]) -> Array:
    """F P F' + Q. The Jacobian's terms are its diagonal, and then the SoC's slopes by offset and by capacity."""
    matrices = np.zeros((2 * STATES, STATES))
    matrices.put(_PLACES, jacobian_terms + process_variances)
    jacobian = matrices[:STATES]
    return jacobian.dot(covariance).dot(jacobian.T) + matrices[STATES:]


def update(
    mean: list[float], covariance: Array, h: list[float], innovation: float, noise_variance: float, mask: ConsiderMask
) -> None:
    """Apply one measurement in place. A large innovation gets less weight, so one wild value cannot move a state far.

    The covariance stays symmetric, and positive definite as its divisor is at least the innovation variance.
    """
    h_row = np.array(h)
    cross = covariance.dot(h_row)  # P H'
    innovation_variance = float(h_row.dot(cross)) + noise_variance
    robust_variance = abs(innovation) * math.sqrt(innovation_variance) / tuning.OUTLIER_SIGMAS
    root = math.sqrt(max(innovation_variance, robust_variance))
    cross /= root
    gains = cross.tolist()
    step = innovation / root
    for state, updated, low, high in mask.states:
        value = mean[state] + gains[state] * step if updated else mean[state]
        mean[state] = low if value < low else high if value > high else value
    covariance -= cross[:, None].dot(cross[None]) * mask.matrix
