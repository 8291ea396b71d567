"""How much of a file is held or unpacked before it is refused."""

import zipfile
import zlib
from pathlib import Path

from bms_bridge.errors import InputError

MAX_LINE_CHARS = 65_536
MAX_UNPACKED_BYTES = 512 << 20
MAX_HELD_VALUES = 40_000_000
MAX_SERIES = 20_000
MAX_PACKING_RATIO = 200  # Logs pack 5 to 30 times.
_ALWAYS_UNPACKED_BYTES = 32 << 20
_PIECE_BYTES = 1 << 20


def check_ratio(path: Path, unpacked_bytes: int, packed_bytes: int) -> None:
    if unpacked_bytes > max(_ALWAYS_UNPACKED_BYTES, MAX_PACKING_RATIO * packed_bytes):
        raise InputError(f"{path} unpacks to over {MAX_PACKING_RATIO} times its size. If it is a log, give it as CSV.")


def check_unpacked(path: Path, unpacked_bytes: int) -> None:
    """For what a library loads whole."""
    if unpacked_bytes > MAX_UNPACKED_BYTES:
        raise InputError(f"{path} unpacks to over {MAX_UNPACKED_BYTES >> 20} MiB. Export it as CSV, which streams.")
    check_ratio(path, unpacked_bytes, path.stat().st_size)


def check_held(path: Path, values: int, why: str) -> None:
    """For a log that cannot stream, as its rows must be sorted or seen to their end first."""
    if values > MAX_HELD_VALUES:
        raise InputError(f"{path} {why}, and has over {MAX_HELD_VALUES:,} values to hold. Export a shorter span.")


def check_archive(path: Path, archive: zipfile.ZipFile) -> None:
    check_unpacked(path, sum(member.file_size for member in archive.infolist()))
    if archive.testzip():  # Which also holds each part to the size that it states.
        raise zipfile.BadZipFile("a part fails its checksum")


def inflated_bytes(path: Path, packed: bytes) -> int:
    """The size of one zlib stream, found without holding its content."""
    inflater, total = zlib.decompressobj(), 0
    for start in range(0, len(packed), 4096):
        total += len(inflater.decompress(packed[start : start + 4096]))
        if total > _PIECE_BYTES:
            check_unpacked(path, total)
        if inflater.eof:
            break
    return total
