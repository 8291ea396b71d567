"""PX4's binary log."""

import io
from contextlib import redirect_stdout
from pathlib import Path
from typing import BinaryIO

import numpy as np

from bms_bridge.errors import InputError, library_errors, needs_extra
from bms_bridge.limits import check_unpacked
from bms_bridge.tables.binary import array_table
from bms_bridge.tables.numbers import Numbers
from bms_bridge.tables.table import Table

ULOG_START = b"ULog\x01\x12\x35"
_TOPIC = "battery_status"


def ulog_table(path: Path, file: BinaryIO, numbers: Numbers) -> Table:
    """The rows of all its batteries in order of time, with a column that tells them apart."""
    with needs_extra("ulog", "Reading a ULog file"):
        from pyulog import ULog

    check_unpacked(path, path.stat().st_size)
    with library_errors(path, "ULog file"), redirect_stdout(io.StringIO()):  # It prints among our data.
        log = ULog(file, [_TOPIC])
        batteries = [
            {**topic.data, "instance": np.full(len(topic.data["timestamp"]), topic.multi_id)} for topic in log.data_list
        ]
        if not batteries:
            raise InputError(f"{path} has no {_TOPIC} messages. Give a log of a flight with a battery connected.")
        columns = {name: np.concatenate([battery[name] for battery in batteries]) for name in batteries[0]}
        order = np.argsort(columns["timestamp"], kind="stable")
        table = array_table(path, "ulog", {name: values[order] for name, values in columns.items()}, numbers)
    if log.file_corruption:
        table.warnings.append("Parts of the file are damaged, and were left out.")
    return table
