"""A small Kalman filter for each cell, all run at once.

A cell's voltage less the median cell's is

    slope * (charge - weakness * (1 - soc)) + resistance * overpotential + sensor

where `slope` is that of the OCV curve between the two, and `charge` falls by `leak` each day.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bms_runtime.cell.ecm import Circuit, EcmState
from bms_runtime.diagnostics import tuning
from bms_runtime.diagnostics.blocks import Block
from bms_runtime.util.arrays import Array

STATE_NAMES = ("charge", "weakness", "resistance", "leak_per_day", "sensor_v")
# charge: the cell's SoC less the median cell's, when that is full.
# weakness: the median's capacity over the cell's, less 1.
# resistance: the cell's over the median's, less 1.
# leak: the SoC that it loses in a day, beyond the median's.
# sensor: its voltmeter's offset.
CHARGE, WEAKNESS, RESISTANCE, LEAK, SENSOR = range(len(STATE_NAMES))
_PRIOR = (
    *(tuning.CHARGE_SIGMA, tuning.CAPACITY_SIGMA, tuning.RESISTANCE_SIGMA),
    *(tuning.LEAK_SIGMA_PER_DAY, tuning.SENSOR_SIGMA_V),
)
_WALKS = (tuning.CHARGE_WALK, tuning.CAPACITY_WALK, tuning.RESISTANCE_WALK, tuning.LEAK_WALK_PER_DAY, 0.0)
_WALK_VARIANCES = np.diag(_WALKS) ** 2
_IDENTITY = np.eye(len(STATE_NAMES))
_PLACES = np.array([[-1.0], [0.0], [1.0]])


class Setting(NamedTuple):
    """What the rest of the estimator knows."""

    circuit: Circuit
    temperature_c: float
    resistance_scale: float
    sigma_v: float  # By how much cells of the same charge may differ at rest.


@dataclass(slots=True)
class CellFilter:
    """The first axis runs over the cells."""

    mean: Array
    covariance: Array
    soc: float = 0.5  # At the last block.

    @staticmethod
    def new(cells: int) -> "CellFilter":
        return CellFilter(np.zeros((cells, len(STATE_NAMES))), np.tile(np.diag(_PRIOR) ** 2, (cells, 1, 1)))

    def __len__(self) -> int:
        return len(self.mean)

    def extended(self, cells: int) -> "CellFilter":
        """With further cells, of which nothing is known yet."""
        more = CellFilter.new(cells)
        more.mean[: len(self)] = self.mean
        more.covariance[: len(self)] = self.covariance
        more.soc = self.soc
        return more

    def state(self, place: int) -> tuple[Array, Array]:
        """Each cell's value of one state, and its sigma."""
        return self.mean[:, place], np.sqrt(np.maximum(self.covariance[:, place, place], 0.0))

    def charge_at(self, soc: float) -> tuple[Array, Array]:
        """Each cell's SoC less the median's when that is at this SoC, and its sigma."""
        depth = 1 - soc
        covariance = self.covariance
        variance = covariance[:, CHARGE, CHARGE] - 2 * depth * covariance[:, CHARGE, WEAKNESS]
        variance += depth**2 * covariance[:, WEAKNESS, WEAKNESS]
        return self.mean[:, CHARGE] - depth * self.mean[:, WEAKNESS], np.sqrt(np.maximum(variance, 0.0))

    def add(self, setting: Setting, block: Block, days: float) -> None:
        """Take a block that ends so many days after the one before."""
        soc = min(max(block.soc / block.samples, 0.0), 1.0)
        # The curve's error is the same for as long as the pack stays where it is, so such blocks are little news.
        news = min(abs(soc - self.soc) / tuning.LASTING_SPAN_SOC + days / tuning.LASTING_SPAN_DAYS, 1.0)
        self.soc = soc
        self._predict(min(days, tuning.MOST_DAYS))
        self._observe(setting, block, news)

    def _predict(self, days: float) -> None:
        transition = _IDENTITY.copy()
        transition[CHARGE, LEAK] = -days
        noise = _WALK_VARIANCES * days
        noise[CHARGE, CHARGE] += noise[LEAK, LEAK] * days**2 / 3
        noise[CHARGE, LEAK] = -noise[LEAK, LEAK] * days / 2
        noise[LEAK, CHARGE] = noise[CHARGE, LEAK]
        self.mean = self.mean @ transition.T
        covariance = transition @ self.covariance @ transition.T
        self.covariance = (covariance + covariance.transpose(0, 2, 1)) / 2 + noise

    def _observe(self, setting: Setting, block: Block, news: float) -> None:
        circuit = setting.circuit
        median_v, apart_v, scatter_v2 = block.means()
        c_rate = block.c_rate / block.samples
        state = EcmState(c_rate, c_rate, block.slow_c_rate / block.samples)
        over_v = (
            circuit.shape_at(self.soc) * float(circuit.drop_v(state, setting.temperature_c)) * setting.resistance_scale
        )
        scatter_v2 += (tuning.SPOT_SIGMA_V**2 + (tuning.SPOT_SHARE * over_v) ** 2) / block.samples**2
        open_v = median_v - over_v - circuit.hysteresis_v * block.hysteresis / block.samples
        place_sigma_v = math.hypot(tuning.PLACE_SIGMA_V, tuning.PLACE_SHARE * over_v)
        slope_v, slope_share = _slopes(circuit, open_v, apart_v - self.mean[:, RESISTANCE] * over_v, place_sigma_v)
        h = np.zeros_like(self.mean)
        h[:, CHARGE] = slope_v
        h[:, WEAKNESS] = -slope_v * (1 - self.soc)
        h[:, RESISTANCE] = over_v
        h[:, SENSOR] = 1.0
        innovation_v = apart_v - (h * self.mean).sum(axis=1)
        charge, sigma = self.charge_at(self.soc)
        lasting_v2 = setting.sigma_v**2 + (tuning.LASTING_SHARE * over_v) ** 2
        lasting_v2 += (slope_share * slope_v) ** 2 * (charge**2 + sigma**2)

        spread = (self.covariance @ h[:, :, None])[:, :, 0]
        unknown_v2 = (spread * h).sum(axis=1)
        # Where many cells miss at once, the fault is the curve's or the logger's.
        misses = np.sort(innovation_v**2 / (unknown_v2 + lasting_v2 + scatter_v2))
        lasting_v2 += max(misses[int(tuning.MANY_CELLS * (len(misses) - 1))] - 1, 0.0) * (unknown_v2 + lasting_v2)
        excess_v2 = np.maximum((innovation_v / tuning.SURPRISE_SIGMAS) ** 2 - unknown_v2 - lasting_v2 - scatter_v2, 0.0)
        if excess_v2.any():  # Such a cell's charge is found anew, and is not put down to its other states.
            added = np.minimum(excess_v2 / slope_v**2, tuning.CHARGE_SIGMA**2)
            self.covariance[:, CHARGE, CHARGE] += added
            self.covariance[:, LEAK, LEAK] += added * tuning.SURPRISE_LEAK_PER_DAY**2
            spread[:, CHARGE] += added * slope_v
            unknown_v2 += added * slope_v**2
        # A cell of which less is known than this block can show has all its news.
        weight = np.where(unknown_v2 > tuning.FRESH_RATIO * lasting_v2, 1.0, max(news, 1e-6))
        self._update(spread, unknown_v2 + lasting_v2 / weight + scatter_v2, innovation_v)

    def _update(self, spread: Array, variance_v2: Array, innovation_v: Array) -> None:
        """The sensors' offsets are allowed for and never learned, as they would take up every error of the curve."""
        gain = spread / variance_v2[:, None]
        change = gain[:, :, None] * spread[:, None, :]
        change[:, SENSOR, SENSOR] = 0.0
        gain[:, SENSOR] = 0.0
        self.mean += gain * innovation_v[:, None]
        self.covariance -= (change + change.transpose(0, 2, 1)) / 2


def _slopes(circuit: Circuit, open_v: float, apart_v: Array, place_sigma_v: float) -> tuple[Array, Array]:
    """The OCV's slope between the median cell and each other, and its sigma as a share.

    They are placed by their voltages, as at a knee a small error of the pack's SoC would give quite another slope.
    """
    span_v = np.copysign(np.maximum(np.abs(apart_v), tuning.LEAST_SLOPE_SPAN_V), apart_v)
    from_v = open_v + place_sigma_v * _PLACES
    log_slopes = -np.log(np.maximum((circuit.soc_at(from_v + span_v) - circuit.soc_at(from_v)) / span_v, 0.02))
    mean = np.add.reduce(log_slopes) / len(_PLACES)
    variance = np.add.reduce((log_slopes - mean) ** 2) / len(_PLACES)
    return np.exp(mean), np.sqrt(variance + tuning.SLOPE_SHARE**2)
