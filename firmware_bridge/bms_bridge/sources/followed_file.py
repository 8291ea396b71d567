"""A text log that a cycler is still writing."""

import hashlib
import math
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import fields
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np
from msgspec import defstruct

from bms_bridge.batch import Batch
from bms_bridge.cyclers.formats import title_lines
from bms_bridge.cyclers.layout import header_score
from bms_bridge.cyclers.reader import cycler_log
from bms_bridge.errors import InputError
from bms_bridge.options import DECIMAL_MARKS, LogOptions
from bms_bridge.sampler import BMS_SOC, TEMPERATURE, Reading
from bms_bridge.settings import Positive, Settings
from bms_bridge.sources.base import PortlessSource
from bms_bridge.sources.resting_file import RestingFile
from bms_bridge.tables.delimited import text_table
from bms_bridge.tables.lines import Lines
from bms_bridge.tables.numbers import Numbers
from bms_bridge.tables.table import Table

_LOOK_S = 0.05
_MARK_BYTES = 256
_TURN_ROWS = 256
_LOG_FLAGS = {one.name: one.type for one in fields(LogOptions) if one.name not in ("can", "frame_period_s")}
_LogSettings: Any = defstruct(
    "_LogSettings", [(*flag, None) for flag in _LOG_FLAGS.items()], bases=(Settings,), kw_only=True
)


class FileSettings(_LogSettings, kw_only=True):  # type: ignore[call-arg]
    path: Path
    stale_s: Positive = 300.0


class FileSource(PortlessSource):
    """Reads from the start, then waits for whole lines. A file that is replaced or cut short is read anew.

    Readings are on the log's own clock, which is named after the file's first row. The signal `row` counts them.
    """

    settings_type = FileSettings
    address_key = "path"

    def __init__(self, settings: FileSettings) -> None:
        super().__init__(settings)
        self._options = LogOptions(**{name: getattr(settings, name) for name in _LOG_FLAGS})
        self._stack = ExitStack()
        self._table: Table | None = None
        self._batches: Iterator[Batch | None] = iter(())
        self._waiting: Iterator[Reading] = iter(())

    @property
    def warnings(self) -> list[str]:
        return list(self._table.warnings) if self._table else []

    def connect(self) -> None:
        path, options = self.settings.path, self._options
        self._file = self._stack.enter_context(RestingFile(path))
        if self._file.read(4).startswith((b"\x1f\x8b", b"PAR1", b"PK\3\4", b"\xd0\xcf", b"ULog", b"MDF ", b"UnFi")):
            raise InputError(f"{path} is not plain text, so cannot be followed. Use `bms replay` on it.")
        self._file.seek(0)
        lines = Lines(path, cast(BinaryIO, self._file), growing=True)
        numbers = Numbers(path, DECIMAL_MARKS[options.decimal])
        table = text_table(path, lines, header_score(options), numbers, self._table, title_lines)
        self._batches, self._table = cycler_log(table, options).batches, table
        self._clock = "file " + hashlib.sha256(repr((table.preamble, table.head[0])).encode()).hexdigest()[:16]
        self._mark, self._row, self._backlog = self._last_read(), 0, True

    def disconnect(self) -> None:
        self._batches = iter(())
        self._waiting = iter(())
        self._stack.close()

    def poll(self, timeout_s: float) -> list[Reading]:
        try:
            readings = self._next_readings(time.monotonic() + timeout_s)
        finally:
            self._file.rest()
        if readings and self._wake:  # There may be more.
            self._wake()
        return readings

    def _next_readings(self, deadline_s: float) -> list[Reading]:
        while True:
            if readings := list(islice(self._waiting, _TURN_ROWS)):
                return readings
            rewritten = self._last_read() != self._mark
            replaced = not rewritten and self._replaced()  # Asked first, so that the old file's last lines are read.
            batch = None if rewritten else next(self._batches)
            self._mark = self._last_read()
            if batch:
                self._waiting = self._readings(batch)
                continue
            if rewritten or replaced:
                self.close()
                return []
            self._backlog = False  # Rows that come while we watch are new, whatever a file server's clock says.
            if time.monotonic() >= deadline_s:
                return []
            time.sleep(_LOOK_S)

    def _last_read(self) -> bytes | None:
        """The bytes just behind the reader. They change when the file is cut short, even if it has regrown."""
        end = self._file.tell()
        return self._file.read_at(max(end - _MARK_BYTES, 0), min(end, _MARK_BYTES))

    def _replaced(self) -> bool:
        try:
            return not os.path.samestat(self.settings.path.stat(), self._file.status)
        except FileNotFoundError:
            return False  # Renamed, and its writer may go on with it until a new one appears.

    def _readings(self, batch: Batch) -> Iterator[Reading]:
        names = tuple(batch.signals)
        extras = np.array([*batch.signals.values()]).reshape(len(names), len(batch.time_s)).T
        age_s = max(time.time() - self._file.status.st_mtime, 0) if self._backlog else 0.0
        for row, sample in enumerate(batch.samples()):
            time_s, voltage_v, current_a, temperature_c = sample
            self._row += 1
            if math.isfinite(time_s + voltage_v + current_a):
                signals = {"voltage_v": voltage_v, "current_a": current_a, "row": float(self._row)}
                signals |= {} if temperature_c is None else {TEMPERATURE + "1": temperature_c}
                signals |= {} if sample.bms_soc is None else {BMS_SOC: sample.bms_soc}
                signals |= {name: x for name, x in zip(names, extras[row].tolist(), strict=True) if not math.isnan(x)}
                ages_s = dict.fromkeys((*signals, *names), age_s)
                yield Reading(time_s, voltage_v, current_a, signals, ages_s, self._clock)
