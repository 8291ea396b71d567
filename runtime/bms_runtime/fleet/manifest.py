"""The table that lists a fleet's packs and their logs."""

import csv
import io
import math
import re
import unicodedata
from dataclasses import fields
from pathlib import Path
from typing import Any

import msgspec

from bms_bridge import InputError, LogOptions
from bms_bridge.errors import reading
from bms_bridge.settings import unicode_text
from bms_runtime.life.ensemble import check_eol_soh
from bms_runtime.life.inputs import DEFAULT_EOL_SOH
from bms_runtime.power.ratings import Limits
from bms_runtime.util.names import safe_id

_COUNTS = ("series", "parallel")
_NUMBERS = ("capacity_ah", *_COUNTS, "cutoff_v", "full_v", "reserve_soc", "eol_soh", "hold_s", "frame_period_s")
_CELL = ("cell", "bundle", "chemistry", "capacity_ah", "ocv_log", *_COUNTS, "cutoff_v", "full_v", "reserve_soc")
_OPTIONS = tuple(one.name for one in fields(LogOptions))
_LIMITS = Limits.__struct_fields__
_KNOWN = ("file", "pack", "eol_soh", *_CELL, *_OPTIONS, *_LIMITS)
_FIX = "It needs the columns file and pack; and chemistry, series and capacity_ah, or cell, or bundle."


class Log(msgspec.Struct):
    path: str
    options: dict[str, Any]


class FleetPack(msgspec.Struct):
    """Its paths are absolute, and `cell` has the arguments of `load_cell`."""

    name: str
    cell: dict[str, Any]
    limits: dict[str, float]
    eol_soh: float
    logs: list[Log]

    @property
    def id(self) -> str:
        return safe_id(self.name)

    @property
    def inputs(self) -> list[Path]:
        """The files on which its estimates depend."""
        named = [self.cell.get("ocv_log"), *(one for log in self.logs for one in (log.path, log.options.get("can")))]
        bundle = [Path(self.cell["bundle"], "manifest.json")] if "bundle" in self.cell else []
        return [Path(name) for name in named if name and Path(name).is_absolute()] + bundle


def read_manifest(path: Path) -> tuple[list[FleetPack], list[str]]:
    """With the names of the columns that were not used. Rows of one pack are its logs, in order."""
    header, rows = _read_table(path)
    if lacking := [name for name in ("file", "pack") if name not in header]:
        raise InputError(f"{path} has no column '{lacking[0]}'. {_FIX}")
    if twice := [name for name in _KNOWN if header.count(name) > 1]:
        raise InputError(f"{path} has the column '{twice[0]}' twice. Remove one.")
    packs: dict[str, FleetPack] = {}
    for line, row in rows:
        try:
            if any(row[len(header) :]):
                raise InputError("it has more values than there are columns. Put quotes around one with a comma.")
            pack = _pack({name: text for name, text in zip(header, row, strict=False) if text}, path.resolve().parent)
            _add(pack, packs)
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from error
    if not packs:
        raise InputError(f"{path} lists no pack. Add a row for each log.")
    return list(packs.values()), [name for name in header if name and name not in _KNOWN]


def _read_table(path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    with reading(path):
        data = path.read_bytes()
    try:
        text = unicode_text(data)
    except UnicodeDecodeError as error:  # A guessed code page would garble the names of packs and files.
        raise InputError(f"{path} is not in UTF-8. Save it as 'CSV UTF-8'.") from error
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    first = text.lstrip().partition("\n")[0]
    reader = csv.reader(io.StringIO(text), delimiter=max(",;\t", key=first.count), skipinitialspace=True, strict=True)
    try:
        rows = [(reader.line_num, [one.strip() for one in row]) for row in reader if "".join(row).strip()]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: it is no CSV ({error}). Save it as CSV.") from error
    return ["_".join(name.lower().split()) for name in rows[0][1]] if rows else [], rows[1:]


def _pack(row: dict[str, Any], folder: Path) -> FleetPack:
    if lacking := [name for name in ("file", "pack") if name not in row]:
        raise InputError(f"'{lacking[0]}' is empty. Fill it in.")
    if not row.keys() & {"chemistry", "cell", "bundle"}:
        raise InputError(f"it names no cell. {_FIX}")
    row |= {name: _number(name, row[name]) for name in row.keys() & {*_NUMBERS, *_LIMITS}}
    for name in ("file", "bundle", "ocv_log", *["can"] * str(row.get("can")).endswith(".toml")):
        row |= {name: str(folder / Path(row[name]).expanduser())} if name in row else {}
    if "chemistry" in row and row.get("parallel", 1) != 1:
        raise InputError(
            "with parallel, capacity_ah could be one cell's or the pack's. Give the pack's, and leave parallel empty."
        )

    def part(names: tuple[str, ...]) -> dict[str, Any]:
        return {name: row[name] for name in names if name in row}

    LogOptions(**part(_OPTIONS))
    cell = {"name" if key == "cell" else key: value for key, value in part(_CELL).items()}
    name = " ".join(unicodedata.normalize("NFC", row["pack"]).split())
    eol_soh = check_eol_soh(row.get("eol_soh", DEFAULT_EOL_SOH))
    return FleetPack(name, cell, part(_LIMITS), eol_soh, [Log(row["file"], part(_OPTIONS))])


def _number(name: str, text: str) -> float:
    try:
        number = float(re.sub(r",(?!\d{3}$)", ".", text))  # Before three digits, a comma may part the thousands.
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or (name in _COUNTS and number % 1):
        kind = "a whole number" if name in _COUNTS else "a number with a decimal point"
        raise InputError(f"{name} is '{text[:40]}'. Give {kind}, and no unit.")
    return int(number) if name in _COUNTS else number


def _add(pack: FleetPack, packs: dict[str, FleetPack]) -> None:
    first = packs.setdefault(pack.id.lower(), pack)
    if first is pack:
        return
    if msgspec.structs.replace(first, logs=pack.logs) != pack:
        raise InputError(f"an earlier row describes '{first.name}' otherwise. Give each pack its own name.")
    if pack.logs[0] in first.logs:
        raise InputError("an earlier row has the same pack and file, whose cycles would count twice. Remove one.")
    first.logs += pack.logs
