"""All of one pack's writing, on threads that only write, so that a slow or full disk costs only storage."""

import logging
import sqlite3
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path

from bms_runtime.daemon.config import StorageConfig
from bms_runtime.daemon.pool import Pool
from bms_runtime.daemon.storage import history
from bms_runtime.daemon.storage.checkpoints import compressed, set_aside, write_checkpoint
from bms_runtime.daemon.storage.history import HISTORY_FILE, MAX_EVENTS, AlarmEvent, Cycle, Row
from bms_runtime.daemon.storage.losses import Loss
from bms_runtime.util.storage import write_atomically

_BACKLOG_ROWS = 20_000
_BACKLOG_CYCLES = 5000
_WRITERS = Pool("storage", 3)
# Closing a database costs a further write to the disk, and keeping it open three descriptors.
_KEPT_OPEN = threading.Semaphore(4)
_log = logging.getLogger(__name__)


class Store:
    """A pack's checkpoints and history.

    Attributes:
        problem: Why writing fails, while it does.
        files: What else the next save writes into the folder, by name.
        unwritten: The latest checkpoint, until it is on the disk.
    """

    def __init__(self, folder: Path, config: StorageConfig) -> None:
        self.folder = folder
        self._config = config
        self.problem: str | None = None
        self.losses: list[Loss] = []
        self._rows: deque[Row] = deque(maxlen=_BACKLOG_ROWS)
        self._cycles: deque[Cycle] = deque(maxlen=_BACKLOG_CYCLES)
        self._events: deque[AlarmEvent] = deque(maxlen=MAX_EVENTS)
        self.files: dict[str, bytes] = {}
        self.unwritten: bytes | None = None
        self._copies = 0
        self._asked = 0
        self._done = 0
        self._changed = threading.Condition()
        self._database: sqlite3.Connection | None = None
        self._kept_open = False

    @property
    def crowded(self) -> bool:
        return len(self._rows) > _BACKLOG_ROWS / 10 and not self.problem and self._asked == self._done

    def add(self, rows: list[Row]) -> None:
        if rows:
            with self._changed:
                self._rows += rows

    def save(self, checkpoint: bytes, cycle: Cycle | None = None, wait_s: float = 0.0) -> None:
        """Ask for a write, and wait up to `wait_s` for it.

        What is worth a wait goes into both generations of the state, so that damage to one cannot lose it.
        """
        checkpoint = compressed(checkpoint)  # Now, so that a fleet's checkpoints take less room while they wait.
        with self._changed:
            self._cycles += [cycle] if cycle else []
            self.unwritten = checkpoint
            self._copies = max(self._copies, 2 if cycle or wait_s else 1)
            self._asked += 1
            _WRITERS.submit(self._write)
            self._changed.wait_for(lambda: self._done == self._asked, wait_s)

    def settle(self) -> None:
        """Wait for the writes that were asked for."""
        with self._changed:
            self._changed.wait_for(lambda: self._done == self._asked)

    def add_cycles(self, cycles: list[Cycle]) -> None:
        with self._changed:
            self._cycles += cycles

    def add_events(self, events: list[AlarmEvent]) -> None:
        with self._changed:
            self._events += events

    def close(self, wait_s: float) -> bool:
        """Return whether the writes that were asked for have ended."""
        with self._changed:
            if ended := self._changed.wait_for(lambda: self._done == self._asked, wait_s):
                self._close_database()
            return ended

    def rows(self, span_s: float, end_s: float, points: int | None) -> list[Row]:
        """The history up to `end_s`, from the disk and from what is yet to be written; thinned to about `points`."""
        with self._changed:
            waiting = [row for row in self._rows if end_s - span_s <= row.time_s <= end_s]
        stored: list[Row] = []
        first_s = waiting[0].time_s if waiting else end_s
        with suppress(sqlite3.Error), history.open_for_reading(self.folder / HISTORY_FILE) as database:
            if (earliest_s := history.first_time_s(database)) is not None:
                first_s = max(earliest_s, end_s - span_s)
                stored = history.rows_between(database, first_s, end_s, points)
        apart_s = (end_s - first_s) / points if points else 0.0
        for row in waiting:
            if not stored or row.time_s - stored[-1].time_s >= max(apart_s, 1e-3):
                stored.append(row)
        return stored

    def times_between(self, from_unix_s: float, to_unix_s: float) -> list[float]:
        """On the pack's clock, of the first and the last row between two dates. It is empty if there is none."""
        with self._changed:
            times_s = [row.time_s for row in self._rows if from_unix_s <= row.unix_s <= to_unix_s]
        with suppress(sqlite3.Error), history.open_for_reading(self.folder / HISTORY_FILE) as database:
            times_s += history.times_between(database, from_unix_s, to_unix_s)
        return times_s and [min(times_s), max(times_s)]

    def cycles(self) -> list[Cycle]:
        with self._changed:
            waiting = list(self._cycles)
        stored: list[Cycle] = []
        with suppress(sqlite3.Error), history.open_for_reading(self.folder / HISTORY_FILE) as database:
            stored = history.read_cycles(database)
        return sorted({cycle.cycle: cycle for cycle in stored + waiting}.values())

    def events(self) -> list[AlarmEvent]:
        with self._changed:
            waiting = list(self._events)
        stored: list[AlarmEvent] = []
        with suppress(sqlite3.Error), history.open_for_reading(self.folder / HISTORY_FILE) as database:
            stored = history.read_events(database)
        written = set(stored[-len(waiting) :])  # In the meantime.
        return stored + [event for event in waiting if event not in written]

    def _write(self) -> None:
        with self._changed:
            asked = self._asked
            checkpoint = self.unwritten
            if asked == self._done or checkpoint is None:
                return
            copies = self._copies
            self._copies = 0
            rows = list(self._rows)
            cycles = list(self._cycles)
            events = list(self._events)
        of_state = self._write_state(checkpoint, copies)
        of_history = self._write_history(rows, cycles, events)
        problem = of_state or of_history
        if bool(problem) != bool(self.problem):
            _log.warning("%s", problem or f"Writing to {self.folder} works again.")
        with self._changed:
            self.problem = problem
            self._done = asked
            if of_state is None and asked == self._asked:
                self.unwritten = None
            if of_history is None:
                _drop(self._rows, rows)
                _drop(self._cycles, cycles)
                _drop(self._events, events)
            self._changed.notify_all()

    def _write_state(self, checkpoint: bytes, copies: int) -> str | None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            for name, data in self.files.items():
                write_atomically(self.folder / name, data)
            self.files = {}
            for _ in range(copies):
                write_checkpoint(self.folder, checkpoint)
        except OSError as error:
            return self._failing(error.strerror)
        return None

    def _write_history(self, rows: list[Row], cycles: list[Cycle], events: list[AlarmEvent]) -> str | None:
        path = self.folder / HISTORY_FILE
        try:
            try:
                self._append(path, rows, cycles, events)
            except sqlite3.DatabaseError as error:
                if type(error) is not sqlite3.DatabaseError:  # Its subclasses are a full disk, a lock and the like.
                    raise
                old_cycles, old_events = self._replace_damaged(path)
                self._append(path, rows, old_cycles + cycles, old_events)
        except Exception as error:  # Whatever it is, this thread must live to try again.
            self._close_database()
            return self._failing(error)
        return None

    def _append(self, path: Path, rows: list[Row], cycles: list[Cycle], events: list[AlarmEvent]) -> None:
        self._database = self._database or history.open_for_writing(path)
        history.append(self._database, rows, cycles, self._config.history_mb * 1e6, events)
        self._kept_open = self._kept_open or _KEPT_OPEN.acquire(blocking=False)
        if not self._kept_open:
            self._close_database()

    def _replace_damaged(self, path: Path) -> tuple[list[Cycle], list[AlarmEvent]]:
        """Set a damaged database aside, and return the cycles and alarms that can still be read."""
        self._close_database()
        saved = self.cycles(), self.events()
        aside = set_aside(path)
        self.losses.append(Loss(f"The history in {self.folder} was damaged, so a new one was begun.", [aside]))
        for suffix in ("-wal", "-shm"):
            with suppress(FileNotFoundError):
                Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
        return saved

    def _close_database(self) -> None:
        database = self._database
        self._database = None
        if self._kept_open:
            self._kept_open = False
            _KEPT_OPEN.release()
        if database:
            with suppress(sqlite3.Error):
                database.close()

    def _failing(self, cause: object) -> str:
        return f"Cannot write to {self.folder}: {cause}. Estimation goes on, but is not being saved. Check the disk."


def _drop(backlog: deque, written: list) -> None:
    done = set(map(id, written))
    while backlog and id(backlog[0]) in done:
        backlog.popleft()
