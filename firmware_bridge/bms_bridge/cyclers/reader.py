"""From a table to measurements in our units and sign."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from bms_bridge.batch import Batch, Log
from bms_bridge.cyclers.clock import Clock, find_clock
from bms_bridge.cyclers.columns import BY_UNIT_ALONE, Choice, candidates, choose, unit_of
from bms_bridge.cyclers.names import Role, dimension_of
from bms_bridge.cyclers.pack_columns import PackColumns
from bms_bridge.cyclers.soc_column import find_soc_column
from bms_bridge.cyclers.vendors import BDF, PLAIN, Vendor, identify
from bms_bridge.errors import InputError
from bms_bridge.options import LogOptions
from bms_bridge.tables.files import check_has_rows, show_header
from bms_bridge.tables.table import Cells, Score, Table, has_numbers
from bms_bridge.units import Unit, find_unit, own_unit

HIGHEST_V = 1500.0
_NEEDED: dict[str, tuple[Role, ...]] = {
    "Test Time / s": ("time", "stamp"),
    "Voltage / V": ("voltage",),
    "Current / A": ("current", "increment"),
}
_DISCHARGING = re.compile(r"^d$|dis_?ch|dch|(?<![a-z])d_?c[cvpr]|_dc$|rated$", re.I)
_CHARGING = re.compile(r"^c$|charg|ch[ag]|(?<![a-z])c_c[cvpr]|ratec$", re.I)


def header_score(options: LogOptions, needed: Sequence[tuple[Role, ...]] = tuple(_NEEDED.values())) -> Score:
    def score(names: Sequence[str]) -> float:
        return sum(any(candidates(names, role, options) for role in roles) for roles in needed) / len(needed)

    return score


def cycler_log(table: Table, options: LogOptions) -> Log:
    reader = _Reader(table, identify(table), options)
    columns: dict[str, str] = {
        "time": reader.clock.name,
        **{role: choice.name for role, (choice, _) in reader.columns.items()},
    }
    if reader.soc:
        columns["soc"] = reader.soc.name
    columns |= reader.pack.names()
    sign = options.sign or (f"from '{reader.state.name}'" if reader.state else "charge-positive")
    return Log(reader.vendor.name, table.container, columns, reader.units, sign, reader.batches(), table.warnings)


class _Reader:
    def __init__(self, table: Table, vendor: Vendor, options: LogOptions) -> None:
        self._table, self.vendor, self._options = table, vendor, options
        self.columns: dict[Role, tuple[Choice, Unit]] = {}
        self._assumed: list[str] = []
        clock = find_clock(table, vendor, options)
        self._add("voltage")
        named = any(known.rank < BY_UNIT_ALONE for known, _ in candidates(table.header, "current", options))
        if named or options.current_column or not self._add_counter("increment"):
            self._add("current")
        self._check(clock)
        assert clock
        self.clock = clock
        self._add("temperature")
        self._add("ambient")
        if not (self._add_counter("charged") and self._add_counter("discharged")):
            self.columns.pop("charged", None)
            self._add_counter("counter")
        self.state = choose(table, "state", options) if vendor.unsigned and not options.sign else None
        if self.state and has_numbers(table.head_of(self.state.position)[:1]):  # Codes, whose meaning is unknown.
            self.state = None
        taken = {*clock.numbers, *clock.texts, *(choice.position for choice, _ in self.columns.values())}
        self.soc = find_soc_column(table, options, taken)
        taken |= {column.position for column in (self.state, self.soc) if column}
        placed = {role: (choice.position, unit) for role, (choice, unit) in self.columns.items()}
        self.pack = PackColumns(table, taken, placed["voltage"], placed.get("temperature"))
        self.units: dict[str, str] = {
            "time": clock.unit,
            **{role: unit.symbol for role, (_, unit) in self.columns.items()},
        }
        self._factors: dict[int, float] = {}  # By direction, once its first rows have shown their sign.
        self._last_s = np.nan
        if assumed := [f"'{clock.name}' in s"] * clock.assumed + self._assumed:
            table.warnings.append(
                f"The header lacks units, so these were assumed: {', '.join(assumed)}. "
                "Name them with --time-unit, --voltage-unit and --current-unit."
            )

    def _add(self, role: Role) -> bool:
        table, choice = self._table, choose(self._table, role, self._options)
        if choice is None:
            return False
        dimension = dimension_of(role)
        assert dimension
        head = [abs(value) for value in map(_roughly, table.head_of(choice.position))]
        unit = unit_of(table, role, choice, self._options)
        if dimension == "temperature":
            # A cycler with no probe writes zeros.
            unplugged = head and not any(head) and self.vendor not in (PLAIN, BDF)
            if (unplugged and not self._options.temperature_column) or choice.name == self.clock.name:
                return False
        elif unit is None and role == "voltage" and head and np.median(head) > HIGHEST_V:
            raise InputError(
                f"{table.path}: '{choice.name}' has no unit and reads {np.median(head):g}, which is not volts. "
                "Name the units with --voltage-unit and --current-unit, such as mV and mA."
            )
        elif unit is None and self.vendor is PLAIN:
            self._assumed.append(f"'{choice.name}' in {own_unit(dimension).symbol}")
        if choice.guessed:
            table.warnings.append(
                f"'{choice.name}' was taken as the {role} for its unit. Check, or give --{role}-column."
            )
        self.columns[role] = choice, unit or own_unit(dimension)
        return True

    def _add_counter(self, role: Role) -> bool:
        choice = choose(self._table, role, self._options)
        unit = choice and find_unit("charge", choice.unit or "Ah" * (self.vendor is not PLAIN))
        if choice and unit:
            self.columns[role] = choice, unit
        return role in self.columns

    def _check(self, clock: Clock | None) -> None:
        present = {*self.columns, *(["time"] if clock else [])}
        if missing := {name: roles[0] for name, roles in _NEEDED.items() if not present & set(roles)}:
            raise InputError(
                f"{self._table.path} has no column {' or '.join(map(repr, missing))}, by that or another known name; "
                f"its header has {show_header(self._table)}. "
                f"Name it with {', '.join(f'--{role}-column' for role in missing.values())}."
            )
        check_has_rows(self._table)

    def batches(self) -> Iterator[Batch | None]:
        numbers = [*self.clock.numbers, *(choice.position for choice, _ in self.columns.values())]
        texts = [*self.clock.texts, *(column.position for column in (self.state, self.soc) if column)]
        if len({*numbers, *texts}) < len(numbers) + len(texts):
            raise InputError(f"{self._table.path}: one column stands for two quantities. Check the --...-column flags.")
        for cells in self._table.batches(numbers + self.pack.positions, texts + self.pack.flag_positions):
            with np.errstate(all="ignore"):
                batch = cells and self._convert(cells)
            yield batch

    def _convert(self, cells: Cells) -> Batch:
        time_s = self.clock.read(cells)
        values = {role: cells.numbers[at] * unit.scale + unit.offset for role, ((at, *_), unit) in self.columns.items()}
        if "increment" in values:  # BioLogic can leave out the current and keep the charge since the row before.
            step_s, self._last_s = np.diff(time_s, prepend=self._last_s), time_s[-1]
            values["current"] = np.where(step_s > 0, values["increment"] * 3600 / step_s, 0.0)
        current_a = values["current"] * (-1 if self._options.sign == "discharge-positive" else 1)
        if self.state:
            current_a = self._directed(current_a, cells.texts[self.state.position])
        unknown = np.full(len(time_s), np.nan)
        cell_c, ambient_c = values.get("temperature", unknown), values.get("ambient", unknown)
        temperature_c = np.where(_measured(cell_c), cell_c, np.where(_measured(ambient_c), ambient_c, np.nan))
        counters_ah = tuple(values[role] for role in values if role in ("charged", "discharged", "counter"))
        bms_soc = self._bms_soc(cells)
        signals = self.pack.read(cells)
        self.units |= self.pack.units()
        return Batch(time_s, values["voltage"], current_a + 0.0, temperature_c, counters_ah, bms_soc, signals)

    def _bms_soc(self, cells: Cells) -> np.ndarray | None:
        if self.soc is None:
            return None
        soc = self.soc.read(cells.texts[self.soc.position])
        self.units["soc"] = self.soc.scale.symbol or "unknown"  # Only the values may show it.
        return soc

    def _directed(self, current_a: np.ndarray, states: Sequence[str]) -> np.ndarray:
        known = {state: _direction(unicodedata.normalize("NFKC", state).strip()) for state in set(states)}
        directions = np.fromiter(map(known.__getitem__, states), int, len(states))
        for direction in (-1, 1):
            rows = directions == direction
            if direction not in self._factors and (total_a := np.nansum(current_a[rows])):
                self._factors[direction] = float(np.sign(total_a)) * direction
            current_a[rows] *= self._factors.get(direction, 1.0)
        return current_a


def _measured(temperature_c: np.ndarray) -> np.ndarray:
    """Some cyclers write -9999 for a missing probe."""
    return (temperature_c > -273) & np.isfinite(temperature_c)


def _direction(state: str) -> int:
    if re.search(r"\b(not?|non)\b", state, re.I):
        return 0
    return -1 if _DISCHARGING.search(state) else 1 if _CHARGING.search(state) else 0


def _roughly(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return 0.0
