"""Frames from a CAN log of any kind. ASC, TRC and BLF are read by python-can."""

import io
import struct
import zlib
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO

import can

from bms_bridge.can.formats import HEAD_LINES, line_frames, text_lines
from bms_bridge.can.frame import Frame, Skipped
from bms_bridge.can.frame_tables import table_frames, table_header
from bms_bridge.errors import InputError, library_errors
from bms_bridge.limits import check_ratio

_MAX_BLF_OBJECT_BYTES = 16 << 20  # Writers use 128 KiB.
_BLF_OBJECT = struct.Struct("<4s4xII")
_BLF_CONTAINER = 10


class _Text(io.TextIOBase):
    """Gives the library our lines, with their decoding and their limit."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines

    def __next__(self) -> Any:
        return next(self._lines)


def read_frames(path: Path, file: BinaryIO, kind: str, unit_s: float | None, skipped: Skipped) -> Iterator[Frame]:
    """`unit_s` overrules the unit of time that a text log's kind has."""
    if kind not in ("asc", "trc", "blf"):
        rest = text_lines(path, file)
        head = list(islice(rest, HEAD_LINES))
        if any(map(table_header, head)):
            yield from table_frames(chain(head, rest), unit_s, skipped)
        else:
            yield from line_frames(kind, chain(head, rest), unit_s, skipped)
        return
    with library_errors(path, f"{kind.upper()} log"):
        if kind == "blf":
            _check_blf(path, file)
        text: Any = _Text(text_lines(path, file))
        reader = can.BLFReader(file) if kind == "blf" else can.ASCReader(text) if kind == "asc" else can.TRCReader(text)
        for message in reader:
            if message.is_error_frame:
                skipped.error_frames += 1
            if frame := from_message(message):
                yield frame


def from_message(message: can.Message) -> Frame | None:
    if message.is_error_frame or message.is_remote_frame:
        return None
    return Frame(
        message.timestamp, message.arbitration_id, message.is_extended_id, bytes(message.data), str(message.channel)
    )


def _check_blf(path: Path, file: BinaryIO) -> None:
    """The library unpacks without limit, and loops for ever on an object of size 0."""
    file.seek(struct.unpack("<4xI", file.read(8))[0])
    rest, total = b"", 0
    while len(head := file.read(_BLF_OBJECT.size)) == _BLF_OBJECT.size:
        size, kind = _blf_object(path, head, 0)
        body = file.read(size - _BLF_OBJECT.size + size % 4)[: size - _BLF_OBJECT.size]
        if kind != _BLF_CONTAINER:
            continue
        data = zlib.decompressobj().decompress(body[16:], _MAX_BLF_OBJECT_BYTES) if body[0] else body[16:]
        total += len(data)
        check_ratio(path, total if len(data) < _MAX_BLF_OBJECT_BYTES else 1 << 60, file.tell())
        rest, at = rest + data, 0
        while (start := rest.find(b"LOBJ", at, at + 8)) >= 0 and start + _BLF_OBJECT.size <= len(rest):
            end = start + _blf_object(path, rest, start)[0]
            if end > len(rest):
                break
            at = end
        if start < 0 and len(rest) - at >= 8:
            raise ValueError("an object lacks its signature")
        rest = rest[at:]
    file.seek(0)


def _blf_object(path: Path, data: bytes, start: int) -> tuple[int, int]:
    signature, size, kind = _BLF_OBJECT.unpack_from(data, start)
    if signature != b"LOBJ" or not _BLF_OBJECT.size <= size <= _MAX_BLF_OBJECT_BYTES:
        raise InputError(f"{path} is a damaged BLF log (an object of {size} bytes). Copy or export it again.")
    return size, kind
