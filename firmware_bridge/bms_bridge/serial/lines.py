"""CSV or JSON lines from a home-made board, under the same names and units as a log's columns."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np

from bms_bridge.bms_soc import SocScale, name_rank, soc_symbol, split_name
from bms_bridge.cell_scale import CellScale
from bms_bridge.cyclers.names import Role, dimension_of, match, squash
from bms_bridge.cyclers.pack_names import flag_name, pack_name
from bms_bridge.flags import flag_state
from bms_bridge.sampler import BMS_SOC, CELL, CURRENT, MAX_CELLS, PROBE, TEMPERATURE, VOLTAGE, Values
from bms_bridge.serial.framing import DEVICE_TIME, Decoder
from bms_bridge.units import Unit, find_unit, own_unit

MAX_LINE_BYTES = 4096
_SINGLE: dict[Role, str] = {"voltage": VOLTAGE, "current": CURRENT, "time": DEVICE_TIME}
_CELL_NAME = re.compile(r"(?:cells?|v)[ _]?(\d{0,3})[ _(\[/]*(m?v)?[)\]]?", re.I)
_TEMPERATURE_NAME = re.compile(r"(?:temperatures?|temps?|t)[ _]?(\d{0,2})[ _(\[/]*(c|degc|f|k)?[)\]]?", re.I)
_SOC_FIX = "Name it soc_percent or soc_fraction."
_UNSTATED = Unit("")


@lru_cache(maxsize=1024)
def _meaning(name: str) -> tuple[str, Unit] | None:
    """The signal, which ends in a point where the name has no number of its own."""
    role: Role
    for role in (*_SINGLE, "temperature"):
        dimension = dimension_of(role)
        assert dimension
        if role == "temperature" and (found := _TEMPERATURE_NAME.fullmatch(name)):
            return TEMPERATURE + found[1], find_unit(dimension, found[2] or "") or own_unit(dimension)
        if (known := match(role, name)) and (role, name) != ("time", "T"):
            unit = find_unit(dimension, known.unit) if known.unit else own_unit(dimension)
            return (_SINGLE.get(role, TEMPERATURE), unit) if unit else None
    if found := _CELL_NAME.fullmatch(name):
        return CELL + found[1], find_unit("voltage", found[2] or "") or _UNSTATED
    if (part := pack_name(name)) is None:
        return None
    if part.kind == PROBE:
        return PROBE + squash(name), find_unit("temperature", part.unit) or own_unit("temperature")
    return part.kind + str(part.number) * (part.kind == CELL), find_unit("voltage", part.unit) or _UNSTATED


def names_a_measurement(names: Sequence[str]) -> bool:
    return any(meaning and meaning[0] in (VOLTAGE, CURRENT) for meaning in map(_meaning, names))


class TextLines(Decoder):
    baud = 115_200

    def __init__(self, columns: Sequence[str] = ()) -> None:
        super().__init__()
        self._fixed, self._columns = bool(columns), list(columns)
        self._buffer, self._whole = b"", False
        self._soc: tuple[str, SocScale] | None = None
        self._cell_scales: dict[str, CellScale] = defaultdict(CellScale)

    def feed(self, data: bytes) -> list[Values]:
        *lines, self._buffer = re.split(rb"[\r\n]", self._buffer + data)
        found = []
        for line in lines:
            if 0 < len(line) <= MAX_LINE_BYTES and (values := self._read(line.decode("utf-8", "replace"))):
                found.append(values)
            self._whole = True
        if len(self._buffer) > MAX_LINE_BYTES:
            self._buffer, self._whole = b"", False
        return found

    def _read(self, line: str) -> Values:
        if "{" in line:
            return self._record(_json_object(line))
        fields = [field.strip() for field in re.split("[;\t]" if re.search("[;\t]", line) else ",", line)]
        fields = fields[:-1] if len(fields) > 1 and not fields[-1] and len(fields) != len(self._columns) else fields
        if len(fields) > 1 and names_a_measurement(fields):
            self._columns = self._columns if self._fixed else fields
            return {}
        # The port may have opened inside this line, and 12.5 without its 1 is still a number.
        if not self._whole or not re.match(r"[-+.]?\d", fields[0]):
            return {}
        if len(fields) != len(self._columns):
            if not self._columns or self._fixed:
                self.warnings["columns"] = (
                    f"Lines of {len(fields)} values arrive, and {len(self._columns)} are named. "
                    "Name each, as in columns = ['voltage_v', 'current_a']."
                )
            return {}
        self.warnings.clear()
        return self._record(dict(zip(self._columns, fields, strict=True)))

    def _record(self, record: dict[str, Any]) -> Values:
        values = _values(record, self._cell_scales)
        if self._soc is None or self._soc[0] not in record:
            self._soc = _find_soc(record) or self._soc
        if self._soc is None or self._soc[0] not in record:
            return values
        name, scale = self._soc
        written = _number(str(record[name]).removesuffix("%"), Unit(""))
        soc = float(scale.fractions(np.array([written], float))[0])
        self.warnings.pop("soc", None)
        if doubt := scale.doubt:
            self.warnings["soc"] = doubt
        return values | {BMS_SOC: None if math.isnan(soc) else soc}


def _find_soc(record: dict[str, Any]) -> tuple[str, SocScale] | None:
    ranks = {name: rank for name in record if (rank := name_rank(name)) is not None}
    for name in sorted(ranks, key=ranks.__getitem__):
        unit = "%" if str(record[name]).endswith("%") else split_name(name)[1]
        if not unit or soc_symbol(unit):
            return name, SocScale(name, soc_symbol(unit), _SOC_FIX)
    return None


def _json_object(line: str) -> dict[str, Any]:
    for start in (line.index("{"), line.rindex("{")):
        try:
            return msgspec.json.decode(line[start:], type=dict[str, Any])
        except (msgspec.MsgspecError, RecursionError):
            continue
    return {}


def _values(record: dict[str, Any], cell_scales: dict[str, CellScale]) -> Values:
    values: Values = {}
    unstated: dict[str, list[str]] = defaultdict(list)
    for name, written in record.items():
        if flag := flag_name(name):
            values[flag] = flag_state(written)
        elif meaning := _meaning(name):
            signal, unit = meaning
            for number, item in enumerate(written[:MAX_CELLS] if isinstance(written, list) else [written], 1):
                key = f"{signal}{number}" if signal.endswith(".") else signal
                if key not in values:
                    values[key] = _number(item, unit)
                    if unit is _UNSTATED and values[key] is not None:
                        unstated[signal.partition(".")[0]].append(key)
    for kind, keys in unstated.items():
        volts = cell_scales[kind].volts(np.array([values[key] for key in keys]))
        values.update(zip(keys, volts.tolist(), strict=True))
    return values


def _number(item: Any, unit: Unit) -> float | None:
    try:
        value = float(str(item).replace(",", ".")) * unit.scale + unit.offset
    except ValueError:
        return None
    return round(value, 9) if math.isfinite(value) else None
