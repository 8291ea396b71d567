"""What is learned of a cell, its prior, and the voltage that it gives for a keyframe."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from bms_runtime.cell.cell import Cell
from bms_runtime.cell.curve_priors import KNOTS, CurvePrior, curve_prior
from bms_runtime.cell.ecm import SOC_POINTS, Circuit, ocv_table_v
from bms_runtime.cell.profile import CellProfile
from bms_runtime.soc.learning import keyframes as kf
from bms_runtime.soc.learning import tuning
from bms_runtime.util.arrays import Array

# The parameters are the OCV at each knot, and then these.
NAMES = (
    *("log_fast", "log_slow", "log_diffusion"),  # Ratios to the profile's. The first scales the ohmic part too.
    "activation_k",  # Added to each of the profile's.
    "hysteresis_v",
    *("low_shape", "tilt_shape"),  # How the resistances' dependence on SoC differs from the profile's.
    "log_capacity",  # Of nominal, for a SoC of 0 to 1 on the prior curve.
    "offset_c_rate",
    "fade",  # Of the logarithm of the capacity, per cycle.
    "unseen_share",
    "log_loose_gain",  # Of a count from samples too sparse for the load, which may be far off in one direction.
)
CURVE = slice(len(KNOTS))
COUNT = len(KNOTS) + len(NAMES)
FAST, SLOW, DIFFUSION, ACTIVATION, HYSTERESIS, LOW_SHAPE, TILT_SHAPE = range(len(KNOTS), len(KNOTS) + 7)
CAPACITY, OFFSET, FADE, UNSEEN_SHARE, LOOSE_GAIN = range(TILT_SHAPE + 1, COUNT)
_BELOW_EMPTY_V = 15.0  # Per unit of SoC.
_SLOPE_REACH_SOC = 0.015
_LIMIT_SIGMAS = 3.5
_LEAST_LOG_SHRINK = -0.6
_MOST_LOG_SHRINK = 0.2
_PLATEAU_END_SOC = 0.94
_KNOT_SIGMA_V = 0.0015
_MOVES_WITH_WEAR = ((0.96 - KNOTS) / 0.1).clip(0, 1)  # The knee at full is the cathode's, and stays at full.


class WornPrior(NamedTuple):
    mean: Array
    precision: Array
    by_log_capacity: Array  # The slope of the mean.


class Fit(NamedTuple):
    """For each keyframe: the model's voltage, its slopes by SoC and by each parameter, and its noise's variance."""

    voltage_v: Array
    slope_v: Array
    jacobian: Array
    variance: Array
    pulse_v_per_c: Array
    surface_soc: Array


@dataclass(frozen=True, eq=False)
class CellPrior:
    """A profile with the spread about it. `curves` is None where the cell's own OCV curve was measured."""

    profile: CellProfile
    curves: CurvePrior | None
    full_given: bool

    @staticmethod
    def of(cell: Cell) -> "CellPrior":
        """Packs of one cell share it."""
        profile = cell.profile
        key = (id(profile), cell.full_given)
        prior = _IN_USE.get(key)
        if prior is None:
            borrowed = None if profile.fitted or profile.ocv_measured else profile.traits.curves
            prior = CellPrior(profile, curve_prior(borrowed) if borrowed else None, cell.full_given)
            _IN_USE[key] = prior
        return prior

    @property
    def learns_circuit(self) -> bool:
        """Whether the learned circuit replaces the profile's. One fitted to laboratory tests is the better."""
        return not self.profile.fitted

    @property
    def depth_sigma(self) -> float:
        """Of the capacity, for what does not show until the pack has been near empty."""
        traits = self.profile.traits
        return traits.depth_sigma if self.curves else tuning.OWN_CURVE_DEPTH_SIGMA * (not traits.flat_ocv)

    def steady_v_per_c(self, parameters: Array, temperature_c: float) -> float:
        """The resistance to a small current that has lasted for minutes."""
        ohmic, fast, slow, _ = self.profile.circuit.gains(temperature_c)
        return (ohmic + fast) * math.exp(parameters.item(FAST)) + slow * math.exp(parameters.item(SLOW))

    @cached_property
    def mean(self) -> Array:
        profile = self.profile
        mean = np.zeros(COUNT)
        mean[CURVE] = self.curves.mean_v if self.curves else profile.circuit.continued_v(KNOTS)
        mean[HYSTERESIS] = profile.circuit.hysteresis_v
        mean[CAPACITY] = math.log(profile.slow_capacity_ah / profile.nominal_capacity_ah)
        mean[UNSEEN_SHARE] = tuning.UNSEEN_SHARE
        return mean

    @cached_property
    def covariance(self) -> Array:
        share = tuning.FITTED_SHARE if self.profile.fitted else 1.0
        of_circuit = [tuning.OWN_RESISTANCE_SIGMA] * 3
        of_circuit += [tuning.ACTIVATION_SIGMA_K, tuning.HYSTERESIS_SIGMA_V, tuning.LOW_SHAPE_SIGMA]
        of_circuit += [tuning.TILT_SHAPE_SIGMA]
        on_plateau = self.curves is None and self.profile.traits.flat_ocv
        capacity_sigma = tuning.PLATEAU_CAPACITY_SIGMA if on_plateau else tuning.CAPACITY_SIGMA
        of_count = [capacity_sigma, tuning.MOST_OFFSET_C_RATE, tuning.FADE_SIGMA, tuning.UNSEEN_SHARE]
        of_count += [1e-3 if self.profile.traits.flat_ocv else tuning.LOOSE_GAIN_SIGMA]  # A plateau cannot show it.
        covariance = np.diag(np.r_[np.zeros(len(KNOTS)), share * np.array(of_circuit), of_count] ** 2)
        covariance[FAST : DIFFUSION + 1, FAST : DIFFUSION + 1] += tuning.COMMON_RESISTANCE_SIGMA**2
        covariance[CURVE, CURVE] = self._curve_covariance()
        return covariance

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """Bounds on the parameters, so that no run of bad data can take the model somewhere it cannot return from."""
        reach = _LIMIT_SIGMAS * np.sqrt(self.covariance.diagonal())
        reach[[DIFFUSION, CAPACITY, OFFSET, FADE]] = 1.5, 2.0, 0.06, 0.01
        highest = self.mean + reach
        if self.profile.traits.flat_ocv:
            highest[CAPACITY] = self.mean[CAPACITY] + 4 * tuning.CAPACITY_SIGMA
        return self.mean - reach, highest

    @cached_property
    def least_rises_v(self) -> Array:
        """From each knot to the next."""
        return tuning.LEAST_SLOPE_SHARE * np.maximum(np.diff(self.mean[CURVE]), 0.0)

    def worn(self, log_capacity: float) -> "WornPrior":
        """The prior for a cell of this capacity, whose curve is not a new one's."""
        share = self.profile.traits.top_loss_share
        log_shrink = min(max(log_capacity - self.mean.item(CAPACITY), _LEAST_LOG_SHRINK), _MOST_LOG_SHRINK)
        if not share:
            covariance = self.covariance.copy()
            if self.curves is None:  # Lost lithium cuts the bottom off the curve, so what is left lies higher.
                raised_v = tuning.WEAR_V_PER_LOG * log_shrink * (1 - KNOTS.clip(0, 1)) * (KNOTS / 0.05).clip(0, 1)
                covariance[CURVE, CURVE] += np.outer(raised_v, raised_v) * (1 + _smooth(tuning.BROAD_CURVE_SOC) / 4)
            return WornPrior(self.mean.copy(), np.linalg.inv(covariance), np.zeros(COUNT))
        place = KNOTS * np.exp(share * log_shrink * _MOVES_WITH_WEAR)
        knot, past = between_knots(place)
        warp = np.eye(COUNT)
        warp[CURVE] = warp[knot] * (1 - past[:, None]) + warp[knot + 1] * past[:, None]
        mean = warp @ self.mean
        by_log_capacity = np.zeros(COUNT)
        by_log_capacity[CURVE] = np.gradient(mean[CURVE], KNOTS) * KNOTS * _MOVES_WITH_WEAR
        unsure_v = tuning.TOP_LOSS_SIGMA * log_shrink * by_log_capacity
        covariance = warp @ self.covariance @ warp.T + np.outer(unsure_v, unsure_v)
        covariance[CURVE, CURVE] += np.eye(len(KNOTS)) * _KNOT_SIGMA_V**2 / 2
        by_log_capacity *= _LEAST_LOG_SHRINK < log_shrink < _MOST_LOG_SHRINK
        return WornPrior(mean, np.linalg.inv(covariance), share * by_log_capacity)

    def fit(self, parameters: Array, frames: Array, soc: Array) -> Fit:
        circuit = self.profile.circuit
        cold = frames[:, kf.COLDNESS]
        added = parameters[ACTIVATION] * cold
        lag = np.exp(parameters[DIFFUSION] + added + circuit.diffusion_activation_k * cold)
        lag *= circuit.diffusion_soc_per_c * frames[:, kf.DIFFUSION_C_RATE]
        surface = soc + lag
        low, tilt = shape_terms(surface)
        shape = circuit.shape_at(surface) * np.exp(parameters[LOW_SHAPE] * low + parameters[TILT_SHAPE] * tilt)
        quick = circuit.ohmic_v_per_c * np.exp(circuit.ohmic_activation_k * cold)
        quick += circuit.fast_v_per_c * np.exp(circuit.fast_activation_k * cold)
        quick *= np.exp(parameters[FAST] + added) / circuit.saturation_v
        # The law is not linear, so its mean is taken at two currents either side of the mean one.
        drive = quick * (frames[:, kf.C_RATE] + np.outer([1, -1], frames[:, kf.SPREAD_C_RATE]))
        softness = 1 / np.sqrt(1 + drive * drive)
        half_v = shape * (circuit.saturation_v / 2)
        fast_v = half_v * np.arcsinh(drive).sum(axis=0)
        slow_v = np.exp(parameters[SLOW] + added + circuit.slow_activation_k * cold)
        slow_v *= shape * circuit.slow_v_per_c * frames[:, kf.SLOW_C_RATE]
        drop_v = fast_v + slow_v
        reach = _SLOPE_REACH_SOC * (8 * np.minimum(surface, 1 - surface)).clip(0.3, 1)
        below_v, open_v, above_v = ocv_v(parameters, surface + np.outer([-1, 0, 1], reach))
        slope_v = np.maximum((above_v - below_v) / (2 * reach), 0.01)
        pulse_v_per_c = half_v * quick * softness.sum(axis=0)

        jacobian = np.zeros((len(soc), COUNT))
        rows = np.arange(len(soc))
        knot, share = between_knots(surface)
        jacobian[rows, knot] = 1 - share
        jacobian[rows, knot + 1] = share
        jacobian[:, FAST] = half_v * (drive * softness).sum(axis=0)
        jacobian[:, SLOW] = slow_v
        jacobian[:, DIFFUSION] = slope_v * lag
        jacobian[:, ACTIVATION] = cold * (jacobian[:, FAST] + slow_v + slope_v * lag)
        jacobian[:, HYSTERESIS] = frames[:, kf.HYSTERESIS]
        jacobian[:, LOW_SHAPE] = low * drop_v
        jacobian[:, TILT_SHAPE] = tilt * drop_v
        variance = self._variance(frames, soc, slope_v, lag, drop_v, pulse_v_per_c)
        if self.profile.traits.flat_ocv:  # In hours of rest a full cell sinks back to the plateau, or it may not.
            variance += np.maximum(open_v - np.interp(_PLATEAU_END_SOC, KNOTS, parameters[CURVE]), 0.0) ** 2
        voltage_v = open_v + parameters[HYSTERESIS] * frames[:, kf.HYSTERESIS] + drop_v
        return Fit(voltage_v, slope_v, jacobian, variance, pulse_v_per_c, surface)

    def circuit(self, parameters: Array, full_soc: float) -> Circuit:
        """The learned circuit, on a scale of SoC that ends at the pack's own full."""
        own = self.profile.circuit
        soc = SOC_POINTS.clip(0, 1) * full_soc
        low, tilt = shape_terms(soc)
        fast, slow, diffusion = np.exp(parameters[FAST : DIFFUSION + 1]).tolist()
        added_k = parameters.item(ACTIVATION)
        return replace(
            own,
            soc=SOC_POINTS,
            ocv_v=ocv_table_v(KNOTS / full_soc, parameters[CURVE]),
            resistance_shape=own.shape_at(soc) * np.exp(parameters[LOW_SHAPE] * low + parameters[TILT_SHAPE] * tilt),
            ohmic_v_per_c=own.ohmic_v_per_c * fast,
            fast_v_per_c=own.fast_v_per_c * fast,
            slow_v_per_c=own.slow_v_per_c * slow,
            diffusion_soc_per_c=own.diffusion_soc_per_c * diffusion / full_soc,
            ohmic_activation_k=own.ohmic_activation_k + added_k,
            fast_activation_k=own.fast_activation_k + added_k,
            slow_activation_k=own.slow_activation_k + added_k,
            diffusion_activation_k=own.diffusion_activation_k + added_k,
            hysteresis_v=max(parameters.item(HYSTERESIS), 0.0),
        )

    def _variance(
        self, frames: Array, soc: Array, slope_v: Array, lag: Array, drop_v: Array, pulse_v_per_c: Array
    ) -> Array:
        traits = self.profile.traits
        variance = tuning.NOISE_V**2 + (tuning.NOISE_SHARE * drop_v) ** 2
        variance += slope_v**2 * ((tuning.DIFFUSION_NOISE_SHARE * lag) ** 2 + tuning.NOISE_SOC**2)
        variance += (tuning.UNSETTLED_V_PER_C * frames[:, kf.UNSETTLED] * (np.abs(frames[:, kf.C_RATE]) + 0.3)) ** 2
        aliasing_v = tuning.ALIASING_SHARE * pulse_v_per_c * frames[:, kf.SPREAD_C_RATE]
        variance += (aliasing_v**2 + tuning.SAMPLE_NOISE_V**2) / frames[:, kf.SAMPLES]
        if traits.charge_sigma_v_per_c:  # It grows towards full, and at the knee the voltage says no more than "full".
            growth = 1 + 6 * np.exp((np.minimum(soc, 1.0) - 1) / 0.1)
            variance += (traits.charge_sigma_v_per_c * np.maximum(frames[:, kf.SLOW_C_RATE], 0.0) * growth) ** 2
            variance += 0.3**2 * frames[:, kf.AT_KNEE]
        return variance

    def _curve_covariance(self) -> Array:
        traits = self.profile.traits
        covariance = np.eye(len(KNOTS)) * _KNOT_SIGMA_V**2
        if self.curves is None:
            # An error along the SoC axis is many volts where the curve is steep.
            slope_v = np.gradient(self.mean[CURVE], KNOTS) * np.sin(np.pi * KNOTS.clip(0.04, 0.98)) ** 0.5
            shift_v = tuning.KNOWN_CURVE_SIGMA_SOC * slope_v
            wear_v = tuning.WEAR_SIGMA_V * (1 - KNOTS.clip(0, 1)) * (not traits.flat_ocv)
            own_v = min(tuning.KNOWN_CURVE_SIGMA_V, traits.fine_curve_sigma_v)
            smooth = _smooth(tuning.FINE_CURVE_SOC) * (own_v**2 + np.outer(shift_v, shift_v))
            return covariance + smooth + np.outer(wear_v, wear_v) + (own_v / 2) ** 2
        # Every cell of a chemistry is full at much the same voltage, however its curve gets there.
        broad_v = traits.broad_curve_sigma_v * (2.5 * (1.03 - KNOTS)).clip(0.1, 1)
        covariance += _smooth(tuning.BROAD_CURVE_SOC) * np.outer(broad_v, broad_v)
        covariance += _smooth(tuning.FINE_CURVE_SOC) * traits.fine_curve_sigma_v**2
        return covariance + self.curves.covariance + tuning.LEVEL_SIGMA_V**2


_IN_USE = WeakValueDictionary[tuple[int, bool], CellPrior]()


def ocv_v(parameters: Array, soc: Array) -> Array:
    return np.interp(soc, KNOTS, parameters[CURVE]) + _BELOW_EMPTY_V * np.minimum(soc, 0.0)


def between_knots(soc: Array) -> tuple[Array, Array]:
    """The knot under each SoC, and the share of the way to the next."""
    place = np.interp(soc, KNOTS, np.arange(len(KNOTS)))
    knot = np.minimum(place.astype(int), len(KNOTS) - 2)
    return knot, place - knot


def shape_terms(soc: Array) -> tuple[Array, Array]:
    """What `low_shape` and `tilt_shape` multiply. Both are next to 0 at half charge."""
    inside = soc.clip(0, 1)
    return np.exp(inside / -0.12), 2 * inside - 1


def _smooth(length_soc: float) -> Array:
    """The correlations of a curve that bends over this length."""
    return np.exp(-0.5 * ((KNOTS[:, None] - KNOTS) / length_soc) ** 2)
