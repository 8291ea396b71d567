"""A single-particle model of graphite cells, stepped for many at once.

No network is trained on it and the EKF does not share its form, so it is the bench's cell out of distribution.
The electrode potentials are the published fits of Chen et al. (2020) for NMC811 and graphite, and of Afshar et al.
(2017) for LFP.
"""

from typing import Literal

import numpy as np

from bms_runtime.cell.ecm import coldness
from bms_runtime.util.arrays import Array

# Per chemistry: the anode's and the cathode's lithium shares when empty and full, their R²/D in s, and the limits.
_DESIGNS = {
    "nmc": ((0.027, 0.905), (0.854, 0.267), (1000.0, 3000.0), (2.5, 4.2)),
    "lfp": ((0.013, 0.81), (0.74, 0.008), (1500.0, 100.0), (2.0, 3.6)),
}
_ROOTS = np.array([4.4934, 7.7253, 10.9041, 18.0])[:, None, None]  # Of tan x = x; the last stands for all the rest.
_SHARES = 2 / 3 / _ROOTS**2 * np.array([1, 1, 1, 7.0])[:, None, None]
_THERMAL_V = 0.0257


def _graphite_v(share: Array) -> Array:
    steps = ((0.0909, 29.8538, 0.1234), (0.04478, 14.9159, 0.2769), (0.0205, 30.4444, 0.6103))
    return 0.2482 + 1.9793 * np.exp(-39.3631 * share) - sum(a * np.tanh(b * (share - c)) for a, b, c in steps)


def _cathode_v(chemistry: str, share: Array) -> Array:
    if chemistry == "lfp":
        return 3.4077 - 0.020269 * share + 0.5 * np.exp(-150 * share) - 0.9 * np.exp(-30 * (1 - share))
    steps = ((0.0428, 18.5138, 0.5542), (17.7326, 15.7890, 0.3117), (-17.5842, 15.9308, 0.3120))
    return 4.4875 - 0.8090 * share - sum(a * np.tanh(b * (share - c)) for a, b, c in steps)


class ParticleCells:
    """Cells of one chemistry.

    Wear is lost lithium: the anode fills less, while the cathode still runs up to the same top.
    """

    def __init__(self, chemistry: Literal["nmc", "lfp"], soc: Array, ambient_c: float) -> None:
        self._chemistry = chemistry
        self.soc = soc
        self.ambient_c = ambient_c
        self._anode, self._cathode, times_s, (self.cutoff_v, self.full_v) = _DESIGNS[chemistry]
        self._times_s = np.array(times_s)[:, None]
        self._per_charge = np.array([self._anode[1] - self._anode[0], self._cathode[1] - self._cathode[0]])[:, None]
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
        anode = self._anode[0] + self._per_charge[0] * self.soc * self._capacity + ahead[0]
        cathode = self._cathode[1] - self._per_charge[1] * (1 - self.soc) * self._capacity + ahead[1]
        open_v = _cathode_v(self._chemistry, cathode.clip(-0.004, 1)) - _graphite_v(anode.clip(-0.01, 1))
        filled = np.stack([anode, cathode]).clip(0.01, 0.99)
        exchange_c_rate = np.array([[1.6], [5.0]]) * np.sqrt(filled * (1 - filled)) * np.exp(-4200 * cold)
        transfer_v = 2 * _THERMAL_V * np.arcsinh(c_rate / 2 / exchange_c_rate).sum(axis=0)
        over_v = (
            transfer_v + (0.03 * c_rate + 0.025 * self._electrolyte_c_rate) * np.exp(1800 * cold)
        ) * self._resistance
        self._warmth_k = self._warmth_k + (30 * over_v * c_rate - self._warmth_k) * -np.expm1(-dt_s / 600)
        return open_v + over_v + self._hysteresis * (0.012 if self._chemistry == "lfp" else 0.004)
