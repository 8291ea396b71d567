"""All of one pack's writing, on a thread of its own, so that a slow or full disk costs only storage."""

import logging
import sqlite3
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path

from bms_runtime.daemon.config import StorageConfig
from bms_runtime.daemon.storage import history
from bms_runtime.daemon.storage.checkpoints import set_aside, write_checkpoint
from bms_runtime.daemon.storage.history import HISTORY_FILE, MAX_EVENTS, AlarmEvent, Cycle, Row
from bms_runtime.daemon.storage.losses import Loss

_BACKLOG_ROWS = 20_000
_BACKLOG_CYCLES = 5000
_log = logging.getLogger(__name__)


class Store:
    """A pack's checkpoints and history. `problem` says why writing fails, while it does."""

    def __init__(self, folder: Path, config: StorageConfig) -> None:
        self.folder = folder
        self._config = config
        self.problem: str | None = None
        self.losses: list[Loss] = []
        self._rows: deque[Row] = deque(maxlen=_BACKLOG_ROWS)
        self._cycles: deque[Cycle] = deque(maxlen=_BACKLOG_CYCLES)
        self._events: deque[AlarmEvent] = deque(maxlen=MAX_EVENTS)
        self._checkpoint = b""
        self._copies = 0
        self._asked = 0
        self._done = 0
        self._closing = False
        self._changed = threading.Condition()
        self._database: sqlite3.Connection | None = None
        self._thread = threading.Thread(target=self._run, name=f"store {folder.name}", daemon=True)

    def start(self) -> None:
        self._thread.start()

    @property
    def crowded(self) -> bool:
        return len(self._rows) > _BACKLOG_ROWS / 10 and not self.problem and self._asked == self._done

    def add(self, rows: list[Row]) -> None:
        with self._changed:
            self._rows += rows

    def save(self, checkpoint: bytes, cycle: Cycle | None = None, wait_s: float = 0.0) -> None:
        """Ask for a write, and wait up to `wait_s` for it.

        What is worth a wait goes into both generations of the state, so that damage to one cannot lose it.
        """
        with self._changed:
            self._cycles += [cycle] if cycle else []
            self._checkpoint = checkpoint
            self._copies = max(self._copies, 2 if cycle or wait_s else 1)
            self._asked += 1
            self._changed.notify_all()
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

    def close(self, wait_s: float) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join(wait_s)

    def rows(self, span_s: float, end_s: float, points: int) -> list[Row]:
        """The thinned history up to `end_s`, from the disk and from what is yet to be written."""
        with self._changed:
            waiting = [row for row in self._rows if row.time_s >= end_s - span_s]
        stored: list[Row] = []
        with suppress(sqlite3.Error), history.open_for_reading(self.folder / HISTORY_FILE) as database:
            first_s = database.execute("SELECT min(time_s) FROM history").fetchone()[0] or 0.0
            span_s = min(span_s, end_s - first_s)
            stored = history.thinned_rows(database, end_s - span_s, end_s, points)
        for row in waiting:
            if not stored or row.time_s - stored[-1].time_s >= max(span_s / points, 1e-3):
                stored.append(row)
        return stored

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

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._asked != self._done or self._closing)
                if self._asked == self._done:
                    break
                asked = self._asked
                checkpoint = self._checkpoint
                copies = self._copies
                self._copies = 0
                rows = list(self._rows)
                cycles = list(self._cycles)
                events = list(self._events)
            problems = [self._write_state(checkpoint, copies), self._write_history(rows, cycles, events)]
            problem = next(filter(None, problems), None)
            if bool(problem) != bool(self.problem):
                _log.warning("%s", problem or f"Writing to {self.folder} works again.")
            with self._changed:
                self.problem = problem
                self._done = asked
                if problems[1] is None:
                    _drop(self._rows, rows)
                    _drop(self._cycles, cycles)
                    _drop(self._events, events)
                self._changed.notify_all()
        self._close_database()

    def _write_state(self, checkpoint: bytes, copies: int) -> str | None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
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
        if database:
            with suppress(sqlite3.Error):
                database.close()

    def _failing(self, cause: object) -> str:
        return f"Cannot write to {self.folder}: {cause}. Estimation goes on, but is not being saved. Check the disk."


def _drop(backlog: deque, written: list) -> None:
    done = set(map(id, written))
    while backlog and id(backlog[0]) in done:
        backlog.popleft()
