"""State of energy: the charge and the energy that the weakest cell can still give before its cut-off."""

import math
from dataclasses import dataclass

import numpy as np

from bms_runtime.cell.cell import Cell
from bms_runtime.cell.ecm import EcmState
from bms_runtime.cell.profile import CellProfile
from bms_runtime.power import tuning
from bms_runtime.signals.load_statistics import LoadStatistics
from bms_runtime.soc.ekf import Ekf
from bms_runtime.soc.kalman import CAPACITY, RESISTANCE
from bms_runtime.soh.health import Health
from bms_runtime.util.arrays import BAND_SIGMAS, first_crossing

_LOWEST_SOC = -0.1
_STEP_SOC = 0.02
STEPS = 55
_MIDDLES_SOC = _LOWEST_SOC + _STEP_SOC * (np.arange(STEPS) + 0.5)
_FALLING_SOC = np.linspace(1, _LOWEST_SOC, 111)


def expected_load(load: LoadStatistics, health: Health) -> tuple[float, float]:
    """The mean and the peak C-rate: of this discharge, or else of the usual one, or else a standard one."""
    if load.running:
        return load.mean_c_rate, load.peak_c_rate
    if health.usual:
        return health.usual.mean_c_rate, health.usual.peak_c_rate
    return tuning.STANDARD_C_RATE, tuning.STANDARD_C_RATE


def _same_load(c_rate: float, then_c_rate: float) -> bool:
    return abs(c_rate - then_c_rate) < tuning.SAME_LOAD_SHARE * then_c_rate + tuning.SAME_LOAD_C_RATE


@dataclass(slots=True)
class EnergyCurve:
    """One cell's voltage under a steady load, integrated over the SoC. It serves until the conditions change."""

    mean_c_rate: float
    temperature_c: float
    log_resistance: float
    integral_v: list[float]  # From the lowest SoC, at each step.
    # Where the peaks meet the cut-off, and the peak that this was found for.
    end_soc: float = 0.0
    peak_c_rate: float | None = None

    def __post_init__(self) -> None:
        if len(self.integral_v) != STEPS + 1:
            raise ValueError(f"An energy curve has {STEPS + 1} points")

    @staticmethod
    def of(profile: CellProfile, ekf: Ekf, mean_c_rate: float, temperature_c: float) -> "EnergyCurve":
        cell_v = ekf.voltage_v(profile, _MIDDLES_SOC, EcmState.under(mean_c_rate, mean_c_rate), temperature_c)
        integral_v = np.maximum(cell_v, profile.cutoff_v).cumsum() * _STEP_SOC
        return EnergyCurve(mean_c_rate, temperature_c, ekf.mean[RESISTANCE], [0.0, *integral_v.tolist()])

    def serves(self, ekf: Ekf, mean_c_rate: float, temperature_c: float) -> bool:
        return (
            _same_load(mean_c_rate, self.mean_c_rate)
            and abs(temperature_c - self.temperature_c) < tuning.SAME_TEMPERATURE_K
            and abs(ekf.mean[RESISTANCE] - self.log_resistance) < tuning.SAME_LOG_RESISTANCE
        )

    def up_to_v(self, soc: float) -> float:
        """The integral up to this SoC. Past the ends of the curve their voltage goes on."""
        place = (soc - _LOWEST_SOC) / _STEP_SOC
        step = 0 if place < 0 else int(place) if place < STEPS else STEPS - 1
        below_v = self.integral_v[step]
        return below_v + (self.integral_v[step + 1] - below_v) * (place - step)

    def usable_soc(
        self, cell: Cell, ekf: Ekf, peak_c_rate: float, low: float, soc: float, high: float
    ) -> tuple[float, float, float]:
        """The quantiles of the SoC that is left before the reserve, or before a peak meets the cut-off."""
        profile = cell.profile
        if self.peak_c_rate is None or not _same_load(peak_c_rate, self.peak_c_rate):
            at_peak = EcmState.under(self.mean_c_rate, peak_c_rate)
            peak_v = ekf.voltage_v(profile, _FALLING_SOC, at_peak, self.temperature_c)
            self.end_soc = max(first_crossing(_FALLING_SOC, peak_v, profile.cutoff_v) or 0.0, 0.0)
            self.peak_c_rate = peak_c_rate
        end_soc = self.end_soc if self.end_soc < soc else soc
        end_sigma = 0.01 + 0.3 * end_soc
        if cell.reserve_soc > end_soc:
            end_sigma = max(end_sigma - (cell.reserve_soc - end_soc) / BAND_SIGMAS, 0.0)
            end_soc = min(cell.reserve_soc, soc)
        left = soc - end_soc
        half = BAND_SIGMAS * math.hypot(left * ekf.sigma(CAPACITY), end_sigma)
        least = left - math.hypot(soc - low, half)
        return least if least > 0.0 else 0.0, left, left + math.hypot(high - soc, half)
