"""Pseudo-terminals that stand in for USB adapters."""

import os
import tty
from contextlib import suppress
from pathlib import Path
from select import select

_MOST_BYTES = 65_536


class VirtualPort:
    """A serial port that can be unplugged.

    `path` is a link to the terminal, as in /dev/serial/by-id, so it keeps its name when plugged in again.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._ends = list[int]()
        self._plugged = 0
        self.plug()

    def plug(self) -> None:
        spares = [os.openpty() for _ in range(self._plugged % 2)]  # So that it comes back under another number.
        self._ends = list(os.openpty())
        self._plugged = self._plugged + 1
        for end in (end for pair in spares for end in pair):
            os.close(end)
        tty.setraw(self._ends[1])
        os.set_blocking(self._ends[0], False)
        self.path.symlink_to(os.ttyname(self._ends[1]))

    def unplug(self) -> None:
        self.path.unlink(missing_ok=True)
        while self._ends:
            os.close(self._ends.pop())

    def fileno(self) -> int:
        return self._ends[0]

    def write(self, data: bytes) -> None:
        """Send bytes. Like a wire, it drops what nobody reads."""
        if self._ends and data:
            with suppress(BlockingIOError):
                os.write(self._ends[0], data)

    def delivered(self) -> None:
        """Make what was written readable now.

        The kernel passes bytes on in its own time, unless it is asked for them.
        """
        select(self._ends[1:], [], [], 0)

    def read(self, timeout_s: float) -> bytes:
        """All that has been written so far. A second write is passed on only once the first has been read."""
        data = b""
        while len(data) < _MOST_BYTES and select(self._ends[:1], [], [], 0 if data else timeout_s)[0]:
            data += os.read(self._ends[0], _MOST_BYTES)
        return data
