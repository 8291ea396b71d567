"""A pack's state on disk, in two generations, so that one of them is whole whenever the power fails."""

import gzip
import logging
import os
import zlib
from collections.abc import Iterator
from itertools import count
from pathlib import Path

import msgspec

from bms_bridge import InputError
from bms_runtime.state.migrations import MIGRATIONS
from bms_runtime.state.schema import Stored
from bms_runtime.util.storage import Document, NewerFormatError, decode, migrated, write_synced

CHECKPOINT_VERSION = 2
CHECKPOINT_FILES = ("state.json.gz", "state.previous.json.gz")
_MAX_BYTES = 16 << 20
_log = logging.getLogger(__name__)


class StoredTimeline(Stored):
    time_s: float
    clock: str | None
    source_s: float
    row: float
    unix_s: float
    behind: int


class StoredCycle(Stored):
    cycle: int
    time_s: float
    unix_s: int
    equivalent_cycles: float
    capacity_ah: float
    capacity_lo_ah: float
    capacity_hi_ah: float
    resistance_ohm: float | None
    temperature_c: float | None
    discharge_c_rate: float


class Checkpoint(Stored):
    format_version: int
    estimator: msgspec.Raw  # It has a version of its own.
    timeline: StoredTimeline
    cycles: list[StoredCycle]  # The latest, in case the database has not got them.


def _from_1(old: Document) -> Document:
    """Version 1 kept the profile's basis and the cells' spread beside the estimator, and its cycles by position."""
    estimator = migrated(old["estimator"], 2, MIGRATIONS)
    estimator["basis"] = old.pop("basis")
    estimator["learned"]["cell_spread"] |= old.pop("spread")
    names = (
        *("cycle", "time_s", "unix_s", "equivalent_cycles", "capacity_ah", "capacity_lo_ah", "capacity_hi_ah"),
        *("resistance_ohm", "temperature_c", "discharge_c_rate"),
    )
    cycles = [dict(zip(names, cycle, strict=True)) for cycle in old["cycles"]]
    return old | {"estimator": estimator, "cycles": cycles}


def compressed(data: bytes) -> bytes:
    """For the checksum as much as for the size. A higher level takes four times as long, and saves a tenth."""
    return gzip.compress(data, 1, mtime=0)


def from_compressed(data: bytes) -> Checkpoint:
    """Only for a checkpoint that this run has made, as it is not migrated."""
    return msgspec.json.decode(gzip.decompress(data), type=Checkpoint)


def write_checkpoint(folder: Path, data: bytes) -> None:
    """`data` is compressed."""
    latest, previous = (folder / name for name in CHECKPOINT_FILES)
    partial = folder / "state.partial"
    try:
        write_synced(partial, data)
        if latest.exists():
            latest.replace(previous)
        partial.replace(latest)
    finally:
        partial.unlink(missing_ok=True)
    handle = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def read_checkpoints(folder: Path) -> Iterator[tuple[Path, Checkpoint | None]]:
    """The newest first, with None for one that is damaged."""
    for path in (folder / name for name in CHECKPOINT_FILES):
        checkpoint = None
        try:
            with gzip.open(path) as file:
                checkpoint = decode(file.read(_MAX_BYTES), Checkpoint, CHECKPOINT_VERSION, path, "", {1: _from_1})
        except (FileNotFoundError, NotADirectoryError):
            continue
        except PermissionError as error:
            raise InputError(f"Cannot read {path}. Give the folder to the user that runs the daemon.") from error
        except NewerFormatError:
            raise
        except (OSError, EOFError, zlib.error, InputError) as error:
            _log.warning("Cannot use %s: %s", path, error)
        yield path, checkpoint


def set_aside(path: Path) -> Path:
    aside = next(new for n in count(1) if not (new := path.with_name(f"{path.name}.damaged-{n}")).exists())
    path.rename(aside)
    _log.warning("%s is damaged, and was set aside as %s.", path, aside.name)
    return aside
