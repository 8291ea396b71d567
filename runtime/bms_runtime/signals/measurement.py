"""A sample or a reading of a pack, seen from its weakest and its strongest cell."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from bms_bridge import Reading, Sample
from bms_bridge.sampler import CELL_MAX, CELL_MIN, VOLTAGE
from bms_runtime import status
from bms_runtime.signals import tuning


class Measurement(msgspec.Struct, gc=False):
    """Every number is finite, and every probe is in range."""

    time_s: float
    voltage_v: float
    current_a: float
    temperatures_c: Sequence[float]
    # Of the weakest and the strongest cell, or of the mean one where they are not known.
    low_cell_v: float
    high_cell_v: float
    notes: tuple[str, ...] = ()
    cells_v: tuple[float, float] | None = None  # The lowest and the highest, as the BMS read them.
    weakest_cell: int | None = None
    bms_soc: float | None = None

    @property
    def temperature_c(self) -> float | None:
        return sum(self.temperatures_c) / len(self.temperatures_c) if self.temperatures_c else None


@dataclass(slots=True)
class CellSpread:
    """How far the lowest and the highest cell lie from the mean. It outlasts the cell voltages that gave it."""

    below_v: float = 0.0
    above_v: float = 0.0

    def measure(self, sample: Sample | Reading, series: int) -> Measurement | str:
        """Return the measurement, or the status that says why there is none."""
        time_s = finite(sample.time_s)
        voltage_v = finite(sample.voltage_v)
        current_a = finite(sample.current_a)
        if time_s is None or voltage_v is None or current_a is None:
            return status.UNREADABLE
        coldest_c, hottest_c = tuning.TEMPERATURE_RANGE_C
        cell_v = voltage_v / series
        probes_c: list[float] = []
        measured = Measurement(time_s, voltage_v, current_a, probes_c, cell_v, cell_v)
        measured.bms_soc = finite(sample.bms_soc)
        for probe_c in sample.temperatures_c if isinstance(sample, Reading) else (sample.temperature_c,):
            if probe_c is not None and coldest_c <= probe_c <= hottest_c:
                probes_c.append(float(probe_c))
            elif finite(probe_c) is not None:
                measured.notes = (status.TEMPERATURE_RANGE,)
        if isinstance(sample, Reading) and not self._read_cells(sample, series, measured):
            return status.CELL_RANGE
        if self.below_v or self.above_v:
            measured.low_cell_v -= self.below_v
            measured.high_cell_v += self.above_v
            if measured.cells_v is None:
                measured.notes += (status.CELLS_STALE,)
        return measured

    def _read_cells(self, reading: Reading, series: int, measured: Measurement) -> bool:
        """Learn the spread, and name the weakest cell. Return whether the cells' voltages are possible."""
        cells = {number: cell_v for number, cell_v in reading.cells_v.items() if finite(cell_v) is not None}
        if sum(map(bool, cells.values())) >= series:  # Any others are a larger BMS's unused inputs.
            cells = {number: cell_v for number, cell_v in cells.items() if cell_v}
        if len(cells) > series:
            measured.notes += (status.CELL_COUNT,)
        extremes_v = [finite(reading.signals.get(name)) for name in (CELL_MIN, CELL_MAX)]
        known_v = [*cells.values(), *(cell_v for cell_v in extremes_v if cell_v is not None)]
        if not known_v:
            return True
        low_v = float(min(known_v))
        high_v = float(max(known_v))
        if low_v < tuning.CELL_RANGE_V[0] or high_v > tuning.CELL_RANGE_V[1]:
            return False
        # Cells are read at other instants than the current, so only their differences are used.
        if len(cells) >= series:
            mean_v = float(sum(cells.values())) / len(cells)
        else:
            mean_v = (finite(reading.signals.get(VOLTAGE)) or measured.voltage_v) / series
        mean_v = min(max(mean_v, low_v), high_v)
        self.below_v = mean_v - low_v
        self.above_v = high_v - mean_v
        measured.cells_v = (low_v, high_v)
        measured.weakest_cell = min(cells, key=cells.__getitem__) if cells else None
        return True


def finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
