"""One JSON object per state, to standard output or to a file of bounded size."""

import os
import sys
from contextlib import suppress

import msgspec

from bms_bridge import InputError
from bms_runtime.daemon.config import JsonLinesConfig
from bms_runtime.daemon.outputs.outbox import Outbox
from bms_runtime.daemon.outputs.pacing import Pacer
from bms_runtime.daemon.outputs.whole_lines import mend_end, write_lines
from bms_runtime.daemon.state import State


class JsonLines:
    def __init__(self, config: JsonLinesConfig) -> None:
        self._path = None if config.path is None or config.path.name == "-" else config.path
        if self._path and (self._path.is_dir() or not self._path.parent.is_dir()):
            raise InputError(f"jsonl.path: {self._path} is no file in a folder that exists.")
        self._max_bytes = config.max_mb * 1e6
        self._pacer = Pacer(config.every_s)
        self._failure: str | None = None
        self._handle: int | None = None

    def start(self) -> None:
        self._outbox = Outbox("jsonl", self._write, 5000)

    @property
    def problem(self) -> str | None:
        cause = "they are not taken as fast as they come" if self._outbox.behind else self._failure
        place = self._path or "standard output"
        return cause and f"Cannot write JSON lines to {place}: {cause}. Check the disk, or the program that reads them."

    def publish(self, state: State) -> None:
        if self._pacer.due(state):
            self._outbox.put(msgspec.json.encode(state) + b"\n")

    def close(self) -> None:
        self._outbox.close()

    def _write(self, lines: list[bytes]) -> None:
        try:
            write_lines(self._open() if self._path else sys.stdout.fileno(), b"".join(lines))
            self._failure = None
        except OSError as error:
            self._failure = error.strerror or repr(error)
            self._drop_handle()

    def _open(self) -> int:
        """The file's handle. A file that is full is rotated, and one that has been moved away is opened anew."""
        path = self._path
        assert path
        if self._handle is None:  # Before it is moved, as nothing would mend it afterwards.
            mend_end(path)
        if path.is_file() and path.stat().st_size > self._max_bytes / 2:
            path.replace(path.with_name(path.name + ".1"))
        if self._handle is None or not path.exists() or not os.path.samestat(path.stat(), os.fstat(self._handle)):
            self._drop_handle()
            mend_end(path)
            self._handle = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)
        return self._handle

    def _drop_handle(self) -> None:
        handle, self._handle = self._handle, None
        if handle is not None:
            with suppress(OSError):
                os.close(handle)
