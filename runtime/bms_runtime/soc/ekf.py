"""The extended Kalman filter: coulomb counting, corrected from the voltage and from the SoC network.

The circuit's and the network's errors last for minutes. Each is a state that fades as charge moves,
so repeating a measurement does not count as new evidence.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from bms_runtime.cell.ecm import Circuit, EcmState
from bms_runtime.cell.profile import CellProfile
from bms_runtime.soc import kalman, tuning
from bms_runtime.soc.kalman import (
    CAPACITY,
    DIFFUSION,
    LOAD_ERROR,
    NETWORK_ERROR,
    OFFSET,
    RESISTANCE,
    REST_ERROR,
    SOC,
    STANDBY,
    STATES,
    TILT,
    ConsiderMask,
)
from bms_runtime.util.arrays import Array, Values

_ALL = ConsiderMask()
_BUT_SENSOR = ConsiderMask(OFFSET, STANDBY)
_BUT_CAPACITY = ConsiderMask(CAPACITY)
_BUT_COUNTING = ConsiderMask(SOC, OFFSET, STANDBY, CAPACITY)
_LASTING_ERRORS = (REST_ERROR, LOAD_ERROR, NETWORK_ERROR)
_SIGMA_POINT = math.sqrt(3)
_SOC_GRID = np.linspace(tuning.LOWEST_GUESS_SOC, 1.0, tuning.GUESS_POINTS)


def prior_of(profile: CellProfile) -> tuning.Prior:
    return tuning.FITTED_PRIOR if profile.fitted else tuning.BORROWED_PRIOR


def idle_drift_soc(idle_s: float) -> float:
    """The sigma that an unseen time adds to the SoC, even if the cell has rested."""
    return tuning.IDLE_DRIFT_SOC * math.sqrt(min(idle_s / 86_400, tuning.MOST_IDLE_DAYS))


def _h(weights: dict[int, float]) -> list[float]:
    """A row of the measurement matrix."""
    row = [0.0] * STATES
    for state, weight in weights.items():
        row[state] = weight
    return row


@dataclass(slots=True)
class Ekf:
    mean: list[float]
    covariance: Array
    ecm_state: EcmState[float] = field(default_factory=EcmState)
    since_start_s: float = 0.0
    # Counted since the last prediction, which need not run at every sample.
    pending_s: float = 0.0
    pending_charge: float = 0.0
    step_s: float = 0.0  # Of the latest sample.
    misfit: float = 0.0  # The running mean of the voltage's error, in sigmas of what the circuit is allowed.
    # The cell sags under the others of its pack, and has not been measured: it may have another curve and capacity.
    weak_cell: bool = False

    @staticmethod
    def new(profile: CellProfile) -> "Ekf":
        sigmas = np.array([*prior_of(profile), 1, 1, 1])
        return Ekf([0.5] + [0.0] * (STATES - 1), np.diag(sigmas**2))

    def sigma(self, state: int) -> float:
        return math.sqrt(self.covariance.item(state, state))

    def capacity(self, profile: CellProfile) -> float:
        """The slow-discharge capacity as a share of the nominal one."""
        return math.exp(self.mean[CAPACITY]) * profile.slow_capacity_ah / profile.nominal_capacity_ah

    def resistance_scale(self) -> float:
        """The resistance over the profile's."""
        return math.exp(self.mean[RESISTANCE])

    def soc(self, profile: CellProfile) -> float:
        soc = self.mean[SOC]
        if self.pending_charge:
            soc += self.pending_charge / self.capacity(profile)
        return soc if soc < 1.0 else 1.0

    def voltage_v(
        self,
        profile: CellProfile,
        soc: Values,
        state: EcmState[Values] | EcmState[float],
        temperature_c: Values | float,
    ) -> Values:
        """The circuit's voltage, with what has been learned of this cell."""
        lag, drop_v = self._load_terms(profile, state, temperature_c)
        open_v, load_v = self._parts_v(profile, soc, lag, drop_v, state.hysteresis)
        return open_v + load_v

    def step_v(self, profile: CellProfile, step_c_rate: float, temperature_c: float) -> float:
        """What a sudden change of current does to the voltage, at the least."""
        return profile.circuit.step_v(step_c_rate, temperature_c) * self.resistance_scale()

    def count(self, c_rate: float, dt_s: float) -> None:
        """`c_rate` has had the sensor's offset taken off."""
        self.ecm_state = self.ecm_state.after(c_rate, dt_s)
        self.since_start_s += dt_s
        self.step_s = dt_s
        self.pending_s += dt_s
        self.pending_charge += c_rate * dt_s / 3600.0

    def predict(self, profile: CellProfile) -> None:
        """The time update, over all that has been counted since the last."""
        if not self.pending_s:
            return
        hours = self.pending_s / 3600
        capacity = self.capacity(profile)
        moved_soc = self.pending_charge / capacity
        throughput = abs(moved_soc)
        aged = self.pending_s / tuning.ERROR_SPAN_S
        keep = math.exp(-throughput / tuning.CIRCUIT_ERROR_SPAN_SOC - aged)
        keep_network = math.exp(-throughput / tuning.NETWORK_ERROR_SPAN_SOC - aged)
        jacobian = [1.0] * REST_ERROR + [keep, keep, keep_network, -hours / capacity, -moved_soc]
        # A sample stands for its whole interval, so a dynamic current that is logged slowly is counted badly.
        part_s = min(max(self.step_s, tuning.LEAST_ALIASED_S), self.pending_s)
        aliasing_c_rate = (self.ecm_state.c_rate - self.ecm_state.slow_c_rate) * min(part_s / tuning.ALIASING_S, 1.0)
        aliasing_variance = aliasing_c_rate * aliasing_c_rate * hours * part_s / 3600.0
        process_variances = [
            tuning.SOC_DRIFT**2 * throughput + aliasing_variance + tuning.SOC_VARIANCE_PER_HOUR * hours,
            tuning.OFFSET_DRIFT_C_RATE**2 * hours / 24.0,
            0.0,
            tuning.CAPACITY_DRIFT**2 * throughput,
            tuning.RESISTANCE_DRIFT**2 * throughput,
            tuning.DIFFUSION_DRIFT**2 * throughput,
            profile.traits.tilt_drift_v**2 * throughput,
            1.0 - keep * keep,
            1.0 - keep * keep,
            1.0 - keep_network * keep_network,
        ]
        self.covariance = kalman.predicted(self.covariance, jacobian, process_variances)
        self.mean[SOC] += moved_soc
        for state in _LASTING_ERRORS:
            self.mean[state] *= jacobian[state]
        self.pending_s = 0.0
        self.pending_charge = 0.0

    def observe_voltage(
        self, profile: CellProfile, voltage_v: float, temperature_c: float, network_leads: bool
    ) -> float:
        """Return the measured voltage less the circuit's.

        While a trusted network reads the voltage, the circuit's reading of it is no further evidence of the charge.
        """
        mean = self.mean
        state = self.ecm_state
        soc = mean[SOC]
        soc_sigma = self.sigma(SOC) + 1e-4
        lag, drop_v = self._load_terms(profile, state, temperature_c)
        open_v, load_v = self._parts_v(profile, soc, lag, drop_v, state.hysteresis)
        expected_v = open_v + load_v
        # The slope is taken across the uncertainty: a local one would mislead on a plateau or at the knee.
        reach = _SIGMA_POINT * soc_sigma
        low_v = sum(self._parts_v(profile, soc - reach, lag, drop_v, state.hysteresis))
        high_v = sum(self._parts_v(profile, soc + reach, lag, drop_v, state.hysteresis))
        slope_v = (high_v - low_v) / (2.0 * reach)
        bend_v = (high_v + low_v - 2 * expected_v) / 4

        rest_sigma_v, load_share = self._circuit_error(profile)
        diffusion_v = slope_v * lag
        load_sigma_v = load_share * load_v + tuning.DIFFUSION_ERROR_SHARE * diffusion_v
        allowed_v2 = rest_sigma_v**2 + load_sigma_v**2
        # The RC branches assumed a steady current, which a changing one that is logged slowly is not.
        unsettled_v = profile.circuit.fast_v_per_c * self.resistance_scale() * (state.c_rate - state.slow_c_rate)
        unsettled_v *= tuning.UNSETTLED_SHARE
        noise_variance = tuning.CIRCUIT_NOISE**2 * allowed_v2 + bend_v**2 + unsettled_v**2

        error_v = voltage_v - expected_v
        innovation_v = error_v - (rest_sigma_v * mean[REST_ERROR] + load_sigma_v * mean[LOAD_ERROR])
        h = [slope_v, 0.0, 0.0, 0.0, load_v, diffusion_v, 1 - soc, rest_sigma_v, load_sigma_v, 0.0]
        rested = abs(state.diffusion_c_rate) < tuning.RESTED_C_RATE
        mask = _BUT_COUNTING if network_leads else _ALL if rested else _BUT_SENSOR
        kalman.update(mean, self.covariance, h, innovation_v, noise_variance, mask)

        # A cell that was run flat recovers far slower than the circuit, which is no sign of another cell.
        worst = tuning.POOR_FIT + 1 if soc < tuning.NEAR_EMPTY_SOC and error_v < 0 else tuning.WORST_FIT
        error_sigmas = abs(error_v) / math.sqrt(allowed_v2 + (slope_v * soc_sigma) ** 2)
        self.misfit += tuning.MISFIT_GAIN * (min(error_sigmas, worst) - self.misfit)
        if rested and abs(mean[REST_ERROR]) > tuning.POOR_FIT:  # A circuit is not that wrong at rest; the SoC is.
            error_soc = error_v / max(slope_v, tuning.LEAST_SLOPE_V)
            self.set_soc(mean[SOC], min(math.hypot(soc_sigma, error_soc), tuning.UNKNOWN_SOC_SIGMA))
        elif self.misfit > tuning.POOR_FIT:
            self.widen_soc(tuning.POOR_FIT_SOC_SIGMA**2)
        return error_v

    def observe_network(self, soc: float, sigma: float, answers: int, tells_capacity: bool) -> None:
        """One answer may stand for several alike."""
        innovation = soc - self.mean[SOC] - sigma * self.mean[NETWORK_ERROR]
        noise_variance = (tuning.NETWORK_NOISE * sigma) ** 2 / answers
        mask = _ALL if tells_capacity else _BUT_CAPACITY
        self._observe({SOC: 1.0, NETWORK_ERROR: sigma}, innovation, noise_variance, mask)

    def renew_network_error(self, keep: float) -> None:
        """The network's next answers share only this much of their lasting error with the earlier ones."""
        self.mean[NETWORK_ERROR] *= keep
        self.covariance[NETWORK_ERROR, :] *= keep
        self.covariance[:, NETWORK_ERROR] *= keep
        self.covariance[NETWORK_ERROR, NETWORK_ERROR] += 1 - keep**2

    def observe_full(self, soc: float) -> None:
        """The charger's taper is sure evidence, so a large innovation is the filter's own fault."""
        innovation = soc - self.mean[SOC]
        self.widen_soc(max(innovation**2 / 4 - self.covariance[SOC, SOC], 0))
        self._observe({SOC: 1.0}, innovation, tuning.FULL_SIGMA**2, _BUT_SENSOR)

    def observe_offset(self, offset_c_rate: float, sigma_c_rate: float) -> None:
        self._observe({OFFSET: 1.0}, offset_c_rate - self.mean[OFFSET], sigma_c_rate**2, _ALL)

    def observe_idle(self, reading_c_rate: float, sigma_c_rate: float) -> None:
        innovation = reading_c_rate - self.mean[OFFSET] - self.mean[STANDBY]
        self._observe({OFFSET: 1.0, STANDBY: 1.0}, innovation, sigma_c_rate**2, _ALL)

    def set_standby(self, sigma_c_rate: float, change_c_rate: float) -> None:
        """For another idle reading, `change_c_rate` from the last, on which the offset may have been misjudged."""
        self._set(STANDBY, 0.0, sigma_c_rate)
        self.covariance[OFFSET, OFFSET] += change_c_rate**2

    def set_weak_cell(self, weak: bool) -> None:
        if weak and not self.weak_cell:
            self.widen_soc(tuning.WEAK_SOC_SIGMA**2)
            self.covariance[CAPACITY, CAPACITY] += tuning.WEAK_CAPACITY_SIGMA**2
            self.covariance[TILT, TILT] += tuning.WEAK_TILT_SIGMA_V**2
        self.weak_cell = weak

    def widen_soc(self, variance: float) -> None:
        self.covariance[SOC, SOC] += variance

    def set_soc(self, soc: float, sigma: float) -> None:
        for state in _LASTING_ERRORS:
            self._set(state, 0.0, 1.0)
        self._set(SOC, soc, sigma)

    def follow(self, profile: CellProfile, soc: float, capacity: float, offset_c_rate: float) -> None:
        """Take these values from the learner. The idle reading, which is offset and standby together, stays."""
        mean = self.mean
        mean[CAPACITY] = math.log(capacity * profile.nominal_capacity_ah / profile.slow_capacity_ah)
        mean[SOC] = soc - self.pending_charge / capacity
        mean[STANDBY] += mean[OFFSET] - offset_c_rate
        mean[OFFSET] = offset_c_rate

    def set_sigmas(self, soc_sigma: float, capacity_sigma: float) -> None:
        self._set(SOC, self.mean[SOC], soc_sigma)
        self._set(CAPACITY, self.mean[CAPACITY], capacity_sigma)

    def change_circuit(self, old: Circuit, new: Circuit) -> None:
        """The resistance stays as the EKF has found it. The rest of the new circuit has the tilt and lag in it."""
        self.mean[RESISTANCE] += math.log(old.pulse_v_per_c / new.pulse_v_per_c)
        self.mean[DIFFUSION] *= tuning.KEPT_CORRECTION
        self.mean[TILT] *= tuning.KEPT_CORRECTION

    def rebase(self, capacity_ratio: float, resistance_ratio: float) -> None:
        """For a new profile. The ratios are the old one's values over its own, so the cell's stay as they are."""
        self.mean[CAPACITY] += math.log(capacity_ratio)
        self.mean[RESISTANCE] += math.log(resistance_ratio)

    def pass_gap(self, profile: CellProfile, c_rate: float, gap_s: float) -> None:
        """Let the circuit rest through it."""
        self.predict(profile)
        rested = self.ecm_state.after(0.0, gap_s)
        self.ecm_state = EcmState(c_rate, c_rate / 2, rested.slow_c_rate, rested.diffusion_c_rate, rested.hysteresis)
        self.since_start_s = 0.0

    def restart(
        self, profile: CellProfile, voltage_v: float, c_rate: float, temperature_c: float, gap_s: float | None
    ) -> bool:
        """Find the SoC anew from one voltage. Return whether the old one still stands.

        After a gap the cell has most likely rested, unless it was last seen at work. With no past, `gap_s` is None.
        """
        used_share = 1.0 if abs(self.ecm_state.fast_c_rate) > tuning.BUSY_C_RATE else tuning.USED_IN_GAP_SHARE
        self.pass_gap(profile, c_rate, gap_s or 0.0)
        likelihood = self._likelihood(profile, voltage_v, temperature_c)
        if gap_s is not None:
            sigma = math.hypot(self.sigma(SOC), idle_drift_soc(gap_s))
            near = np.abs(_SOC_GRID - self.mean[SOC]) < sigma + tuning.NEAR_SOC
            if gap_s < tuning.REBOOT_S or (near.any() and likelihood[near].max() > tuning.LEAST_LIKELIHOOD):
                # Where the voltage would have fitted other charges as well, it is no proof of a rest.
                elsewhere = float(np.average((_SOC_GRID - self.mean[SOC]) ** 2, weights=likelihood))
                self.covariance[SOC, SOC] = sigma**2 + used_share * elsewhere * min(gap_s / 3600, 1)
                return True
        soc = float(np.average(_SOC_GRID, weights=likelihood))
        # Widened because the next update reads the same voltage again.
        sigma = 2 * math.sqrt(np.average((_SOC_GRID - soc) ** 2, weights=likelihood))
        self.set_soc(soc, sigma + tuning.LEAST_GUESS_SIGMA)
        return False

    def _likelihood(self, profile: CellProfile, voltage_v: float, temperature_c: float) -> Array:
        """Of this voltage at each SoC of the grid, over that of the likeliest."""
        lag, drop_v = self._load_terms(profile, self.ecm_state, temperature_c)
        open_v, load_v = self._parts_v(profile, _SOC_GRID, lag, drop_v, self.ecm_state.hysteresis)
        rest_sigma_v, load_share = self._circuit_error(profile)
        variance = rest_sigma_v**2 + load_v**2 * (load_share**2 + self.covariance[RESISTANCE, RESISTANCE])
        log_likelihood = -0.5 * ((open_v + load_v - voltage_v) ** 2 / variance + np.log(variance))
        return np.exp(log_likelihood - log_likelihood.max())

    def _observe(self, h: dict[int, float], innovation: float, noise_variance: float, mask: ConsiderMask) -> None:
        kalman.update(self.mean, self.covariance, _h(h), innovation, noise_variance, mask)

    def _set(self, state: int, mean: float, sigma: float) -> None:
        self.covariance[state, :] = 0.0
        self.covariance[:, state] = 0.0
        self.covariance[state, state] = sigma**2
        self.mean[state] = mean

    def _load_terms(
        self, profile: CellProfile, state: EcmState[Values] | EcmState[float], temperature_c: Values | float
    ) -> tuple[Values | float, Values | float]:
        """What a load does at any SoC: the surface's lag and the resistive drop."""
        lag = profile.circuit.surface_lag(state, temperature_c) * math.exp(self.mean[DIFFUSION])
        return lag, profile.circuit.drop_v(state, temperature_c) * self.resistance_scale()

    def _parts_v(
        self, profile: CellProfile, soc: Values, lag: Values | float, drop_v: Values | float, hysteresis: Values | float
    ) -> tuple[Values, Values]:
        """The open-circuit voltage and the overpotential."""
        circuit = profile.circuit
        ocv_v, shape = circuit.at_surface(soc + lag)
        added_v = circuit.hysteresis_v * hysteresis + self.mean[TILT] * (1.0 - soc)
        return ocv_v + added_v, shape * drop_v

    def _circuit_error(self, profile: CellProfile) -> tuple[float, float]:
        """One sigma: in volts at rest, and as a share of the overpotential."""
        rest_v = tuning.REST_ERROR_SHARE * max(profile.circuit.error_v, tuning.LEAST_REST_ERROR_V)
        share = max(profile.circuit.error_share, tuning.LEAST_LOAD_ERROR_SHARE)
        if not profile.fitted:
            share = max(share, tuning.BORROWED_LOAD_ERROR_SHARE)
            rest_v = max(rest_v, profile.traits.borrowed_ocv_sigma_v)
        rest_v += tuning.ERROR_V_PER_LOG_WEAR * max(-self.mean[CAPACITY], 0.0)  # Wear reshapes the OCV curve.
        # What the cell did before the first sample is unknown, and takes minutes to fade from its voltage.
        return rest_v + tuning.UNKNOWN_PAST_V * math.exp(-self.since_start_s / tuning.UNKNOWN_PAST_TAU_S), share
