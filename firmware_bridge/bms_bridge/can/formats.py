"""Recognising a log of CAN frames, and reading the kinds that are plain lines."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

from bms_bridge.tables.lines import Lines


class Frame(NamedTuple):
    time_s: float | None
    identifier: int
    extended: bool
    data: bytes
    channel: str = ""


_HEX = "[0-9A-Fa-f]"
_ID, _BYTES = rf"(?P<id>{_HEX}{{1,8}})", rf"(?P<data>(?: +{_HEX}{{2}}\b){{0,64}})"
_TIME = r"(?P<time>-?\d{1,20}(?:\.\d{1,12})?)"
# The pattern of a frame's line, and the seconds in a unit of its time.
_LINES = {
    "candump": (rf"\({_TIME}\) +(?P<bus>\S+) +{_ID}#(?:#{_HEX})?(?P<data>(?:{_HEX}{{2}}){{0,64}})(?:[ _]|$)", 1.0),
    "candump text": (rf"(?:\({_TIME}\) +)?(?P<bus>\S+) +(?:[RT]X \S \S +)?{_ID} +\[(?P<size>\d\d?)\]{_BYTES}", 1.0),
    "savvycan": (
        rf"{_TIME},(?:0x)?{_ID},(?P<extended>true|false),(?:[RT]x,)?(?P<bus>\d+),(?P<size>\d\d?)"
        rf"(?P<data>(?:,{_HEX}{{2}}){{0,64}})",
        1e-6,
    ),
    "crtd": (rf"{_TIME} (?P<bus>\d?)R(?P<extended>11|29) {_ID}(?P<data>(?: {_HEX}{{1,2}}\b){{0,8}})", 1.0),
    "tabbed": (
        rf"\d+\t(?P<bus>\d+)\t\d+\t[RT]X\t{_TIME}\t[^\t]*\t0x{_ID}\t(?P<size>\d\d?)\t(?:0x)?"
        rf"(?P<data>(?:{_HEX}{{2}}\b ?){{0,64}})",
        1e-3,
    ),
}
_PATTERNS = {kind: re.compile(pattern, re.I) for kind, (pattern, _) in _LINES.items()}
_OPENINGS = {
    "trc": re.compile(r";\$FILEVERSION=|;.*(PCAN|Message Number)"),
    "asc": re.compile(r"base (hex|dec)\s+timestamps|Begin Triggerblock", re.I),
}
_DATED = re.compile(r"^\(\d{4}-\d\d-(\d\d) (\d\d):(\d\d):(\d\d\.\d+)\)")  # From candump -tA.
_OTHER_FILES = (b"PAR1", b"PK\3\4", b"\xd0\xcf", b"MATLAB", b"NEWARE", b"BIO-LOGIC", b"\0\1\0\0")


def can_format(path: Path, file: BinaryIO) -> str | None:
    start = file.read(16)
    file.seek(0)
    if start.startswith((b"LOGG\x90", *_OTHER_FILES)):
        return "blf" if start.startswith(b"LOGG") else None
    lines = [_undated(line.strip()) for line in islice(text_lines(path, file), 60)]
    file.seek(0)
    found = (kind for kind, pattern in (_OPENINGS | _PATTERNS).items() if any(map(pattern.match, lines)))
    return next(found, None)


def text_lines(path: Path, file: BinaryIO) -> Iterator[str]:
    lines = Lines(path, file)
    for block in lines:
        yield from (block or "").split("\n")
    yield lines.unended


def _undated(line: str) -> str:
    return _DATED.sub(lambda m: f"({((int(m[1]) * 24 + int(m[2])) * 60 + int(m[3])) * 60 + float(m[4]):f})", line)


def line_frames(kind: str, lines: Iterator[str]) -> Iterator[Frame]:
    pattern, unit_s = _PATTERNS[kind], _LINES[kind][1]
    for line in lines:
        if not (found := pattern.match(_undated(line.strip()) if kind == "candump text" else line.strip())):
            continue
        parts = found.groupdict()
        text = parts["data"].replace(",", " ")
        data = bytes(int(byte, 16) for byte in text.split()) if kind == "crtd" else bytes.fromhex(text)
        size, identifier = int(parts.get("size", len(data))), int(parts["id"], 16)
        if size > len(data):  # A remote request, or a line that was cut off.
            continue
        long_id = len(parts["id"]) > 3 if kind.startswith("candump") else identifier > 0x7FF
        extended = long_id or parts.get("extended", "").lower() in ("true", "29")
        time_s = None if parts["time"] is None else float(parts["time"]) * unit_s
        yield Frame(time_s, identifier, extended, data[:size], parts["bus"])
