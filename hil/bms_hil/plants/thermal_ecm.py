"""A thermal multi-RC equivalent circuit with hysteresis, stepped for many cells at once.

It is on purpose not the EKF's circuit: it has more branches, time constants that differ from cell to cell and
grow in the cold, hysteresis that depends on the charge, and a core that is warmer than its thermometer.
"""

from dataclasses import dataclass, field

import numpy as np

from bms_runtime.cell.ecm import ROOM_C, coldness
from bms_runtime.util.arrays import Array

TABLE_SOC = np.linspace(-0.3, 1.3, 321)
# The rows of a per-branch parameter. The first two saturate together, and the last two shift the surface SoC.
OHMIC, FAST, SLOW, SLOWEST, DIFFUSION, DEEP_DIFFUSION = range(6)


@dataclass(frozen=True)
class EcmCells:
    """The parameters of many cells.

    The last axis of every array runs over the cells. Tables have a row per `TABLE_SOC`.
    """

    ocv_v: Array
    hysteresis_v: Array
    resistance_shape: Array
    # A row per branch: volts per C at 25 °C, or for diffusion SoC per C.
    gain_per_c: Array
    tau_s: Array
    activation_k: Array
    contact_v_per_c: Array
    saturation_v: Array
    charge_resistance_ratio: Array
    hysteresis_per_cycle: Array
    fading_share: Array  # Of the hysteresis, what short reversals wear away, as in Plett's one-state model.
    entropy_v_per_k: Array  # At empty; none at full.
    capacity: Array  # The slow-discharge capacity over the nominal one.
    heating_k_per_w_per_ah: Array
    thermal_tau_s: Array
    surface_share: Array  # Of the core's warmth, what the thermometer sees.


@dataclass
class ThermalEcm:
    cells: EcmCells
    soc: float | Array = 1.0
    ambient_c: float | Array = ROOM_C
    hysteresis: float | Array = 1.0
    warmth_k: float | Array = 0.0
    branch_c_rate: float | Array = 0.0
    _fading: float | Array = field(init=False, repr=False)
    _tables: Array = field(init=False, repr=False)

    def __post_init__(self) -> None:
        cells = self.cells
        self._fading = self.hysteresis
        self._tables = np.stack([cells.ocv_v.T, cells.hysteresis_v.T, cells.resistance_shape.T], axis=-1).reshape(-1, 3)

    @property
    def temperature_c(self) -> Array:
        return self.ambient_c + self.cells.surface_share * self.warmth_k

    def step(self, c_rate: float | Array, dt_s: float) -> Array:
        """Hold a C-rate for `dt_s` and return each cell's terminal voltage."""
        cells = self.cells
        core_c = self.ambient_c + self.warmth_k
        moved = c_rate * dt_s / 3600 / cells.capacity
        self.soc = self.soc + moved
        swing = cells.hysteresis_per_cycle * moved
        self.hysteresis = np.minimum(np.maximum(self.hysteresis + swing, -1), 1)
        self._fading = (self._fading + swing) / (1 + np.abs(swing))
        hysteresis = self.hysteresis + cells.fading_share * (self._fading - self.hysteresis)
        slowing = np.exp(cells.activation_k * coldness(core_c))
        keep = np.exp(-dt_s / (cells.tau_s * np.sqrt(np.sqrt(slowing))))
        self.branch_c_rate = c_rate + (self.branch_c_rate - c_rate) * keep
        branch = cells.gain_per_c * slowing * self.branch_c_rate
        surface = self.soc + branch[DIFFUSION] + branch[DEEP_DIFFUSION]
        ocv_v, hysteresis_v, shape = self._look_up(surface)
        transfer_v = cells.saturation_v * np.arcsinh((branch[OHMIC] + branch[FAST]) / cells.saturation_v)
        over_v = shape * (transfer_v + branch[SLOW] + branch[SLOWEST])
        over_v = np.where(over_v > 0, cells.charge_resistance_ratio, 1.0) * over_v + cells.contact_v_per_c * c_rate
        steady_k = np.abs(over_v * c_rate) * cells.heating_k_per_w_per_ah
        self.warmth_k = steady_k + (self.warmth_k - steady_k) * np.exp(-dt_s / cells.thermal_tau_s)
        entropy_v = cells.entropy_v_per_k * (core_c - ROOM_C) * (1 - self.soc)
        return ocv_v + entropy_v + hysteresis_v * hysteresis + over_v

    def _look_up(self, soc: Array) -> Array:
        points = len(TABLE_SOC)
        place = np.minimum(np.maximum((soc - TABLE_SOC[0]) / (TABLE_SOC[1] - TABLE_SOC[0]), 0), points - 1.001)
        rows = place.astype(int) + points * np.arange(len(place))
        below = self._tables.take(rows, axis=0).T
        above = self._tables.take(rows + 1, axis=0).T
        return below + (above - below) * (place % 1)
