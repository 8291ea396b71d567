"""A pack's state on disk, in two generations, so that one of them is whole whenever the power fails."""

import gzip
import logging
import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

import msgspec

from bms_bridge import InputError
from bms_runtime.daemon.history import Cycle
from bms_runtime.daemon.measurement import Spread
from bms_runtime.daemon.timeline import Timeline
from bms_runtime.estimator import Basis
from bms_runtime.storage import NewerFormatError, decode

CHECKPOINT_VERSION = 1
_NAMES = ("state.json.gz", "state.previous.json.gz")
_MAX_BYTES = 16 << 20
_log = logging.getLogger(__name__)


@dataclass
class Checkpoint:
    basis: Basis
    estimator: msgspec.Raw
    timeline: Timeline
    spread: Spread
    # The latest, in case the database has not got them.
    cycles: list[Cycle] = field(default_factory=list)
    format_version: int = CHECKPOINT_VERSION


def write_checkpoint(folder: Path, data: bytes) -> None:
    latest, previous = (folder / name for name in _NAMES)
    partial = folder / "state.partial"
    try:
        with partial.open("wb") as file:
            file.write(gzip.compress(data, 6, mtime=0))  # For its checksum as much as for its size.
            file.flush()
            os.fsync(file.fileno())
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
    for path in (folder / name for name in _NAMES):
        checkpoint = None
        try:
            with gzip.open(path) as file:
                checkpoint = decode(file.read(_MAX_BYTES), Checkpoint, CHECKPOINT_VERSION, path, "")
        except (FileNotFoundError, NotADirectoryError):
            continue
        except PermissionError as error:
            raise InputError(f"Cannot read {path}. Give the folder to the user that runs the daemon.") from error
        except NewerFormatError:
            raise
        except (OSError, EOFError, zlib.error, InputError):
            pass
        yield path, checkpoint


def set_aside(path: Path) -> Path:
    aside = next(new for n in count(1) if not (new := path.with_name(f"{path.name}.damaged-{n}")).exists())
    path.rename(aside)
    _log.warning("%s is damaged, and was set aside as %s.", path, aside.name)
    return aside
