"""The electrochemical cell with the wear that real cells show, and that its two ageing parameters cannot.

A real cell loses far more charge than the Dynaformer paper's, and its slow polarisation grows as it does. With these
terms the model follows the NASA B and CALCE training cells to about 10 mV, and the ranges span those fits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bms_hil.loads.generator import log_uniforms
from bms_hil.plants.electrochemistry import ElectrochemicalCells
from bms_runtime.util.arrays import Array

_NEW_CHARGE_A_S = (6800.0, 8600.0)
_MOST_LOST = 0.68
_OHMIC_OHM = (0.03, 0.2)
_NEW_POLARISATION_OHM = 0.015
_POLARISATION_GROWTH = 2.6  # In its log, from new to the most worn.
_POLARISATION_S = (30.0, 600.0)
_MOST_STEEPENING = 3.0


class Wear(NamedTuple):
    """A value per cell."""

    mobile_charge_a_s: Array
    resistance_ohm: Array
    polarisation_ohm: Array
    polarisation_s: Array
    steepening: Array  # The share by which the polarisation has grown at empty.
    diffusion_ratio: Array
    offset_v: Array
    tilt_v: Array  # What the OCV has gained at empty.

    def take(self, rows: Array) -> "Wear":
        return Wear(*(values[rows] for values in self))

    @staticmethod
    def random(rng: np.random.Generator, count: int) -> "Wear":
        worn = rng.random(count)
        polarisation_ohm = _NEW_POLARISATION_OHM * np.exp(_POLARISATION_GROWTH * worn + rng.normal(0, 0.5, count))
        return Wear(
            rng.uniform(*_NEW_CHARGE_A_S, count) * (1 - _MOST_LOST * worn),
            log_uniforms(rng, *_OHMIC_OHM, count),
            polarisation_ohm,
            log_uniforms(rng, *_POLARISATION_S, count),
            rng.uniform(0, _MOST_STEEPENING, count),
            np.exp(rng.normal(0.2, 0.5, count)),
            rng.normal(-0.005, 0.012, count),
            rng.normal(0, 0.04, count) + rng.random(count) * polarisation_ohm,
        )


@dataclass
class WornCells:
    """Full at first."""

    wear: Wear

    def __post_init__(self) -> None:
        none = np.zeros_like(self.wear.resistance_ohm)
        self._cells = ElectrochemicalCells(self.wear.mobile_charge_a_s, none, diffusion_ratio=self.wear.diffusion_ratio)
        self._polarised_a = none

    def step(self, current_a: float | Array, dt_s: float) -> Array:
        """As `ElectrochemicalCells.step`."""
        wear = self.wear
        voltage_v = self._cells.step(current_a, dt_s)
        depth = np.minimum(self._cells.drawn_a_s / wear.mobile_charge_a_s, 1.0)
        self._polarised_a = current_a + (self._polarised_a - current_a) * np.exp(-dt_s / wear.polarisation_s)
        slow_v = self._polarised_a * wear.polarisation_ohm * (1 + wear.steepening * depth**3)
        return voltage_v + current_a * wear.resistance_ohm + slow_v + wear.offset_v + wear.tilt_v * depth
