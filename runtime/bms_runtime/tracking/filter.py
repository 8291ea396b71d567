"""The Kalman filter that counts charge and corrects it from voltage and from the SoC network.

The circuit's and the network's errors last for minutes. Each is a state that fades as charge moves,
so repeating a measurement does not count as new evidence.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from bms_runtime.arrays import Array, Number
from bms_runtime.circuit import Lags
from bms_runtime.profile import CellProfile
from bms_runtime.tracking.kalman import (
    CAPACITY,
    CORRECTION,
    DIFFUSION,
    LOAD_ERROR,
    NETWORK_ERROR,
    OFFSET,
    PREDICTION,
    RESISTANCE,
    REST_ERROR,
    SOC,
    STANDBY,
    STATES,
    TILT,
    sparing,
)
from bms_runtime.work import Work, alone

_ALL, _BUT_SENSOR, _BUT_CAPACITY = sparing(), sparing(OFFSET, STANDBY), sparing(CAPACITY)
_BUT_COUNTING = sparing(SOC, OFFSET, STANDBY, CAPACITY)
_ERROR_SPAN_SOC, _NETWORK_SPAN_SOC = 0.15, 0.6
_ERROR_SPAN_S = 20_000.0
POOR_FIT = 3.0
_NEAR_EMPTY_SOC = 0.2
_BUSY_C = 0.1
_LEAST_PART_S = 5.0
_SIGMA_POINT = math.sqrt(3)
_GRID = np.linspace(-0.02, 1.0, 409)
# All are tuned on the validation runs. Standard deviations of SoC to tilt before any sample.
_FITTED_PRIOR = (0.3, 0.015, 0.02, 0.06, 0.25, 0.2, 0.005)
_GENERIC_PRIOR = (0.3, 0.015, 0.02, 0.08, 0.7, 0.3, 0.02)
# Variances of their drift: the offset's over a day, the others' over one capacity of charge moved.
_SOC_DRIFT, _OFFSET_DRIFT_C2, _CAPACITY_DRIFT = 0.004**2, 0.0007**2, 0.015**2
_RESISTANCE_DRIFT, _DIFFUSION_DRIFT, _TILT_DRIFT_V2 = 0.04**2, 0.02**2, 0.004**2
# A measurement's own noise, as a multiple of its lasting error.
_CIRCUIT_NOISE, _NETWORK_NOISE = 1.5, 4.0
_DIFFUSION_ERROR_SHARE = 0.3
_SUSPECT_SIGMAS = {SOC: 0.02, CAPACITY: 0.15, TILT: 0.08}


def prior_sigmas(profile: CellProfile) -> tuple[float, ...]:
    return _FITTED_PRIOR if profile.fitted else _GENERIC_PRIOR


def _row(weights: dict[int, float]) -> list[float]:
    row = [0.0] * STATES
    for state, weight in weights.items():
        row[state] = weight
    return row


@dataclass(slots=True)
class ChargeFilter:
    mean: list[float]
    covariance: Array
    lags: Lags = field(default_factory=Lags)
    since_start_s: float = 0.0
    # Counted since the last prediction, which need not run at every sample.
    pending_s: float = 0.0
    pending_charge: float = 0.0
    step_s: float = 0.0  # Of the latest sample.
    # Running mean of the voltage error, in standard deviations of what the circuit is allowed.
    misfit: float = 0.0
    # While a trusted network reads the voltage, the circuit's reading of it is no further evidence of the charge.
    network_leads: bool = False
    # It sags under the others of its pack, and has not been measured: it may have another curve and capacity.
    suspect: bool = False

    def __post_init__(self) -> None:
        if len(self.mean) != STATES or self.covariance.shape != (STATES, STATES):
            raise ValueError(f"The filter has {STATES} states")

    @staticmethod
    def new(profile: CellProfile) -> "ChargeFilter":
        sigmas = np.array([*prior_sigmas(profile), 1, 1, 1])
        return ChargeFilter([0.5] + [0.0] * (STATES - 1), np.diag(sigmas**2))

    def sigma(self, state: int) -> float:
        return math.sqrt(self.covariance.item(state, state))

    def capacity(self, profile: CellProfile) -> float:
        """The slow-discharge capacity as a share of the nominal one."""
        return math.exp(self.mean[CAPACITY]) * profile.slow_capacity_ah / profile.nominal_capacity_ah

    def resistance_scale(self) -> float:
        return math.exp(self.mean[RESISTANCE])

    def voltage_v(self, profile: CellProfile, soc: Number, lags: Lags, temperature_c: Number) -> Number:
        """The circuit's voltage with what has been learned for this cell."""
        open_v, load_v = self._parts_v(profile, soc, lags, temperature_c)
        return open_v + load_v

    def soc(self, profile: CellProfile) -> float:
        soc = self.mean[SOC] + self.pending_charge / self.capacity(profile)
        return soc if soc < 1.0 else 1.0

    def count(self, rate_c: float, dt_s: float) -> None:
        """`rate_c` has had the sensor's offset taken off."""
        self.lags = self.lags.after(rate_c, dt_s)
        self.since_start_s += dt_s
        self.pending_s, self.step_s = self.pending_s + dt_s, dt_s
        self.pending_charge += rate_c * dt_s / 3600.0

    def predict(self, profile: CellProfile) -> Work[None]:
        if not self.pending_s:
            return
        hours, capacity = self.pending_s / 3600, self.capacity(profile)
        moved = self.pending_charge / capacity
        way, aged = abs(moved), self.pending_s / _ERROR_SPAN_S
        keep, keep_network = math.exp(-way / _ERROR_SPAN_SOC - aged), math.exp(-way / _NETWORK_SPAN_SOC - aged)
        jacobian = [1.0] * REST_ERROR + [keep, keep, keep_network, -hours / capacity, -moved]
        # A sample stands for its whole interval, so a restless current logged slowly is counted badly.
        part_s = min(max(self.step_s, _LEAST_PART_S), self.pending_s)
        aliasing_c = (self.lags.rate_c - self.lags.slow_c) * min(part_s / 20.0, 1.0)
        noise = [
            _SOC_DRIFT * way + aliasing_c * aliasing_c * hours * part_s / 3600.0 + 1e-7 * hours,
            _OFFSET_DRIFT_C2 * hours / 24.0,
            0.0,
            _CAPACITY_DRIFT * way,
            _RESISTANCE_DRIFT * way,
            _DIFFUSION_DRIFT * way,
            0.0 if profile.chemistry == "lfp" else _TILT_DRIFT_V2 * way,
            1.0 - keep * keep,
            1.0 - keep * keep,
            1.0 - keep_network * keep_network,
        ]
        (self.covariance,) = yield PREDICTION, (self.covariance, jacobian + noise)
        self.mean[SOC] += moved
        for state in (REST_ERROR, LOAD_ERROR, NETWORK_ERROR):
            self.mean[state] *= jacobian[state]
        self.pending_s = self.pending_charge = 0.0

    def observe_voltage(self, profile: CellProfile, voltage_v: float, temperature_c: float) -> Work[float]:
        """Return the measured voltage less the circuit's."""
        spread = self.sigma(SOC) + 1e-4
        # The slope is taken across the uncertainty: a local one would mislead on a plateau or at the knee.
        soc, lags = self.mean[SOC], self.lags
        lag, drop_v = self._under(profile, lags, temperature_c)
        reach, (open_v, load_v) = _SIGMA_POINT * spread, self._at(profile, soc, lag, drop_v, lags)
        low_v, middle_v = sum(self._at(profile, soc - reach, lag, drop_v, lags)), open_v + load_v
        high_v = sum(self._at(profile, soc + reach, lag, drop_v, lags))
        slope = (high_v - low_v) / (2.0 * reach)
        rest_sigma_v, load_share = self._circuit_error(profile)
        diffusion_v = slope * lag
        load_sigma_v = load_share * load_v + _DIFFUSION_ERROR_SHARE * diffusion_v
        row = [slope, 0.0, 0.0, 0.0, load_v, diffusion_v, 1 - soc, rest_sigma_v, load_sigma_v, 0.0]
        error_v = voltage_v - middle_v
        bend_v = (high_v + low_v - 2 * middle_v) / 4
        allowed_v2 = rest_sigma_v**2 + load_sigma_v**2
        # The lags assumed a steady current, which a changing one that is logged slowly is not.
        unsettled_v = profile.circuit.fast_v_per_c * self.resistance_scale() * (lags.rate_c - lags.slow_c) * 0.3
        variance = _CIRCUIT_NOISE**2 * allowed_v2 + bend_v**2 + unsettled_v**2
        known_v = row[REST_ERROR] * self.mean[REST_ERROR] + row[LOAD_ERROR] * self.mean[LOAD_ERROR]
        rested = abs(lags.diffusion_c) < 0.02
        corrected = _BUT_COUNTING if self.network_leads else _ALL if rested else _BUT_SENSOR
        yield from self._update(row, error_v - known_v, variance, corrected)
        # A cell that was run flat recovers far slower than the circuit, which is no sign of another cell.
        worst = POOR_FIT + 1 if soc < _NEAR_EMPTY_SOC and error_v < 0 else 10
        self.misfit += 0.02 * (min(abs(error_v) / math.sqrt(allowed_v2 + (slope * spread) ** 2), worst) - self.misfit)
        if rested and abs(self.mean[REST_ERROR]) > POOR_FIT:  # A circuit is not that wrong at rest; the SoC is.
            self.set_soc(self.mean[SOC], min(math.hypot(spread, error_v / max(slope, 0.1)), 0.3))
        elif self.misfit > POOR_FIT:
            self.covariance[SOC, SOC] += 0.002**2
        return error_v

    def observe_network(self, soc: float, sigma: float, answers: int, tells_capacity: bool) -> Work[None]:
        innovation = soc - self.mean[SOC] - sigma * self.mean[NETWORK_ERROR]
        return self._update(
            _row({SOC: 1.0, NETWORK_ERROR: sigma}),
            innovation,
            (_NETWORK_NOISE * sigma) ** 2 / answers,
            _ALL if tells_capacity else _BUT_CAPACITY,
        )

    def renew_network_error(self, keep: float) -> None:
        self.mean[NETWORK_ERROR] *= keep
        self.covariance[NETWORK_ERROR, :] *= keep
        self.covariance[:, NETWORK_ERROR] *= keep
        self.covariance[NETWORK_ERROR, NETWORK_ERROR] += 1 - keep**2

    def observe_full(self, soc: float) -> None:
        """The charger's taper is sure evidence, so a large disagreement is the filter's own fault."""
        innovation = soc - self.mean[SOC]
        self.covariance[SOC, SOC] += max(innovation**2 / 4 - self.covariance[SOC, SOC], 0)
        alone(self._update(_row({SOC: 1.0}), innovation, 0.006**2, _BUT_SENSOR))

    def observe_offset(self, offset_c: float, sigma_c: float) -> None:
        alone(self._update(_row({OFFSET: 1.0}), offset_c - self.mean[OFFSET], sigma_c**2))

    def observe_idle(self, reading_c: float, sigma_c: float) -> None:
        innovation = reading_c - self.mean[OFFSET] - self.mean[STANDBY]
        alone(self._update(_row({OFFSET: 1.0, STANDBY: 1.0}), innovation, sigma_c**2))

    def set_standby(self, sigma_c: float, change_c: float) -> None:
        """For another idle reading, `change_c` from the last, on which the offset may have been misjudged."""
        self._set(STANDBY, 0.0, sigma_c)
        self.covariance[OFFSET, OFFSET] += change_c**2

    def suspect_wear(self) -> None:
        self.suspect = True
        for state, sigma in _SUSPECT_SIGMAS.items():
            self.covariance[state, state] += sigma**2

    def set_soc(self, soc: float, sigma: float) -> None:
        for state in (REST_ERROR, LOAD_ERROR, NETWORK_ERROR):
            self._set(state, 0.0, 1.0)
        self._set(SOC, soc, sigma)

    def restart(
        self, profile: CellProfile, voltage_v: float, rate_c: float, temperature_c: float, gap_s: float | None
    ) -> bool:
        """Find the SoC anew from one voltage. Return whether the old one still stands.

        After a gap the cell has most likely rested, unless it was last seen at work. With no past, `gap_s` is None.
        """
        alone(self.predict(profile))
        used_share = 1.0 if abs(self.lags.fast_c) > _BUSY_C else 0.2
        rested = self.lags.after(0.0, gap_s or 0.0)
        self.lags = rested._replace(rate_c=rate_c, fast_c=rate_c / 2)
        self.since_start_s = 0.0
        open_v, load_v = self._parts_v(profile, _GRID, self.lags, temperature_c)
        rest_sigma_v, load_share = self._circuit_error(profile)
        variance = rest_sigma_v**2 + load_v**2 * (load_share**2 + self.covariance[RESISTANCE, RESISTANCE])
        log_fit = -0.5 * ((open_v + load_v - voltage_v) ** 2 / variance + np.log(variance))
        fit = np.exp(log_fit - log_fit.max())
        if gap_s is not None:
            sigma = math.hypot(self.sigma(SOC), 0.01 * math.sqrt(min(gap_s / 86_400, 100)))
            near = np.abs(_GRID - self.mean[SOC]) < sigma + 0.01
            if near.any() and fit[near].max() > 0.1:
                # Where the voltage would have fitted other charges as well, it is no proof of a rest.
                elsewhere = float(np.average((_GRID - self.mean[SOC]) ** 2, weights=fit))
                self.covariance[SOC, SOC] = sigma**2 + used_share * elsewhere * min(gap_s / 3600, 1)
                return True
        soc = float(np.average(_GRID, weights=fit))
        # Widened because the next update reads the same voltage again.
        self.set_soc(soc, 2 * math.sqrt(np.average((_GRID - soc) ** 2, weights=fit)) + 0.005)
        return False

    def _set(self, state: int, mean: float, sigma: float) -> None:
        self.covariance[state, :] = self.covariance[:, state] = 0.0
        self.covariance[state, state], self.mean[state] = sigma**2, mean

    def _parts_v(self, profile: CellProfile, soc: Number, lags: Lags, temperature_c: Number) -> tuple[Number, Number]:
        return self._at(profile, soc, *self._under(profile, lags, temperature_c), lags)

    def _under(self, profile: CellProfile, lags: Lags, temperature_c: Number) -> tuple[Number, Number]:
        """What a load does at any SoC: the surface's lag and the resistive drop."""
        lag = profile.circuit.surface_lag(lags, temperature_c) * math.exp(self.mean[DIFFUSION])
        return lag, profile.circuit.drop_v(lags, temperature_c) * self.resistance_scale()

    def _at(self, profile: CellProfile, soc: Number, lag: Number, drop_v: Number, lags: Lags) -> tuple[Number, Number]:
        circuit, surface = profile.circuit, soc + lag
        added_v = circuit.hysteresis_v * lags.hysteresis + self.mean[TILT] * (1.0 - soc)
        return circuit.ocv_at_v(surface) + added_v, circuit.shape_at(surface) * drop_v

    def _circuit_error(self, profile: CellProfile) -> tuple[float, float]:
        """One standard deviation: in volts at rest, and as a share of the overpotential."""
        circuit = profile.circuit
        rest_v, share = 1.5 * max(circuit.error_v, 0.008), max(circuit.error_share, 0.1)
        if not profile.fitted:
            share = max(share, 0.25)
            rest_v = max(rest_v, 0.012 if profile.chemistry == "lfp" else 0.03)
        rest_v += 0.1 * max(-self.mean[CAPACITY], 0.0)  # Wear reshapes the open-circuit curve.
        # What the cell did before the first sample is unknown, and takes minutes to fade from its voltage.
        return rest_v + 0.025 * math.exp(-self.since_start_s / 300), share

    def _update(self, row: list[float], innovation: float, variance: float, corrected: Array = _ALL) -> Work[None]:
        self.mean, self.covariance = yield (
            CORRECTION,
            (self.mean, self.covariance, corrected, row, innovation, variance),
        )
