"""Averaging each cell's distance from the pack's mean over a minute or so."""

from dataclasses import dataclass

import numpy as np

from bms_runtime.cell.ecm import EcmState
from bms_runtime.diagnostics import tuning
from bms_runtime.util.arrays import Array, median


@dataclass(slots=True)
class Block:
    """Sums over its samples. The arrays have a value for each cell."""

    apart_v: Array
    squares_v2: Array
    lacking: Array  # Samples without this cell.
    samples: int = 0
    span_s: float = 0.0
    mean_v: float = 0.0
    soc: float = 0.0
    c_rate: float = 0.0
    slow_c_rate: float = 0.0
    hysteresis: float = 0.0

    @staticmethod
    def new(cells: int) -> "Block":
        return Block(np.zeros(cells), np.zeros(cells), np.zeros(cells))

    @property
    def due(self) -> bool:
        return self.span_s >= (tuning.BLOCK_S if self.samples >= tuning.BLOCK_SAMPLES else tuning.LONGEST_BLOCK_S)

    def add_cells(self, each_v: Array, known: int) -> None:
        if known == len(each_v):
            mean_v = float(np.add.reduce(each_v)) / known
            apart_v = each_v - mean_v
        else:
            mean_v = float(np.nansum(each_v)) / known
            apart_v = np.nan_to_num(each_v - mean_v)
            self.lacking += np.isnan(each_v)
        self.apart_v += apart_v
        self.squares_v2 += apart_v * apart_v
        self.mean_v += mean_v
        self.samples += 1

    def add_load(self, state: EcmState[float], soc: float, dt_s: float) -> None:
        self.span_s += dt_s
        self.soc += soc
        self.c_rate += state.c_rate
        self.slow_c_rate += state.slow_c_rate
        self.hysteresis += state.hysteresis

    def means(self) -> tuple[float, Array, Array]:
        """The median cell's voltage, each cell's less that, and the variance of that mean, which may be infinite."""
        seen = self.samples - self.lacking
        counts = np.maximum(seen, 1)
        apart_v = self.apart_v / counts
        scatter_v2 = np.maximum(self.squares_v2 / counts - apart_v**2, 0.0)
        variance = np.where(seen > 0, scatter_v2 / np.maximum(counts - 1, 1), np.inf)
        median_v = median(apart_v[seen > 0])
        return self.mean_v / self.samples + median_v, apart_v - median_v, variance
