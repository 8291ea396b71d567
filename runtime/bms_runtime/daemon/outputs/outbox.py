"""Handing bytes to a consumer that may be slow or dead."""

import os
import select
import threading
from collections import deque
from collections.abc import Callable


class Outbox:
    """`put` never waits: when the consumer falls behind, the oldest items go."""

    def __init__(self, name: str, write: Callable[[list[bytes]], None], size: int) -> None:
        self._write, self._items, self._closing = write, deque[bytes](maxlen=size), False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def put(self, item: bytes) -> None:
        with self._changed:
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
                self._changed.wait_for(lambda: self._items or self._closing)
                items = [self._items.popleft() for _ in range(min(len(self._items), 64))]
            if not items:
                return
            self._write(items)


def write_all(handle: int, data: bytes) -> None:
    """Unbuffered, as Python would wait at exit for a buffered stream that nobody reads."""
    while data:
        try:
            data = data[os.write(handle, data) :]
        except BlockingIOError:
            select.select([], [handle], [])
