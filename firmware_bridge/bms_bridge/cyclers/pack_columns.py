"""The columns of a table that hold a pack's cells, probes and flags."""

from collections.abc import Container, Iterable
from typing import NamedTuple

import numpy as np

from bms_bridge.cell_scale import CellScale
from bms_bridge.cyclers.pack_names import BARE, PackName, flag_name, pack_name
from bms_bridge.flags import flag_state
from bms_bridge.sampler import CELL, CELL_MAX, CELL_MIN, MAX_CELLS, PROBE
from bms_bridge.tables.numbers import unit_after
from bms_bridge.tables.table import Cells, Table, has_numbers
from bms_bridge.units import Dimension, Unit, find_unit

# `bms convert` lists every probe under this name, so the temperature beside them is no further probe.
LISTED_PROBE = "Probe {} / degC"
_ROLES = {CELL: "cells", CELL_MIN: "cell_min", CELL_MAX: "cell_max"}
_LEAST_CELLS = 1.5  # A pack's voltage over a cell's. Below it, V1 and V2 are further channels on one cell.
_GLANCE_ROWS = 50


class _Column(NamedTuple):
    """`unit` is None where the file states none."""

    position: int
    unit: Unit | None


class PackColumns:
    """Values are passed on as written but for their unit, as the alarms must see the wild ones.

    Args:
        table: The log.
        taken: The positions of the columns that are read as something else.
        voltage: The position and unit of the pack's voltage.
        temperature: Those of the column that gives the temperature, unless that is the ambient one.
    """

    def __init__(
        self, table: Table, taken: Container[int], voltage: tuple[int, Unit], temperature: tuple[int, Unit] | None
    ) -> None:
        self._table = table
        free = {at: name for at, name in enumerate(table.known_as) if at not in taken}
        known = {at: found for at, name in free.items() if (found := pack_name(name))}
        self._voltages = {CELL: self._find_cells(known, voltage)}
        for kind in (CELL_MIN, CELL_MAX):
            first = next((at for at in known if known[at].kind == kind), None)
            self._voltages[kind] = {} if first is None else {kind: self._column(first, known[first], "voltage")}
        self._scales = {kind: CellScale() for kind in self._voltages}
        self._main = _Column(*temperature) if temperature else None
        probes = self._find_probes(known)
        # An unplugged probe reads 0, but so may one in winter. It gets its place once it reads anything else.
        self._silent = [probe for probe in probes if self._reads_zero(probe.position)]
        self._probes = [probe for probe in probes if probe not in self._silent]
        self._flags = {flag: at for at, name in free.items() if (flag := flag_name(name))}

    @property
    def positions(self) -> list[int]:
        """Those to read as numbers, besides the ones that are taken."""
        voltages = [column for columns in self._voltages.values() for column in columns.values()]
        return [column.position for column in (*voltages, *self._probes, *self._silent) if column != self._main]

    @property
    def flag_positions(self) -> list[int]:
        """Those to read as text, as a flag may be a word."""
        return list(self._flags.values())

    def names(self) -> dict[str, str]:
        """The file's own, by quantity."""
        groups = {_ROLES[kind]: [at for at, _ in columns.values()] for kind, columns in self._voltages.items()}
        groups["probes"] = [at for at, _ in self._further_probes()]
        groups["flags"] = self.flag_positions
        return {role: _listed([self._table.header[at] for at in group]) for role, group in groups.items() if group}

    def units(self) -> dict[str, str]:
        """Only the values may show them, so they can change as batches are read."""
        return {
            _ROLES[kind]: _symbols(columns.values(), self._scales[kind].symbol or "unknown")
            for kind, columns in self._voltages.items()
            if columns
        }

    def read(self, cells: Cells) -> dict[str, np.ndarray]:
        signals: dict[str, np.ndarray] = {}
        for kind, columns in self._voltages.items():
            signals |= {name: _converted(cells, column) for name, column in columns.items()}
            if bare := [name for name, column in columns.items() if column.unit is None]:
                volts = self._scales[kind].volts(np.array([signals[name] for name in bare]))
                signals.update(zip(bare, volts, strict=True))
        for probe in [probe for probe in self._silent if np.nan_to_num(cells.numbers[probe.position]).any()]:
            self._silent.remove(probe)
            self._probes.append(probe)
        for number, probe in enumerate(self._further_probes(), 1):
            signals[f"{PROBE}{number}"] = _converted(cells, probe)
        for flag, at in self._flags.items():
            states = {text: flag_state(text) for text in set(cells.texts[at])}
            signals[flag] = np.array([states[text] for text in cells.texts[at]], float)
        return signals

    def _further_probes(self) -> list[_Column]:
        return [] if self._probes == [self._main] else self._probes

    def _find_cells(self, known: dict[int, PackName], voltage: tuple[int, Unit]) -> dict[str, _Column]:
        found = sorted((at for at in known if known[at].kind == CELL), key=lambda at: known[at].rank)
        sure = [at for at in found if known[at].rank < BARE]
        if not sure and not self._is_a_string([self._column(at, known[at], "voltage") for at in found], voltage):
            return {}
        shift = int(any(known[at].number == 0 for at in sure or found))
        cells: dict[int, _Column] = {}
        left_out = []
        for at in sure or found:
            number = known[at].number + shift
            if number in cells or number > MAX_CELLS:
                left_out.append(self._table.header[at])
            else:
                cells[number] = self._column(at, known[at], "voltage")
        if left_out:
            self._table.warnings.append(
                f"'{_listed(left_out)}' was left out, as its cell has another column or a number over {MAX_CELLS}. "
                "Number the cells through the whole pack."
            )
        return {f"{CELL}{number}": cells[number] for number in sorted(cells)}

    def _is_a_string(self, columns: list[_Column], voltage: tuple[int, Unit]) -> bool:
        """Whether columns whose names do not say so are cells in series."""
        if len(columns) < 2:
            return False
        scale = CellScale()
        glances = [(self._glance(at), unit) for at, unit in columns]
        cells_v = np.concatenate([values * unit.scale if unit else scale.volts(values) for values, unit in glances])
        cells_v = cells_v[cells_v > 0]
        pack_v = self._glance(voltage[0]) * voltage[1].scale
        if not (cells_v.size and pack_v.size):
            return False
        like_a_cell = (cells_v > 0.5) & (cells_v < min(5.0, pack_v.max() / _LEAST_CELLS))
        return bool(like_a_cell.mean() > 0.5)

    def _find_probes(self, known: dict[int, PackName]) -> list[_Column]:
        found = [at for at in known if known[at].kind == PROBE]
        # A column of words, such as a state named "Temp High", is no probe.
        found = [at for at in found if has_numbers(texts := self._table.head_of(at)) or not texts]
        probes = [self._column(at, known[at], "temperature") for at in found]
        if self._main is None or LISTED_PROBE.format(1) in (self._table.header[at] for at in found):
            return probes
        # A logger that states no unit for a probe has them all in one.
        return [self._main, *(probe._replace(unit=probe.unit or self._main.unit) for probe in probes)]

    def _column(self, position: int, name: PackName, dimension: Dimension) -> _Column:
        table = self._table
        below = table.unit_under(position)
        after = unit_after(next(iter(table.head_of(position)), ""))
        units = (find_unit(dimension, text) for text in (name.unit, after, below))
        if unit := next(filter(None, units), None):
            table.numbers.units[position] = dimension, unit
        return _Column(position, unit)

    def _glance(self, position: int, rows: int | None = _GLANCE_ROWS) -> np.ndarray:
        values = self._table.numbers.glance(self._table.head_of(position)[:rows], position)
        return values[np.isfinite(values)]

    def _reads_zero(self, position: int) -> bool:
        values = self._glance(position, None)
        return bool(values.size) and not values.any()


def _converted(cells: Cells, column: _Column) -> np.ndarray:
    written = cells.numbers[column.position]
    if column.unit is None:
        return written
    # Dividing by 1000 gives 3.301 for 3301, where multiplying by 0.001 is a last bit off.
    return written / (1 / column.unit.scale) + column.unit.offset


def _symbols(columns: Iterable[_Column], otherwise: str) -> str:
    return ", ".join(dict.fromkeys(unit.symbol if unit else otherwise for _, unit in columns))


def _listed(names: list[str]) -> str:
    return ", ".join(names if len(names) <= 4 else [names[0], "...", names[-1]])
