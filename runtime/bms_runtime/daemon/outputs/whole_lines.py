"""Keeping half a line out of a file of JSON lines."""

import mmap
import os
import stat
from contextlib import suppress
from pathlib import Path

import msgspec

from bms_runtime.daemon.outputs.outbox import write_all


def write_lines(handle: int, data: bytes) -> None:
    """If a file takes only a part, what it got of the last line is taken back, which needs no free space."""
    before = os.fstat(handle)
    try:
        write_all(handle, data)
    except OSError:
        with suppress(OSError):
            written = os.fstat(handle).st_size - before.st_size
            if stat.S_ISREG(before.st_mode) and 0 < written < len(data):
                end = before.st_size + data.rfind(b"\n", 0, written) + 1
                os.ftruncate(handle, end)
                os.lseek(handle, end, os.SEEK_SET)  # Standard output may not be appending.
        raise


def mend_end(path: Path) -> None:
    """Remove what a crash left of a last line. One that is whole, or not ours, is given its line break."""
    if not path.is_file() or not path.stat().st_size:
        return
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.rfind(b"\n") + 1
        last = content[start:]
    if _is_torn(last):
        os.truncate(path, start)
    elif last:
        with path.open("ab") as appending:
            appending.write(b"\n")


def _is_torn(line: bytes) -> bool:
    try:
        msgspec.json.decode(line)
    except (ValueError, msgspec.DecodeError, RecursionError):
        return line.startswith((b"{", b"\0"))  # After a power cut, blocks that were never written read as zeros.
    return False
