"""A few threads that do the work of any number of packs."""

import logging
import threading
import time
from collections import OrderedDict
from collections.abc import Callable

MAX_THREADS = 32
_HELD_UP_S = 0.25
_log = logging.getLogger(__name__)

Job = Callable[[], None]


class Pool:
    """Jobs run in the order asked, and one job never beside itself.

    While a job holds its thread up, as a stuck pack or disk does, another thread takes that one's place.
    """

    def __init__(self, name: str, threads: int) -> None:
        self._name = name
        self._wanted = threads
        self._threads = 0
        self._waiting: OrderedDict[Job, None] = OrderedDict()
        self._running: dict[Job, float] = {}  # Since when.
        self._again: set[Job] = set()
        self._changed = threading.Condition(threading.Lock())

    def submit(self, job: Job) -> None:
        """It will run once more from its start, however often this is called before then."""
        with self._changed:
            if job in self._running:
                self._again.add(job)
                return
            self._waiting[job] = None
            if self._threads > len(self._running):
                self._changed.notify()
            elif self._threads < MAX_THREADS and self._able() < self._wanted:
                self._threads += 1
                threading.Thread(target=self._run, name=self._name, daemon=True).start()

    def _able(self) -> int:
        """How many threads are not held up."""
        since_s = time.monotonic() - _HELD_UP_S
        return self._threads - sum(started_s < since_s for started_s in self._running.values())

    def _run(self) -> None:
        while job := self._next():
            try:
                job()
            except Exception:
                _log.exception("A job of the %s failed.", self._name)
            with self._changed:
                del self._running[job]
                if job in self._again:
                    self._again.remove(job)
                    self._waiting[job] = None

    def _next(self) -> Job | None:
        with self._changed:
            while self._threads <= self._wanted or self._able() <= self._wanted:
                if self._waiting:
                    job = self._waiting.popitem(last=False)[0]
                    self._running[job] = time.monotonic()
                    return job
                self._changed.wait()
            self._threads -= 1
            self._changed.notify()
            return None
