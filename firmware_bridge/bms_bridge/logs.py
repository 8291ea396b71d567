"""The one way into a recorded log, whatever made it."""

import logging
import os
import tempfile
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from bms_bridge.audit import Audit
from bms_bridge.batch import Log
from bms_bridge.can.formats import can_format
from bms_bridge.cyclers.formats import title_lines
from bms_bridge.cyclers.layout import header_score
from bms_bridge.cyclers.owners import find_owners
from bms_bridge.cyclers.reader import cycler_log
from bms_bridge.errors import InputError
from bms_bridge.options import DECIMAL_MARKS, LogOptions
from bms_bridge.sample import Sample
from bms_bridge.tables.files import open_file, read_table
from bms_bridge.tables.mdf import FRAMES_CHANNEL, MDF_STARTS, write_frames
from bms_bridge.tables.table import Table
from bms_bridge.tables.ulog import ULOG_START

_log = logging.getLogger(__name__)


@contextmanager
def open_log(path: Path, options: LogOptions, every_frame: bool = False) -> Iterator[Log]:
    """A CAN log is averaged over each second, unless `every_frame` asks to see it as it is."""
    with open_file(path) as file:
        start = file.read(16)
        file.seek(0)
        is_mdf = start.startswith(MDF_STARTS)
        if not (is_mdf or start.startswith(ULOG_START)) and (kind := can_format(path, file)):
            yield _can_log(path, file, kind, options, every_frame)
            return
        if options.can and not is_mdf:
            raise InputError(f"{path} is no CAN log of a known kind. Leave out --can, or record it with candump -L.")
        if not options.can:
            table = read_table(path, file, header_score(options), DECIMAL_MARKS[options.decimal], title_lines)
            if not (is_mdf and _has_only_frames(table, options)):
                yield cycler_log(table, options)
                return
        with tempfile.TemporaryFile() as frames:
            write_frames(path, file, frames)
            log = _can_log(path, frames, "candump", options, every_frame)
            log.container = "mdf"
            yield log


def _can_log(path: Path, file: BinaryIO, kind: str, options: LogOptions, every_frame: bool) -> Log:
    from bms_bridge.can.replay import can_log  # The CAN libraries take a while to import.

    if options.battery:
        raise InputError(f"{path} is a log of CAN frames, whose signal map chooses the battery. Leave out --battery.")
    return can_log(path, file, kind, options, every_frame)


def _has_only_frames(table: Table, options: LogOptions) -> bool:
    has_frames = any(name.endswith(FRAMES_CHANNEL) for name in table.header)
    return has_frames and not (options.voltage_column or find_owners(table.header))


def read_log(path: str | os.PathLike[str], options: LogOptions | None = None) -> Generator[Sample, None, None]:
    """Stream a log's samples. Warnings about the log are logged once it has been read to its end.

    Args:
        path: A cycler's export, a table or a CAN log.
        options: What the file does not say itself, such as columns, units and the current's sign.

    Yields:
        Samples in which positive current charges. An unreadable number is NaN, for the estimator to flag.
        Each also has what its row gives of the BMS's own SoC, the cells, the probes and the flags.

    Raises:
        InputError: The file cannot be read, has no data rows, or needs an option. It is raised while iterating.
    """
    audit = Audit()
    with open_log(Path(path), options or LogOptions()) as log:
        for batch in filter(None, log.batches):
            audit.add(batch)
            yield from batch.samples()
    audit.finish()
    if not audit.rows + audit.unreadable:
        raise InputError(f"{path} has no data rows. {' '.join(log.warnings) or 'Export it again.'}")
    for warning in log.warnings + audit.warnings(log):
        _log.warning("%s: %s", path, warning)
