"""From a table to measurements in our units and sign."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bms_bridge.batch import Batch, Log
from bms_bridge.cyclers.clock import Clock, find_clock
from bms_bridge.cyclers.columns import Choice, choose, is_named, unit_of
from bms_bridge.cyclers.directions import States, by_steps, listed_steps
from bms_bridge.cyclers.format import Format
from bms_bridge.cyclers.formats import BDF, identify
from bms_bridge.cyclers.join import Join, is_interleaved
from bms_bridge.cyclers.layout import one_battery
from bms_bridge.cyclers.long_form import widened
from bms_bridge.cyclers.names import Role, dimension_of
from bms_bridge.cyclers.order import oldest_first
from bms_bridge.cyclers.pack_columns import PackColumns
from bms_bridge.cyclers.soc_column import find_soc_column
from bms_bridge.cyclers.temperature import choose_temperature, measured, reads_zero
from bms_bridge.cyclers.witnesses import checked_voltage_unit, power_doubt
from bms_bridge.errors import InputError
from bms_bridge.options import LogOptions
from bms_bridge.sense import HIGHEST_V
from bms_bridge.tables.files import check_has_rows, show_header
from bms_bridge.tables.series import UNAVAILABLE, SeriesTable
from bms_bridge.tables.table import Cells, Table, has_numbers
from bms_bridge.units import Unit, find_unit, own_unit

_NEEDED: dict[str, tuple[Role, ...]] = {
    "Test Time / s": ("time", "stamp"),
    "Voltage / V": ("voltage",),
    "Current / A": ("current", "increment"),
}


def cycler_log(table: Table, options: LogOptions) -> Log:
    form = identify(table)
    shown = None  # The file's own clock, where the table that is read has another.
    if form.long_form:
        check_has_rows(table)
        if not (shown := find_clock(table, form, options)):
            raise _lacks(table, {"Test Time / s": "time"})
        table = widened(table, form.long_form, shown)
        options = replace(options, time_column=None, time_unit=None)
    table, options = one_battery(table, form, options)
    reader = _Reader(table, form, options, shown)
    batches = oldest_first(table, reader.batches(), reader.clock.absolute)
    sign = f"from '{reader.state.name}'" if reader.state else reader.sign
    steps = listed_steps(table.preamble, form.steps) if form.steps else []
    if form.steps and (not options.sign or len(steps) > 1):
        batches = by_steps(table, batches, steps, reader.sign)
        sign = "from the steps in the title lines"
        if options.sign:
            table.warnings.append("--sign was not used, as the title lines list steps of both charge and discharge.")
    if reader.is_sparse:
        batches = Join(table, form.changes_only, (shown or reader.clock).absolute, options.hold_s).batches(batches)
    log = Log(form.name, table.container, reader.names(), reader.units, sign, batches, table.warnings)
    return replace(log, notes=table.notes, flaws=reader.flaws)


def _lacks(table: Table, missing: dict[str, Role]) -> InputError:
    return InputError(
        f"{table.path} has no column {' or '.join(map(repr, missing))}, by that or another known name; "
        f"its header has {show_header(table)}. "
        f"Name it with {', '.join(f'--{role}-column' for role in missing.values())}."
    )


class _Reader:
    def __init__(self, table: Table, form: Format, options: LogOptions, shown: Clock | None) -> None:
        self._table = table
        self._form = form
        self._options = options
        self.sign = options.sign or form.sign
        self.columns: dict[Role, tuple[Choice, Unit]] = {}
        self.flaws: list[str] = []
        self._rows = 0  # Up to the first flaw.
        self._assumed: list[str] = []
        self._silent = False  # Whether the temperature has read only 0 so far.
        clock = find_clock(table, form, options)
        self._add("voltage")
        if is_named(table, "current", options) or not self._add_counter("increment"):
            self._add("current")
        self._check(clock)
        assert clock
        self.clock = clock
        self._consult_witnesses()
        self._add_temperature("temperature", choose_temperature(table, options, [*clock.numbers, *clock.texts]))
        self._add_temperature("ambient", choose(table, "ambient", options))
        if not (self._add_counter("charged") and self._add_counter("discharged")):
            self.columns.pop("charged", None)
            self._add_counter("counter")
        self.state = choose(table, "state", options) if form.unsigned and not options.sign else None
        if self.state and has_numbers(table.head_of(self.state.position)[:1]):  # Codes, whose meaning is unknown.
            self.state = None
        taken = {*clock.numbers, *clock.texts, *(choice.position for choice, _ in self.columns.values())}
        self.soc = find_soc_column(table, options, taken)
        taken |= {column.position for column in (self.state, self.soc) if column}
        placed = {role: (choice.position, unit) for role, (choice, unit) in self.columns.items()}
        self.pack = PackColumns(table, taken, placed["voltage"], placed.get("temperature"))
        self.is_sparse = isinstance(table, SeriesTable) or self._is_interleaved()
        shown = shown or clock
        self.units: dict[str, str] = {
            "time": shown.unit,
            **{role: unit.symbol for role, (_, unit) in self.columns.items()},
        }
        self._states = States()
        self._last_s = np.nan
        if assumed := [f"'{shown.name}' in s"] * shown.assumed + self._assumed:
            table.warnings.append(
                f"The header lacks units, so these were assumed: {', '.join(assumed)}. "
                "Name them with --time-unit, --voltage-unit and --current-unit."
            )

    def names(self) -> dict[str, str]:
        """The file's own, by quantity."""
        names: dict[str, str] = {role: choice.name for role, (choice, _) in self.columns.items()}
        return {"time": self.clock.name, **names, **({"soc": self.soc.name} if self.soc else {}), **self.pack.names()}

    def _add(self, role: Role) -> None:
        table = self._table
        if not (choice := choose(table, role, self._options)):
            return
        dimension = dimension_of(role)
        assert dimension
        unit = unit_of(table, role, choice, self._options)
        if unit is None and role == "voltage":
            head = np.abs(np.nan_to_num(table.numbers.glance(table.head_of(choice.position), choice.position)))
            if head.size and np.median(head) > HIGHEST_V:
                raise InputError(
                    f"{table.path}: '{choice.name}' has no unit and reads {np.median(head):g}, which is not volts. "
                    "Name the units with --voltage-unit and --current-unit, such as mV and mA."
                )
        if unit is None and self._form.guessed_units:
            self._assumed.append(f"'{choice.name}' in {own_unit(dimension).symbol}")
        if choice.guessed:
            table.warnings.append(
                f"'{choice.name}' was taken as the {role} for its unit. Check, or give --{role}-column."
            )
        self.columns[role] = choice, unit or own_unit(dimension)

    def _add_temperature(self, role: Role, choice: Choice | None) -> None:
        if choice is None:
            return
        unit = unit_of(self._table, role, choice, self._options)
        if choice.name == self.clock.name:
            return
        if self._form is not BDF and not self._options.temperature_column and reads_zero(self._table, choice.position):
            if self._form.cycler:
                return
            self._silent |= role == "temperature"  # Outdoors it may be a true 0, which will show once it moves.
        self.columns[role] = choice, unit or own_unit("temperature")

    def _add_counter(self, role: Role) -> bool:
        choice = choose(self._table, role, self._options)
        unit = choice and find_unit("charge", choice.unit or "Ah" * (self._form.cycler or self._form is BDF))
        if choice and unit:
            self.columns[role] = choice, unit
        return role in self.columns

    def _check(self, clock: Clock | None) -> None:
        present = {*self.columns, *(["time"] if clock else [])}
        if missing := {name: roles[0] for name, roles in _NEEDED.items() if not present & set(roles)}:
            raise _lacks(self._table, missing)
        check_has_rows(self._table)

    def _consult_witnesses(self) -> None:
        voltage, unit = self.columns["voltage"]
        if not self._options.voltage_unit:
            self.columns["voltage"] = voltage, checked_voltage_unit(self._table, voltage, unit)
        if "current" in self.columns and (doubt := power_doubt(self._table, self.columns)):
            self._table.warnings.append(doubt)

    def _is_interleaved(self) -> bool:
        if "current" not in self.columns:
            return False
        voltage, current, *others = (choice.position for choice, _ in self.columns.values())
        others += [self.soc.position] if self.soc else []
        return is_interleaved(self._table, voltage, current, others + self.pack.positions[:1])

    def batches(self) -> Iterator[Batch | None]:
        numbers = [*self.clock.numbers, *(choice.position for choice, _ in self.columns.values())]
        texts = [*self.clock.texts, *(column.position for column in (self.state, self.soc) if column)]
        if len({*numbers, *texts}) < len(numbers) + len(texts):
            raise InputError(f"{self._table.path}: one column stands for two quantities. Check the --...-column flags.")
        for cells in self._table.batches(numbers + self.pack.positions, texts + self.pack.flag_positions):
            with np.errstate(all="ignore"):
                batch = cells and self._convert(cells)
            if cells and batch and not (self.flaws or self.is_sparse):
                self._find_flaw(cells, batch)
                self._rows += len(batch.time_s)
            yield batch

    def _find_flaw(self, cells: Cells, batch: Batch) -> None:
        if all(np.isfinite(values).all() for values in batch[:3]):
            return
        row, column = np.argwhere(~np.isfinite(np.transpose(batch[:3])))[0]
        line = f"line {cells.lines[row]}" if cells.lines else f"row {self._rows + row + 1}"
        self.flaws.append(f"{line}, column '{list(self.names().values())[column]}'")

    def _convert(self, cells: Cells) -> Batch:
        time_s = self.clock.read(cells)
        values = {role: cells.numbers[at] * unit.scale + unit.offset for role, ((at, *_), unit) in self.columns.items()}
        if "increment" in values:  # BioLogic can leave out the current and keep the charge since the row before.
            step_s = np.diff(time_s, prepend=self._last_s)
            self._last_s = time_s[-1]
            values["current"] = np.where(step_s > 0, values["increment"] * 3600 / step_s, 0.0)
        current_a = values["current"] * (-1 if self.sign == "discharge-positive" else 1)
        if self.state:
            current_a = self._states.directed(current_a, cells.texts[self.state.position])
        counters_ah = tuple(values[role] for role in values if role in ("charged", "discharged", "counter"))
        temperature_c = self._temperature_c(cells, values)
        bms_soc = self._bms_soc(cells)
        signals = self.pack.read(cells)
        self.units |= self.pack.units()
        return Batch(time_s, values["voltage"], current_a + 0.0, temperature_c, counters_ah, bms_soc, signals)

    def _temperature_c(self, cells: Cells, values: dict[Role, np.ndarray]) -> np.ndarray:
        unknown = np.full(len(values["voltage"]), np.nan)
        written_c = values.get("temperature", unknown)
        cell_c = measured(written_c) if "temperature" in values else unknown
        if self._silent:
            heard = np.cumsum(np.nan_to_num(cells.numbers[self.columns["temperature"][0].position]) != 0) > 0
            self._silent = not heard[-1]
            cell_c[~heard] = np.nan
        if not self.is_sparse:
            return np.where(np.isnan(cell_c), measured(values["ambient"]), cell_c) if "ambient" in values else cell_c
        # Between two of the cell's own values, the air's must not stand in.
        if "temperature" not in values:
            return measured(values.get("ambient", unknown))
        return np.where(written_c == UNAVAILABLE, UNAVAILABLE, cell_c)

    def _bms_soc(self, cells: Cells) -> np.ndarray | None:
        if self.soc is None:
            return None
        soc = self.soc.read(cells.texts[self.soc.position])
        self.units["soc"] = self.soc.scale.symbol or "unknown"  # Only the values may show it.
        return soc
