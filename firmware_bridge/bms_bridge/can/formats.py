"""Recognising a log of CAN frames, and reading the kinds that are plain lines."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

from bms_bridge.can.frame import Frame, Skipped
from bms_bridge.can.frame_tables import table_header
from bms_bridge.tables.lines import Lines


class _Format(NamedTuple):
    """A log with a line for each frame.

    Attributes:
        pattern: A frame's line.
        unit_s: The seconds in a unit of its time.
        wrap_s: Where its clock starts over.
        slack_s: How far such a clock may step back without having started over.
        opening: What must come first, where the pattern alone could be a table of numbers.
        framelike: A line that ought to be a frame, so that its loss is told of.
    """

    pattern: str
    unit_s: float = 1.0
    wrap_s: float = 0.0
    slack_s: float = 0.0
    opening: str = ""
    framelike: str = "(?!)"


_HEX = "[0-9A-Fa-f]"
_ID = rf"(?P<id>{_HEX}{{1,8}})"
_BYTES = rf"(?P<data>(?: +{_HEX}{{2}}\b){{0,64}})"
_TIME = r"(?P<time>-?\d{1,20}(?:\.\d{1,12})?)"
_SECOND = r"(?P<time>\d{1,9}[.,]\d{1,6})"
_LINES = {
    "candump": _Format(rf"\({_TIME}\) +(?P<bus>\S+) +{_ID}#(?:#{_HEX})?(?P<data>(?:{_HEX}{{2}}){{0,64}})(?:[ _]|$)"),
    "candump text": _Format(rf"(?:\({_TIME}\) +)?(?P<bus>\S+) +(?:[RT]X \S \S +)?{_ID} +\[(?P<size>\d\d?)\]{_BYTES}"),
    "savvycan": _Format(
        rf"{_TIME},(?:0x)?{_ID},(?P<extended>true|false),(?:[RT]x,)?(?P<bus>\d+),(?P<size>\d\d?)"
        rf"(?P<data>(?:,{_HEX}{{2}}){{0,64}})",
        1e-6,
    ),
    "crtd": _Format(rf"{_TIME} (?P<bus>\d?)R(?P<extended>11|29) {_ID}(?P<data>(?: {_HEX}{{1,2}}\b){{0,8}})"),
    "tabbed": _Format(
        rf"\d+\t(?P<bus>\d+)\t\d+\t[RT]X\t{_TIME}\t[^\t]*\t0x{_ID}\t(?P<size>\d\d?)\t(?:0x)?"
        rf"(?P<data>(?:{_HEX}{{2}}\b ?){{0,64}})",
        1e-3,
    ),
    "canhacker": _Format(
        rf"{_SECOND}(?:\t(?P<bus>\d+)\t(?P<flags>{_HEX}{{4,8}})\t| +){_ID}\s+(?P<size>\d\d?)\b\t?"
        rf"(?P<data>(?: *{_HEX}{{2}}\b){{0,64}})",
        wrap_s=60,
        slack_s=1,
        opening=r"@ TEXT @|Time +ID +DLC +Data",
        framelike=r"\d",
    ),
    "usb-can": _Format(
        r"\d+\s+(?:Receive|Send)\w*\s+(?P<time>\d\d?:\d\d?:\d\d?[:.]\d{1,3})\s+(?P<kind>Data|Remote) frame\s+"
        rf"(?P<extended>Standard|Extend\w*) frame\s+(?:0x)?{_ID}\s+(?P<size>\d\d?)\b"
        rf"(?P<data>(?:\s+{_HEX}{{2}}\b){{0,8}})",
        wrap_s=86_400,
        slack_s=43_200,
        framelike=r"\d",
    ),
}
_PATTERNS = {kind: re.compile(one.pattern, re.I) for kind, one in _LINES.items()}
_SIGNS = {
    "trc": re.compile(r";\$FILEVERSION=|;.*(PCAN|Message Number)"),
    "asc": re.compile(r"base (hex|dec)\s+timestamps|Begin Triggerblock", re.I),
    **{kind: re.compile(one.opening or one.pattern, re.I) for kind, one in _LINES.items()},
}
_DATED = re.compile(r"^\(\d{4}-\d\d-(\d\d) (\d\d):(\d\d):(\d\d\.\d+)\)")  # From candump -tA.
_OTHER_FILES = (b"PAR1", b"PK\3\4", b"\xd0\xcf", b"MATLAB", b"NEWARE", b"BIO-LOGIC", b"\0\1\0\0")
_EXTENDED_FLAG = 1
_ERROR_FLAG = 0x2000_0000  # In a SocketCAN identifier.
_REMOTE_FLAG = 2
HEAD_LINES = 60


def can_format(path: Path, file: BinaryIO) -> str | None:
    start = file.read(16)
    file.seek(0)
    if start.startswith((b"LOGG\x90", *_OTHER_FILES)):
        return "blf" if start.startswith(b"LOGG") else None
    lines = [_undated(line.strip()) for line in islice(text_lines(path, file), HEAD_LINES)]
    file.seek(0)
    if header := next(filter(None, map(table_header, lines)), None):
        return header.kind
    return next((kind for kind, pattern in _SIGNS.items() if any(map(pattern.match, lines))), None)


def text_lines(path: Path, file: BinaryIO) -> Iterator[str]:
    lines = Lines(path, file)
    for block in lines:
        yield from (block or "").split("\n")
    yield lines.unended


def _undated(line: str) -> str:
    return _DATED.sub(lambda m: f"({((int(m[1]) * 24 + int(m[2])) * 60 + int(m[3])) * 60 + float(m[4]):f})", line)


def line_frames(kind: str, lines: Iterator[str], unit_s: float | None, skipped: Skipped) -> Iterator[Frame]:
    layout = _LINES[kind]
    frames = _written_frames(kind, lines, unit_s or layout.unit_s, skipped)
    return _unwrapped(frames, layout) if layout.wrap_s else frames


def _written_frames(kind: str, lines: Iterator[str], unit_s: float, skipped: Skipped) -> Iterator[Frame]:
    pattern = _PATTERNS[kind]
    framelike = re.compile(_LINES[kind].framelike)
    for number, line in enumerate(map(str.strip, lines), 1):
        if found := pattern.match(_undated(line) if kind == "candump text" else line):
            parts = found.groupdict()
            flags = int(parts.get("flags") or "0", 16)
            if flags & _REMOTE_FLAG or parts.get("kind", "").lower() == "remote":
                continue
            text = parts["data"].replace(",", " ")
            data = bytes(int(byte, 16) for byte in text.split()) if kind == "crtd" else bytes.fromhex(text)
            size = int(parts.get("size", len(data)))
            if size <= len(data):  # Or else a remote request, or a line that was cut off.
                identifier = int(parts["id"], 16)
                if kind.startswith("candump") and identifier & _ERROR_FLAG:
                    skipped.error_frames += 1
                    continue
                long_id = len(parts["id"]) > 3 if kind.startswith("candump") else identifier > 0x7FF
                marked = flags & _EXTENDED_FLAG or parts.get("extended", "").lower().startswith(("true", "29", "ext"))
                time_s = None if parts["time"] is None else _time(parts["time"]) * unit_s
                yield Frame(time_s, identifier, bool(long_id or marked), data[:size], parts.get("bus") or "")
                continue
        if framelike.match(line):
            skipped.add(number)


def _time(text: str) -> float:
    if ":" not in text:
        return float(text.replace(",", "."))
    hours, minutes, seconds, milliseconds = map(int, re.split("[:.]", text))
    return (hours * 60 + minutes) * 60 + seconds + milliseconds / 1000


def _unwrapped(frames: Iterator[Frame], layout: _Format) -> Iterator[Frame]:
    before_s = None
    added_s = 0.0
    for frame in frames:
        assert frame.time_s is not None
        if before_s is not None and max(before_s, frame.time_s) < layout.wrap_s:
            # A frame from just before the clock started over may be written just after.
            added_s -= (frame.time_s - before_s + layout.slack_s) // layout.wrap_s * layout.wrap_s
        before_s = frame.time_s
        yield frame._replace(time_s=frame.time_s + added_s)
