"""A reading, checked for what no pack can do, and seen from its weakest cell."""

from dataclasses import dataclass

from bms_bridge import Reading
from bms_bridge.sampler import CELL_MAX, CELL_MIN, VOLTAGE
from bms_runtime import status

CELL_RANGE = "cell_voltage_out_of_range"
CELL_COUNT = "cell_count_mismatch"
CELLS_STALE = "cell_voltages_stale"
_CELL_RANGE_V = (1.0, 5.0)
_TEMPERATURE_RANGE_C = (-50.0, 100.0)


@dataclass
class Spread:
    """How far the lowest and the highest cell lie from the mean. It outlasts the cell voltages that gave it."""

    below_v: float = 0.0
    above_v: float = 0.0


@dataclass(frozen=True)
class Measurement:
    voltage_v: float
    current_a: float
    temperatures_c: list[float]
    # Of the weakest and the strongest cell, or of the mean one where they are not known.
    low_cell_v: float
    high_cell_v: float
    cells_v: tuple[float, float] | None
    weakest_cell: int | None
    fault: str | None
    notes: list[str]

    @property
    def temperature_c(self) -> float | None:
        return sum(self.temperatures_c) / len(self.temperatures_c) if self.temperatures_c else None


def measure(reading: Reading, series: int, spread: Spread) -> Measurement:
    """The reading has a voltage and a current. `spread` is updated."""
    assert reading.voltage_v is not None and reading.current_a is not None
    notes, fault = [], None
    temperatures_c = [t for t in reading.temperatures_c if _TEMPERATURE_RANGE_C[0] <= t <= _TEMPERATURE_RANGE_C[1]]
    if len(temperatures_c) < len(reading.temperatures_c):
        notes.append(status.TEMPERATURE_RANGE)
    cells = reading.cells_v
    if sum(map(bool, cells.values())) >= series:  # Any others are a larger BMS's unused inputs.
        cells = {number: cell_v for number, cell_v in cells.items() if cell_v}
    if len(cells) > series:
        notes.append(CELL_COUNT)
    known_v = [*cells.values(), *(reading.signals[name] for name in (CELL_MIN, CELL_MAX) if name in reading.signals)]
    cells_v = (min(known_v), max(known_v)) if known_v else None
    if cells_v and not _CELL_RANGE_V[0] <= cells_v[0] <= cells_v[1] <= _CELL_RANGE_V[1]:
        fault, cells_v = CELL_RANGE, None
    elif cells_v:
        # Cells are read at other instants than the current, so only their differences are used.
        whole = len(cells) >= series
        mean_v = sum(cells.values()) / len(cells) if whole else reading.signals.get(VOLTAGE, reading.voltage_v) / series
        mean_v = min(max(mean_v, cells_v[0]), cells_v[1])
        spread.below_v, spread.above_v = mean_v - cells_v[0], cells_v[1] - mean_v
    elif spread.below_v or spread.above_v:
        notes.append(CELLS_STALE)
    cell_v, weakest = reading.voltage_v / series, min(cells, key=cells.__getitem__) if cells and cells_v else None
    ends_v = cell_v - spread.below_v, cell_v + spread.above_v
    return Measurement(reading.voltage_v, reading.current_a, temperatures_c, *ends_v, cells_v, weakest, fault, notes)
