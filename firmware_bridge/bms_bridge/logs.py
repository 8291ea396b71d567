"""The one way into a recorded log, whatever made it."""

import logging
import os
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path

from bms_bridge.audit import Audit
from bms_bridge.batch import Log
from bms_bridge.can.formats import can_format
from bms_bridge.cyclers.reader import cycler_log, header_score
from bms_bridge.errors import InputError
from bms_bridge.options import DECIMAL_MARKS, LogOptions
from bms_bridge.sample import Sample
from bms_bridge.tables.files import open_file, read_table

_log = logging.getLogger(__name__)


@contextmanager
def open_log(path: Path, options: LogOptions, every_frame: bool = False) -> Iterator[Log]:
    """A CAN log is averaged over each second, unless `every_frame` asks to see it as it is."""
    with open_file(path) as file:
        if kind := can_format(path, file):
            from bms_bridge.can.replay import can_log  # The CAN libraries take a while to import.

            yield can_log(path, file, kind, options, every_frame)
        elif options.can:
            raise InputError(f"{path} is no CAN log of a known kind. Leave out --can, or record it with candump -L.")
        else:
            yield cycler_log(read_table(path, file, header_score(options), DECIMAL_MARKS[options.decimal]), options)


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
    for warning in log.warnings + audit.warnings():
        _log.warning("%s: %s", path, warning)
