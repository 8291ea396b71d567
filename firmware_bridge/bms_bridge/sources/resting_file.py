"""A file that can give up its descriptor between reads, so that a thousand can be followed."""

import io
import os
import threading
from pathlib import Path
from typing import Any

from bms_bridge.tables.files import open_file

_KEPT_OPEN = threading.Semaphore(16)  # This many files stay open, so can still be read once deleted or moved away.


class RestingFile(io.RawIOBase):
    """It is the file that `path` named at first, also once that is renamed within its folder. If it is gone, it ends.

    Raises:
        InputError: It cannot be read.
    """

    _handle: int | None = None
    _kept = False

    def __init__(self, path: Path) -> None:
        with open_file(path) as file:
            self._handle = os.dup(file.fileno())
        self.status = os.fstat(self._handle)  # As it last was.
        self._path = path
        self._at = 0
        self._kept = _KEPT_OPEN.acquire(blocking=False)

    def rest(self) -> None:
        if self._handle is not None and not self._kept:
            os.close(self._handle)
            self._handle = None

    def close(self) -> None:
        if self._kept:
            self._kept = False
            _KEPT_OPEN.release()
        self.rest()
        super().close()

    def read_at(self, at: int, size: int) -> bytes | None:
        """None if the file is gone."""
        if self._handle is None:
            self._handle = self._open(self._path) or self._renamed()
        if self._handle is None:
            return None
        self.status = os.fstat(self._handle)
        return os.pread(self._handle, size, at)

    def read(self, size: Any = -1) -> bytes:
        data = self.read_at(self._at, size) or b""
        self._at += len(data)
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + self._at * (whence == os.SEEK_CUR)
        return self._at

    def _open(self, path: Path | str) -> int | None:
        try:
            handle = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        except FileNotFoundError:
            return None
        if os.path.samestat(os.fstat(handle), self.status):
            return handle
        os.close(handle)
        return None

    def _renamed(self) -> int | None:
        with os.scandir(self._path.parent) as entries:
            path = next((entry.path for entry in entries if entry.inode() == self.status.st_ino), None)
        return None if path is None else self._open(path)
