"""Daigle and Kulkarni's electrochemical 18650 cell (2013), stepped for many at once.

It has the equations and default parameters of ProgPy's `BatteryElectroChemEOD`, and a test holds it to that.
"""

from dataclasses import dataclass

import numpy as np

from bms_runtime.util.arrays import Array

_FARADAY = 96487.0
_V_PER_K = 8.3144621 / _FARADAY
_AMBIENT_K = 292.1
_HEAT_J_PER_K = 37.04
_COOLING_S = 100.0
_FULL_SHARE = 0.6  # Of the anode's sites. The cathode holds the rest of the lithium.
_SURFACE = 0.1  # Of each electrode's volume.
_DIFFUSION_S = 7e6 * 2e-5 * _SURFACE * (1 - _SURFACE)
_OHMIC_S = 6.08671
_ANODE_S = 1001.38
_CATHODE_S = 46.4311
_ANODE_EXCHANGE_A = 0.000437545 * 2120.96
_CATHODE_EXCHANGE_A = 0.00030962 * 248898
_CATHODE_J_PER_MOL = (
    *(-31593.7, 0.106747, 24606.4, -78561.9, 13317.9, 307387, 84916.1),
    *(-1074690.0, 2285.04, 990894, 283920, -161513, -469218),
)


def _redlich_kister_v(share: Array, terms_j_per_mol: tuple[float, ...]) -> Array:
    tilt = 2 * share - 1
    mixed = 2 * share * (1 - share)
    terms = (a * (tilt ** (k + 1) - k * mixed * tilt ** max(k - 1, 0)) for k, a in enumerate(terms_j_per_mol))
    return sum(terms, np.zeros_like(share)) / _FARADAY


_SHARES = np.linspace(0, 1, 50_001)  # So fine that the nearest point is within 0.1 mV.
_EXCESS_V = 4.02 + _redlich_kister_v(1 - _SHARES, _CATHODE_J_PER_MOL) - _redlich_kister_v(_SHARES, (86.19,))


@dataclass
class ElectrochemicalCells:
    """Cells of any age, full at first.

    `euler_s` is the step of the integrator to imitate: ProgPy's curves depend on it a little.
    """

    mobile_charge_a_s: Array
    resistance_ohm: Array
    euler_s: float | Array = 1.0
    drawn_a_s: float | Array = 0.0
    diffusion_ratio: float | Array = 1.0  # Of the time that diffusion takes, over the model's own.
    # How far the anode's surface has run ahead of its mean, as charge of the whole.
    _depletion_a_s: float | Array = 0.0
    _ohmic_v: float | Array = 0.0
    _anode_v: float | Array = 0.0
    _cathode_v: float | Array = 0.0
    _warmth_k: float | Array = 0.0

    @property
    def temperature_c(self) -> float | Array:
        return _AMBIENT_K + self._warmth_k - 273.15

    def step(self, current_a: float | Array, dt_s: float) -> Array:
        """Hold a current, negative for a load, and return each cell's voltage. Good for steps of a few seconds."""

        def towards(value: float | Array, goal: float | Array, tau_s: float | Array) -> Array:
            return goal + (value - goal) * np.exp(dt_s / self.euler_s * np.log1p(-self.euler_s / tau_s))

        load_a = -current_a
        share = self._surface_share()
        scaled_a = load_a / (2 * np.sqrt(share * (1 - share)))
        slope_v = 2 * _V_PER_K * (_AMBIENT_K + self._warmth_k)
        heat_w = (self._ohmic_v + self._anode_v + self._cathode_v) * load_a
        self._warmth_k = towards(self._warmth_k, heat_w * _COOLING_S / _HEAT_J_PER_K, _COOLING_S)
        self._ohmic_v = towards(self._ohmic_v, load_a * self.resistance_ohm, _OHMIC_S)
        self._anode_v = towards(self._anode_v, slope_v * np.arcsinh(scaled_a / _ANODE_EXCHANGE_A), _ANODE_S)
        self._cathode_v = towards(self._cathode_v, slope_v * np.arcsinh(scaled_a / _CATHODE_EXCHANGE_A), _CATHODE_S)
        diffusion_s = _DIFFUSION_S * self.diffusion_ratio
        self._depletion_a_s = towards(self._depletion_a_s, load_a * diffusion_s * (1 / _SURFACE - 1), diffusion_s)
        self.drawn_a_s = self.drawn_a_s + load_a * dt_s
        share = self._surface_share()
        entropy_v = 2 * _V_PER_K * (_AMBIENT_K + self._warmth_k) * np.log(share / (1 - share))
        excess_v = _EXCESS_V[np.rint(share * (len(_SHARES) - 1)).astype(int)]
        return excess_v + entropy_v - self._ohmic_v - self._anode_v - self._cathode_v

    def _surface_share(self) -> Array:
        return (_FULL_SHARE * (1 - (self.drawn_a_s + self._depletion_a_s) / self.mobile_charge_a_s)).clip(1e-7, 0.99)
