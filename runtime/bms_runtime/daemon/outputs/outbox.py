"""Handing bytes to a consumer that may be slow or dead."""

import os
import select
import threading
import time
from collections import deque
from collections.abc import Callable

_STUCK_S = 30.0


class Outbox:
    """`put` never waits: when the consumer falls behind, the oldest items go."""

    def __init__(self, name: str, write: Callable[[list[bytes]], None], size: int) -> None:
        self._write = write
        self._items = deque[bytes](maxlen=size)
        self._closing = False
        self._dropping = False
        self._writing_since_s: float | None = None
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    @property
    def behind(self) -> bool:
        """The consumer is stuck, or has lost items and not yet caught up."""
        since_s = self._writing_since_s
        return self._dropping or (since_s is not None and time.monotonic() - since_s > _STUCK_S)

    def put(self, item: bytes) -> None:
        with self._changed:
            self._dropping |= len(self._items) == self._items.maxlen
            self._items.append(item)
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(1.0)

    def _run(self) -> None:
        while True:
            with self._changed:
                self._dropping &= bool(self._items)
                self._changed.wait_for(lambda: self._items or self._closing)
                items = [self._items.popleft() for _ in range(min(len(self._items), 64))]
            if not items:
                return
            self._writing_since_s = time.monotonic()
            self._write(items)
            self._writing_since_s = None


def write_all(handle: int, data: bytes) -> None:
    """Unbuffered, as Python would wait at exit for a buffered stream that nobody reads."""
    while data:
        try:
            data = data[os.write(handle, data) :]
        except BlockingIOError:
            select.select([], [handle], [])
