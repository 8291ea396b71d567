"""A single-particle model of graphite cells, stepped for many at once.

No network is trained on it and the EKF does not share its form, so it is the bench's cell out of distribution.
The electrode potentials are the published fits of Chen et al. (2020) for NMC811 and graphite, and of Afshar et al.
(2017) for LFP.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bms_runtime.cell.ecm import coldness
from bms_runtime.util.arrays import Array

_ROOTS = np.array([4.4934, 7.7253, 10.9041, 18.0])[:, None, None]  # Of tan x = x; the last stands for all the rest.
_SHARES = 2 / 3 / _ROOTS**2 * np.array([1, 1, 1, 7.0])[:, None, None]
_THERMAL_V = 0.0257


def _graphite_v(share: Array) -> Array:
    steps = ((0.0909, 29.8538, 0.1234), (0.04478, 14.9159, 0.2769), (0.0205, 30.4444, 0.6103))
    return 0.2482 + 1.9793 * np.exp(-39.3631 * share) - sum(a * np.tanh(b * (share - c)) for a, b, c in steps)


def _nmc_v(share: Array) -> Array:
    steps = ((0.0428, 18.5138, 0.5542), (17.7326, 15.7890, 0.3117), (-17.5842, 15.9308, 0.3120))
    return 4.4875 - 0.8090 * share - sum(a * np.tanh(b * (share - c)) for a, b, c in steps)


def _lfp_v(share: Array) -> Array:
    return 3.4077 - 0.020269 * share + 0.5 * np.exp(-150 * share) - 0.9 * np.exp(-30 * (1 - share))


class _Design(NamedTuple):
    """What differs between chemistries."""

    cathode_v: Callable[[Array], Array]
    # Each electrode's lithium share in an empty cell and in a full one.
    anode: tuple[float, float]
    cathode: tuple[float, float]
    diffusion_s: tuple[float, float]  # R²/D of the anode and of the cathode.
    cutoff_v: float
    full_v: float
    hysteresis_v: float


_DESIGNS = {
    "nmc": _Design(_nmc_v, (0.027, 0.905), (0.854, 0.267), (1000.0, 3000.0), 2.5, 4.2, 0.004),
    "lfp": _Design(_lfp_v, (0.013, 0.81), (0.74, 0.008), (1500.0, 100.0), 2.0, 3.6, 0.012),
}


class ParticleCells:
    """Cells of one chemistry.

    Wear is lost lithium: the anode fills less, while the cathode still runs up to the same top.
    """

    def __init__(self, chemistry: str, soc: Array, ambient_c: float) -> None:
        design = _DESIGNS[chemistry]
        self._design = design
        self.soc = soc
        self.ambient_c = ambient_c
        self.cutoff_v = design.cutoff_v
        self.full_v = design.full_v
        self._times_s = np.array(design.diffusion_s)[:, None]
        self._per_charge = np.diff([design.anode, design.cathode])
        self._capacity: float | Array = 1.0
        self._resistance: float | Array = 1.0
        self._diffusion_c_rate: float | Array = 0.0
        self._electrolyte_c_rate = 0.0
        self._hysteresis = 0.0
        self._warmth_k: float | Array = 0.0

    @property
    def temperature_c(self) -> float | Array:
        return self.ambient_c + self._warmth_k

    def wear(self, capacity_ratio: Array, resistance_ratio: Array) -> None:
        self._capacity = capacity_ratio
        self._resistance = resistance_ratio

    def step(self, c_rate: float, dt_s: float) -> Array:
        self.soc = self.soc + c_rate * dt_s / 3600 / self._capacity
        cold = coldness(self.temperature_c)
        times_s = self._times_s * np.exp(2500 * cold)
        self._diffusion_c_rate = c_rate + (self._diffusion_c_rate - c_rate) * np.exp(-dt_s * _ROOTS**2 / times_s)
        self._electrolyte_c_rate += (c_rate - self._electrolyte_c_rate) * -np.expm1(-dt_s / 35)
        self._hysteresis += (np.sign(c_rate) - self._hysteresis) * -np.expm1(-abs(c_rate) * dt_s / 3600 / 0.04)
        ahead = self._per_charge * times_s / 3600 * (_SHARES * self._diffusion_c_rate).sum(axis=0)
        anode = self._design.anode[0] + self._per_charge[0] * self.soc * self._capacity + ahead[0]
        cathode = self._design.cathode[1] - self._per_charge[1] * (1 - self.soc) * self._capacity + ahead[1]
        open_v = self._design.cathode_v(cathode.clip(-0.004, 1)) - _graphite_v(anode.clip(-0.01, 1))
        filled = np.stack([anode, cathode]).clip(0.01, 0.99)
        exchange_c_rate = np.array([[1.6], [5.0]]) * np.sqrt(filled * (1 - filled)) * np.exp(-4200 * cold)
        transfer_v = 2 * _THERMAL_V * np.arcsinh(c_rate / 2 / exchange_c_rate).sum(axis=0)
        over_v = (
            transfer_v + (0.03 * c_rate + 0.025 * self._electrolyte_c_rate) * np.exp(1800 * cold)
        ) * self._resistance
        self._warmth_k = self._warmth_k + (30 * over_v * c_rate - self._warmth_k) * -np.expm1(-dt_s / 600)
        return open_v + over_v + self._hysteresis * self._design.hysteresis_v
