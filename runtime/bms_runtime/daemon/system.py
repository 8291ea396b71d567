"""What the daemon asks of the operating system: one heap, a lock, a log that never blocks, and a word to systemd."""

import ctypes
import errno
import fcntl
import gc
import logging
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bms_bridge import InputError
from bms_runtime.daemon.outputs.outbox import Outbox, write_all
from bms_runtime.daemon.secrets import Secrets
from bms_runtime.util.wording import WARNING_LOGS, printable

_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO)
_M_ARENA_MAX = -8
_YOUNG_OBJECTS = 10_000
_log = logging.getLogger(__name__)


def share_one_heap() -> None:
    """glibc gives each thread a heap of its own, and each grows to the largest answer that it has ever served."""
    with suppress(AttributeError, OSError):  # Another C library.
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def collect_seldom() -> None:
    """What has been loaded stays, and the thousands of lists that a save makes are freed without the collector."""
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The lock is on the folder itself, so it needs no free space, and the kernel drops it however we end."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        handle = os.open(folder, os.O_RDONLY)
    except OSError as error:
        if error.errno not in _DISK_FAULTS:
            raise InputError(f"storage.folder: cannot use {folder}: {error.strerror}. Choose another.") from error
        _log.warning("Cannot make %s: %s. Estimation starts without storage.", folder, error.strerror)
        yield
        return
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise InputError(
                f"storage.folder: another daemon is already running on {folder}. Stop it, or give this one its own."
            ) from error
        yield
    finally:
        os.close(handle)


class _LogLines(logging.Handler):
    def __init__(self, secrets: Secrets) -> None:
        super().__init__()
        self._secrets = secrets
        self.outbox = Outbox("log", self._write, 1000)

    def emit(self, record: logging.LogRecord) -> None:
        lines = [f"{record.levelname.lower()}: {record.getMessage()}"]
        if record.exc_info:
            lines += [f"  {line}" for line in logging.Formatter().formatException(record.exc_info).split("\n")]
        text = "".join(printable(self._secrets.hidden(line)) + "\n" for line in lines)
        self.outbox.put(text.encode())

    def _write(self, lines: list[bytes]) -> None:
        with suppress(OSError):
            write_all(sys.stderr.fileno(), b"".join(lines))


@contextmanager
def logging_to_stderr(secrets: Secrets) -> Iterator[None]:
    handler = _LogLines(secrets)
    root = logging.getLogger()
    for name in WARNING_LOGS:
        logging.getLogger(name).handlers.clear()
    logging.getLogger("bms_runtime").setLevel(logging.INFO)
    root.addHandler(handler)
    try:
        yield
    finally:
        root.removeHandler(handler)
        handler.outbox.close()


def notify(message: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)
