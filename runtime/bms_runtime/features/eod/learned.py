"""The filter's circuit, corrected by the voltages of this discharge and the last few.

The filter scales all resistances as one and knows no new shape of curve. A ridge regression on the trace adds both.
"""

from dataclasses import dataclass

import numpy as np

from bms_runtime.arrays import Array, Number, first_crossing, mean
from bms_runtime.elementwise import within
from bms_runtime.features.eod.situation import Situation
from bms_runtime.load_ahead import lags_of
from bms_runtime.tracking.trace import DRAWN, RATES_C, TEMPERATURE_C, VOLTAGE_V

_FALLING_SOC = np.linspace(1, -0.2, 121)
_KNOTS = np.linspace(0, 1.2, 16)
# Standard deviations before any sample. Of what all discharges share: volts, and shares of the resistance;
_CURVE_V, _BUMP_V, _RESISTANCE_SHARES = 0.03, 0.02, np.array([0.3, 0.3, 0.3, 0.2])
# of how this one differs from the others;
_OWN_V, _OWN_RESISTANCE_SHARE, _OWN_SOC, _LATEST_V, _LATEST_SOC = 0.012, 0.04, 0.015, 0.008, 0.06
# and of each point's own error.
_NOISE_V, _NOISE_SHARE, _NOISE_SOC = 0.006, 0.03, 0.006
_GAIN_ROWS = np.array([0, 1, 2, 3, 0, 0])  # The rate that each gain multiplies.
_GAINS_BY_RATE = np.eye(4)[:, _GAIN_ROWS]
_CURVE_TERMS = len(_KNOTS) + 4
_PRIOR = np.eye(_CURVE_TERMS + len(_GAIN_ROWS))


@dataclass(frozen=True)
class Way:
    """The corrected circuit at each point of some charges ahead, for any load."""

    at: Situation
    soc: Array
    added_v: Array
    added_v_per_c: Array  # A row for the current and each of its lags.

    def voltage_v(self, rates_c: Array) -> Array:
        """`rates_c` may hold several courses."""
        tracker = self.at.tracker
        plain_v = tracker.charge.voltage_v(self.at.profile, self.soc, lags_of(rates_c), tracker.cell_c)
        return plain_v + self.added_v + np.einsum("gn,g...n->...n", self.added_v_per_c, rates_c)


@dataclass
class LearnedCircuit:
    """Charges count from now."""

    at: Situation
    # The SoC that puts the circuit's knee where the last discharge ended, and the charge there.
    knee_soc: float = 0.0
    knee_charge: float = 1.0
    weights: Array | None = None
    misfit_v: float = 0.0

    @staticmethod
    def fit(at: Situation) -> "LearnedCircuit":
        learned, tracker = LearnedCircuit(at), at.tracker
        learned._place_knee()
        latest = [0, 0, 0, at.drawn, tracker.gate.voltage_v, tracker.cell_c, *at.rates_c]
        points = np.concatenate([at.now.blocks, [latest]])
        age, charge, cell_c = np.zeros(len(points)), points[:, DRAWN] - at.drawn, _as_forecast_c(points, at.drawn)
        if earlier := [(one.blocks, at.reached(one)) for one in at.earlier if len(one.blocks)]:
            age = np.repeat(np.arange(len(earlier) + 1), [len(points), *(len(blocks) for blocks, _ in earlier)])
            charge = np.concatenate([charge, *(blocks[:, DRAWN] - reached for blocks, reached in earlier)])
            cell_c = np.concatenate([cell_c, *(_as_forecast_c(*one) for one in earlier)])
            points = np.concatenate([points, *(blocks for blocks, _ in earlier)])
        rates_c = points[:, RATES_C].T
        soc, slope_v, design = learned._terms(charge, age == 0)
        error_v = points[:, VOLTAGE_V] - tracker.charge.voltage_v(at.profile, soc, lags_of(rates_c), cell_c)
        design[_CURVE_TERMS:] *= rates_c[_GAIN_ROWS]
        variance = _NOISE_V**2 + (_NOISE_SHARE * learned._v_per_c * rates_c[0]) ** 2
        variance = (variance + (_NOISE_SOC * slope_v) ** 2) * (1 + 0.5 * age) ** 2
        trust = 1 / variance
        for _ in range(2):  # The second time, points that fit badly count for less.
            weighed = design * trust
            learned.weights = np.linalg.solve(weighed @ design.T + _PRIOR, weighed @ error_v)
            left_v = error_v - learned.weights @ design
            trust = 1 / (variance + left_v**2 / 2)
        learned.misfit_v = mean(np.abs(left_v))
        return learned

    def along(self, charge: Array) -> Way:
        assert self.weights is not None
        soc, _, terms = self._terms(charge, 1.0)
        added_v_per_c = (_GAINS_BY_RATE * self.weights[_CURVE_TERMS:]) @ terms[_CURVE_TERMS:]
        return Way(self.at, soc, self.weights[:_CURVE_TERMS] @ terms[:_CURVE_TERMS], added_v_per_c)

    @property
    def _v_per_c(self) -> float:
        return self.at.profile.circuit.pulse_v_per_c * self.at.tracker.charge.resistance_scale()

    def _place_knee(self) -> None:
        """Only as far as the voltage was steep there: on a plateau an end says little of the charge left."""
        at = self.at
        last = next(iter(at.ended), None)
        if last is None or last.end is None:
            return
        lags = lags_of(np.array(last.end[RATES_C]))
        curve_v = at.tracker.charge.voltage_v(at.profile, _FALLING_SOC, lags, last.end[TEMPERATURE_C])
        soc = first_crossing(_FALLING_SOC, curve_v, at.profile.cutoff_v)
        if soc is not None:
            slope_v = np.diff(np.interp([soc - 0.01, soc + 0.01], _FALLING_SOC[::-1], curve_v[::-1]))[0] / 0.02
            self.knee_charge = last.end[DRAWN] - at.reached(last)
            shift = soc - at.soc + self.knee_charge / at.capacity
            self.knee_soc = float(min(max(shift, -0.3), 0.3) * slope_v**2 / (slope_v**2 + 2.0**2))

    def _terms(self, charge: Array, own: Number) -> tuple[Array, Array, Array]:
        """The circuit's SoC and slope, and the terms, each scaled by its deviation.

        The first `_CURVE_TERMS` add to the voltage, and the others multiply a rate.
        """
        at, ocv_v, v_per_c = self.at, self.at.profile.circuit.ocv_at_v, self._v_per_c
        soc = at.soc - charge / at.capacity
        depth = 1 - soc
        if self.knee_soc:
            ramp = 1 + (charge - self.knee_charge) / max(self.knee_charge, 0.4 * at.capacity)
            soc += self.knee_soc * within(ramp, 0.0, 1.0)
        slope_v, terms = (ocv_v(soc) - ocv_v(soc - 0.06)) / 0.06, np.empty((len(_PRIOR), len(charge)))
        terms[0] = _CURVE_V
        terms[1:-9] = _BUMP_V * np.exp((depth - _KNOTS[:, None]) ** 2 * (-0.5 / _KNOTS[1] ** 2))
        terms[-9] = _OWN_V * own
        terms[-8] = _OWN_SOC * own * slope_v * depth
        terms[-7] = _LATEST_V * own * np.exp(np.abs(charge) / (-_LATEST_SOC * at.capacity))
        terms[-6:-2] = v_per_c * _RESISTANCE_SHARES[:, None]
        terms[-2] = 0.3 * v_per_c * (depth - 0.4)
        terms[-1] = _OWN_RESISTANCE_SHARE * v_per_c * own
        return soc, slope_v, terms


def _as_forecast_c(blocks: Array, reached: float) -> Array:
    """Ahead the temperature is held, as in a forecast, so that the warming to come is learned with the curve."""
    drawn, cell_c = blocks[:, DRAWN], blocks[:, TEMPERATURE_C]
    return np.where(drawn > reached, np.interp(reached, drawn, cell_c), cell_c)
