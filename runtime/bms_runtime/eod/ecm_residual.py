"""The EKF's circuit, corrected by the voltages of this discharge and the last few.

The EKF scales all resistances as one and knows no new shape of curve. A ridge regression on its residuals adds both.
"""

from dataclasses import dataclass

import numpy as np

from bms_runtime.eod import tuning
from bms_runtime.eod.discharge_log import C_RATES, DRAWN, TEMPERATURE_C, VOLTAGE_V
from bms_runtime.eod.forecast_state import ForecastState
from bms_runtime.util.arrays import Array, first_crossing, mean
from bms_runtime.util.elementwise import within

_FALLING_SOC = np.linspace(1, -0.2, 121)
_KNOTS = np.linspace(0, 1.2, 16)  # Depths of discharge.
_GAIN_ROWS = np.array([0, 1, 2, 3, 0, 0])  # The C-rate that each gain multiplies.
_GAINS_BY_RATE = np.eye(4)[:, _GAIN_ROWS]
_CURVE_TERMS = len(_KNOTS) + 4
_PRIOR_PRECISION = np.eye(_CURVE_TERMS + len(_GAIN_ROWS))


@dataclass(frozen=True)
class CorrectedPath:
    """The corrected circuit at each point of some charges ahead, for any load."""

    start: ForecastState
    soc: Array
    added_v: Array
    added_v_per_c: Array  # A row for the current and each branch.

    def voltage_v(self, c_rates: Array) -> Array:
        """`c_rates` may hold several scenarios."""
        plain_v = self.start.circuit_v(self.soc, c_rates)
        return plain_v + self.added_v + np.einsum("gn,g...n->...n", self.added_v_per_c, c_rates)


class EcmResidual:
    """The regression, fitted as it is made. Charges count from now."""

    def __init__(self, start: ForecastState) -> None:
        self.start = start
        self._v_per_c = start.profile.circuit.pulse_v_per_c * start.ekf.resistance_scale()
        self.knee_soc, self._knee_charge = _knee(start)
        self._weights, self.misfit_v = self._fit()

    def along(self, charge: Array) -> CorrectedPath:
        soc, _, terms = self._terms(charge, 1.0)
        added_v = self._weights[:_CURVE_TERMS] @ terms[:_CURVE_TERMS]
        added_v_per_c = (_GAINS_BY_RATE * self._weights[_CURVE_TERMS:]) @ terms[_CURVE_TERMS:]
        return CorrectedPath(self.start, soc, added_v, added_v_per_c)

    def _fit(self) -> tuple[Array, float]:
        """The weights, and the mean error that they leave."""
        start = self.start
        discharges = [(np.concatenate([start.now.blocks, [start.latest_block()]]), start.drawn)]
        discharges += [(one.blocks, start.reached(one)) for one in start.earlier if len(one.blocks)]
        points = np.concatenate([blocks for blocks, _ in discharges])
        age = np.arange(len(discharges)).repeat([len(blocks) for blocks, _ in discharges])
        charge = np.concatenate([blocks[:, DRAWN] - reached for blocks, reached in discharges])
        cell_c = np.concatenate([_held_temperature_c(*one) for one in discharges])
        c_rates = points[:, C_RATES].T
        soc, slope_v, design = self._terms(charge, age == 0)
        design[_CURVE_TERMS:] *= c_rates[_GAIN_ROWS]
        error_v = points[:, VOLTAGE_V] - start.circuit_v(soc, c_rates, cell_c)
        variance = tuning.NOISE_V**2 + (tuning.NOISE_SHARE * self._v_per_c * c_rates[0]) ** 2
        variance = (variance + (tuning.NOISE_SOC * slope_v) ** 2) * (1 + 0.5 * age) ** 2
        precision = 1 / variance
        for _ in range(2):  # The second time, points that fit badly count for less.
            weighed = design * precision
            weights = np.linalg.solve(weighed @ design.T + _PRIOR_PRECISION, weighed @ error_v)
            left_v = error_v - weights @ design
            precision = 1 / (variance + left_v**2 / 2)
        return weights, mean(np.abs(left_v))

    def _terms(self, charge: Array, own: Array | float) -> tuple[Array, Array, Array]:
        """The circuit's SoC and slope, and the terms, each scaled by its prior sigma. `own` is 1 in this discharge.

        The first `_CURVE_TERMS` add to the voltage, and the others multiply a C-rate.
        """
        start = self.start
        ocv_v = start.profile.circuit.ocv_at_v
        soc = start.soc - charge / start.capacity
        depth = 1 - soc
        if self.knee_soc:
            ramp = 1 + (charge - self._knee_charge) / max(self._knee_charge, 0.4 * start.capacity)
            soc += self.knee_soc * within(ramp, 0.0, 1.0)
        slope_v = (ocv_v(soc) - ocv_v(soc - 0.06)) / 0.06
        terms = np.empty((len(_PRIOR_PRECISION), len(charge)))
        terms[0] = tuning.CURVE_SIGMA_V
        # An exponential that underflows is slow.
        exponent = np.maximum((depth - _KNOTS[:, None]) ** 2 * (-0.5 / _KNOTS[1] ** 2), -60.0)
        terms[1:-9] = tuning.BUMP_SIGMA_V * np.exp(exponent)
        terms[-9] = tuning.OWN_SIGMA_V * own
        terms[-8] = tuning.OWN_SIGMA_SOC * own * slope_v * depth
        terms[-7] = tuning.LATEST_SIGMA_V * own * np.exp(np.abs(charge) / (-tuning.LATEST_SPAN_SOC * start.capacity))
        terms[-6:-2] = [[self._v_per_c * share] for share in tuning.RESISTANCE_SIGMA_SHARES]
        terms[-2] = 0.3 * self._v_per_c * (depth - 0.4)
        terms[-1] = tuning.OWN_RESISTANCE_SHARE * self._v_per_c * own
        return soc, slope_v, terms


def _knee(start: ForecastState) -> tuple[float, float]:
    """The shift of SoC that puts the circuit's knee where the last discharge ended, and the charge there.

    It goes only as far as the voltage was steep there: on a plateau an end says little of the charge left.
    """
    last = next(iter(start.ended), None)
    if last is None or last.end is None:
        return 0.0, 1.0
    curve_v = start.circuit_v(_FALLING_SOC, np.array(last.end[C_RATES]), last.end[TEMPERATURE_C])
    soc = first_crossing(_FALLING_SOC, curve_v, start.profile.cutoff_v)
    if soc is None:
        return 0.0, 1.0
    below_v, above_v = np.interp([soc - 0.01, soc + 0.01], _FALLING_SOC[::-1], curve_v[::-1]).tolist()
    slope_v = (above_v - below_v) / 0.02
    charge = last.end[DRAWN] - start.reached(last)
    shift = soc - start.soc + charge / start.capacity
    return min(max(shift, -0.3), 0.3) * slope_v**2 / (slope_v**2 + 2.0**2), charge


def _held_temperature_c(blocks: Array, reached: float) -> Array:
    """Past `reached` the temperature is held, as in a forecast, so the warming to come is learned with the curve."""
    drawn = blocks[:, DRAWN]
    cell_c = blocks[:, TEMPERATURE_C]
    return np.where(drawn > reached, np.interp(reached, drawn, cell_c), cell_c)
