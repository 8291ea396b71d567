"""One JSON object per state, to standard output or to a file of bounded size."""

import logging
import os
import sys
from contextlib import suppress

import msgspec

from bms_bridge import InputError
from bms_runtime.daemon.config import JsonLinesConfig
from bms_runtime.daemon.outputs.outbox import Outbox, write_all
from bms_runtime.daemon.outputs.pacing import Pacer
from bms_runtime.daemon.state import State

_log = logging.getLogger(__name__)


class JsonLines:
    def __init__(self, config: JsonLinesConfig) -> None:
        self._path = None if config.path is None or config.path.name == "-" else config.path
        if self._path and (self._path.is_dir() or not self._path.parent.is_dir()):
            raise InputError(f"jsonl.path: {self._path} is no file in a folder that exists.")
        self._max_bytes, self._pacer, self._failing = config.max_mb * 1e6, Pacer(config.every_s), False
        self._handle: int | None = None

    def start(self) -> None:
        self._outbox = Outbox("jsonl", self._write, 5000)

    def publish(self, state: State) -> None:
        if self._pacer.due(state):
            self._outbox.put(msgspec.json.encode(state) + b"\n")

    def close(self) -> None:
        self._outbox.close()

    def _write(self, lines: list[bytes]) -> None:
        try:
            write_all(self._open() if self._path else sys.stdout.fileno(), b"".join(lines))
            self._failing = False
        except OSError as error:
            if not self._failing:
                _log.warning("Cannot write JSON lines: %s. Estimation goes on.", error.strerror)
            self._failing = True
            self._drop_handle()

    def _open(self) -> int:
        """Anew when the file is full, or has been moved away."""
        path = self._path
        assert path
        if path.is_file() and path.stat().st_size > self._max_bytes / 2:
            path.replace(path.with_name(path.name + ".1"))
        if self._handle is None or not path.exists() or not os.path.samestat(path.stat(), os.fstat(self._handle)):
            self._drop_handle()
            self._handle = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)
            if path.is_file() and (size := path.stat().st_size):
                with path.open("rb") as file:  # A crash or a full disk may have left half a line.
                    write_all(self._handle, b"\n" * (os.pread(file.fileno(), 1, size - 1) != b"\n"))
        return self._handle

    def _drop_handle(self) -> None:
        handle, self._handle = self._handle, None
        if handle is not None:
            with suppress(OSError):
                os.close(handle)
