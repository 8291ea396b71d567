"""Pseudo-terminals that stand in for USB adapters."""

import os
import threading
import time
import tty
from contextlib import suppress
from pathlib import Path
from select import select
from typing import Any

from bms_hil.devices import Device, PackState


class VirtualPort:
    """`path` is a link to the terminal, as in /dev/serial/by-id, so it keeps its name when plugged in again."""

    def __init__(self, path: Path) -> None:
        self.path, self._ends, self._plugged = path, list[int](), 0
        self.plug()

    def plug(self) -> None:
        spares = [os.openpty() for _ in range(self._plugged % 2)]  # So that it comes back under another number.
        self._ends, self._plugged = list(os.openpty()), self._plugged + 1
        for end in (end for pair in spares for end in pair):
            os.close(end)
        tty.setraw(self._ends[1])
        os.set_blocking(self._ends[0], False)
        self.path.symlink_to(os.ttyname(self._ends[1]))

    def unplug(self) -> None:
        self.path.unlink(missing_ok=True)
        while self._ends:
            os.close(self._ends.pop())

    def write(self, data: bytes) -> None:
        """Like a wire, it drops what nobody reads."""
        if self._ends and data:
            with suppress(BlockingIOError):
                os.write(self._ends[0], data)

    def delivered(self) -> None:
        """The kernel passes bytes on in its own time, unless it is asked for them."""
        select(self._ends[1:], [], [], 0)

    def read(self, timeout_s: float) -> bytes:
        return os.read(self._ends[0], 65_536) if select(self._ends[:1], [], [], timeout_s)[0] else b""


class LiveDevice:
    """A device on a port, in a thread of its own. Change `state` at any time; with None it falls silent."""

    def __init__(self, path: Path, device: Device, state: PackState, period_s: float = 0.05) -> None:
        self.port, self._device, self._period_s = VirtualPort(path), device, period_s
        self.state: PackState | None = state
        self.heard = b""  # The latest bytes from the host.
        self._start()

    def __enter__(self) -> "LiveDevice":
        return self

    def __exit__(self, *_: Any) -> None:
        self.unplug()

    def unplug(self) -> None:
        self._running = False
        self._thread.join()
        self.port.unplug()

    def plug(self) -> None:
        self.port.plug()
        self._start()

    def _start(self) -> None:
        self._running, self._thread = True, threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        due_s = 0.0
        while self._running:
            request = self.port.read(max(due_s - time.monotonic(), 0))
            self.heard, state = (self.heard + request)[-65_536:], self.state
            if state:
                self.port.write(self._device.answer(request, state))
            if time.monotonic() >= due_s:
                due_s = time.monotonic() + self._period_s
                self.port.write(self._device.report(state) if state else b"")
