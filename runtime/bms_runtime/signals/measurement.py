"""What the estimator may use of a sample, and which cell's voltage it follows."""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from bms_bridge import Reading, Sample
from bms_bridge.sampler import VOLTAGE
from bms_runtime import status
from bms_runtime.signals import tuning
from bms_runtime.signals.sensed import Sensed, SensedCells, finite


class Measurement(msgspec.Struct, gc=False):
    """Every number is finite, and every probe and cell is in range."""

    time_s: float
    voltage_v: float
    current_a: float
    temperatures_c: Sequence[float]
    cell_v: float  # Of the mean cell, or of the weakest where that stands out.
    bms_soc: float | None
    notes: tuple[str, ...] = ()
    cells: SensedCells | None = None
    weakest_cell: int | None = None

    @property
    def temperature_c(self) -> float | None:
        return sum(self.temperatures_c) / len(self.temperatures_c) if self.temperatures_c else None


@dataclass(slots=True)
class CellSpread:
    """How far the lowest and the highest cell lie from the mean. It outlasts the cell voltages that gave it.

    In a sound string the lowest cell is now this one and now that, and its voltage is no cell's. So the estimator
    follows the mean, and moves over to the lowest cell as far as that stands out.
    """

    below_v: float = 0.0
    above_v: float = 0.0
    apart_v: float | None = None  # How far the lowest stands out, over the last few dozen samples.
    # Whether the mean is that of the cells. The pack's voltage is from another sensor, and often another instant.
    own_mean: bool = False

    @property
    def followed_v(self) -> float:
        """How far under the mean the estimator's cell lies."""
        return max(self._followed_share * self.below_v, self.below_v - tuning.SCATTER_V * (1 if self.own_mean else 2))

    @property
    def unfollowed_v(self) -> float:
        """How far the lowest cell usually lies under the estimator's. In a sound string `apart_v` is half of that."""
        return 2 * max(self.apart_v or 0.0, 0.0) * (1 - self._followed_share)

    @property
    def _followed_share(self) -> float:
        if self.apart_v is None:  # A version 1 state, which followed the lowest cell.
            return 1.0
        return min(max(self.apart_v / tuning.APART_V - 1, 0.0), 1.0)

    def measure(self, sample: Sample | Reading, sensed: Sensed, series: int) -> Measurement | str:
        """Return the measurement, or the status that says why there is none."""
        if sensed.time_s is None or sensed.voltage_v is None or sensed.current_a is None:
            return status.UNREADABLE
        cell_v = sensed.voltage_v / series
        probes_c = sensed.probes_c
        measured = Measurement(
            sensed.time_s, sensed.voltage_v, sensed.current_a, probes_c, cell_v, finite(sample.bms_soc)
        )
        coldest_c, hottest_c = tuning.TEMPERATURE_RANGE_C
        for probe_c in probes_c:
            if not coldest_c <= probe_c <= hottest_c:
                measured.temperatures_c = [one_c for one_c in probes_c if coldest_c <= one_c <= hottest_c]
        if sensed.probe_coded or measured.temperatures_c is not probes_c:
            measured.notes = (status.TEMPERATURE_RANGE,)
        elif len(probes_c) > 1 and (own_c := _own_probes_c(sample)) and set(own_c) <= set(probes_c):
            measured.temperatures_c = own_c
        if sensed.cells:
            # A reading's own voltage is a mean over its period, and its cells are spot values.
            spot_v = finite(sample.signals.get(VOLTAGE)) if isinstance(sample, Reading) else None
            if not self._read_cells(sensed.cells, (spot_v or sensed.voltage_v) / series, series, measured):
                return status.CELL_RANGE
        if self.below_v or self.above_v:
            measured.cell_v -= self.followed_v
            if measured.cells is None:
                measured.notes += (status.CELLS_STALE,)
        return measured

    def _read_cells(self, cells: SensedCells, pack_mean_v: float, series: int, measured: Measurement) -> bool:
        """Learn the spread, and name the weakest cell. Return whether the cells' voltages are possible."""
        least_v, most_v = tuning.CELL_RANGE_V
        known_v = [cell_v for cell_v in (cells.low_v, cells.high_v) if cell_v is not None]
        if not known_v:
            return True
        if min(known_v) < least_v or max(known_v) > most_v:
            return False
        # Cells are read at other instants than the current, so only their differences are used.
        mean_v = pack_mean_v
        if (each_v := cells.each_v) is not None:
            whole = cells.known == len(each_v)
            cells_mean_v = float(np.add.reduce(each_v) if whole else np.nansum(each_v)) / cells.known
            agree = abs(cells_mean_v - pack_mean_v) < tuning.SAME_MEAN_SHARE * cells_mean_v
            if cells.known >= series:  # Any others are a larger BMS's unused inputs.
                mean_v = cells_mean_v
                if cells.known > series and (cells.known % series or not agree):  # Strings may be in parallel.
                    measured.notes += (status.CELL_COUNT,)
            elif cells.coded:
                return agree  # Some add their cells up for the pack's voltage, which then lacks this one.
            measured.weakest_cell = int(each_v.argmin() if whole else np.nanargmin(each_v)) + 1
        if not least_v <= mean_v <= most_v:  # The pack's voltage is wild, which the next check will find.
            return True
        self.own_mean = cells.known >= series
        if len(known_v) == 2:
            mean_v = min(max(mean_v, known_v[0]), known_v[1])
        if cells.high_v is not None:
            self.above_v = max(cells.high_v - mean_v, 0.0)
        if cells.low_v is not None:
            self.below_v = max(mean_v - cells.low_v, 0.0)
            apart_v = self.below_v - self.above_v / 2
            if not self.own_mean:
                apart_v = min(apart_v, (self.below_v + self.above_v) / 4)
            usual_v = apart_v if self.apart_v is None else self.apart_v
            self.apart_v = usual_v + tuning.SPREAD_GAIN * (apart_v - usual_v)
        measured.cells = cells
        return True


def _own_probes_c(sample: Sample | Reading) -> list[float]:
    """Those that its source takes for the pack's temperature. The others are for the alarms."""
    if isinstance(sample, Reading):
        return [float(probe_c) for probe_c in sample.temperatures_c]
    return [] if sample.temperature_c is None else [float(sample.temperature_c)]
