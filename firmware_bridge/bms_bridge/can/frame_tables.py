"""CAN frames as a table under a header: the CSV of CANedge loggers, and those made after GVRET's."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from bms_bridge.can.frame import Frame, Skipped

_ROLES = {
    "time": ("timestampepoch", "timestamp"),
    "id": ("id",),
    "extended": ("ide", "extended"),
    "size": ("datalength", "len", "dlc"),
    "data": ("databytes", "d1"),
    "bus": ("buschannel", "bus"),
    "remote": ("rtr",),
}
_NEEDED = {"time", "id", "size", "data"}
_TRUE = ("1", "true")
_MAX_DATA_BYTES = 64
_SECONDS = re.compile(r"-?\d{1,20}(?:[.,]\d{1,12})?")
_TICKS = re.compile(r"(?!-?\d{1,3}[.,]\d{3}$)" + _SECONDS.pattern)  # A spreadsheet's 500,000 is not 500.
_IDENTIFIER = re.compile(r"(?:0x)?[0-9a-f]{1,8}", re.I)


class Header(NamedTuple):
    kind: str
    delimiter: str
    places: dict[str, int]
    data: list[int]  # The places of the data.
    unit_s: float


def _fields(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return list(map(str.strip, line.split(delimiter)))
    try:
        return [field.strip() for field in next(csv.reader([line], delimiter=delimiter), [])]
    except csv.Error:
        return []


def table_header(line: str) -> Header | None:
    delimiter = max(";,\t", key=line.count)
    names = [name.lower().replace(" ", "") for name in _fields(line, delimiter)]
    found = {role: next((name for name in known if name in names), "") for role, known in _ROLES.items()}
    places = {role: names.index(name) for role, name in found.items() if name}
    if not places.keys() >= _NEEDED:
        return None
    if found["time"] == "timestampepoch":
        return Header("canedge", delimiter, places, [places["data"]], 1.0) if found["data"] == "databytes" else None
    columns = [names.index(f"d{number}") for number in range(1, _MAX_DATA_BYTES + 1) if f"d{number}" in names]
    if not columns:
        return None
    columns += range(len(names), len(names) + _MAX_DATA_BYTES - len(columns))  # CAN FD runs on past the header.
    # SavvyCAN counts microseconds. The sketches that write DLC for its LEN count milliseconds.
    if found["size"] == "len":
        return Header("savvycan", delimiter, places, columns, 1e-6)
    return Header("gvret", delimiter, places, columns, 1e-3)


def table_frames(lines: Iterator[str], unit_s: float | None, skipped: Skipped) -> Iterator[Frame]:
    header = None
    for number, line in enumerate(lines, 1):
        if header:
            fields = _fields(line, header.delimiter)
            with suppress(ValueError, IndexError):
                yield from _frame(header, fields, unit_s or header.unit_s)
                continue
        if another := table_header(line):  # Logs that were joined have several.
            header = another
        elif header and any(fields):
            skipped.add(number)


def _frame(header: Header, fields: list[str], unit_s: float) -> list[Frame]:
    """Empty for a remote request. A damaged row raises ValueError or IndexError."""
    row = {role: fields[place] for role, place in header.places.items() if role != "data"}
    size = int(row["size"])
    if row.get("remote", "").lower() in _TRUE:
        return []
    if header.kind == "canedge":
        data = bytes.fromhex(fields[header.data[0]])
    else:
        data = bytes(int(fields[place], 16) for place in header.data[:size])
    time = _SECONDS if header.kind == "canedge" else _TICKS
    if not (len(data) == size <= _MAX_DATA_BYTES and time.fullmatch(row["time"]) and _IDENTIFIER.fullmatch(row["id"])):
        raise ValueError("no frame")
    identifier = int(row["id"], 16)
    extended = identifier > 0x7FF or row.get("extended", "").lower() in _TRUE
    return [Frame(float(row["time"].replace(",", ".")) * unit_s, identifier, extended, data, row.get("bus", ""))]
