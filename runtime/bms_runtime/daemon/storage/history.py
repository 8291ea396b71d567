"""A pack's past in SQLite: means over a few seconds, one row per finished cycle, and the changes of its alarms."""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from bms_runtime.signals.tuning import LATEST_S
from bms_runtime.util.storage import NewerFormatError

HISTORY_VERSION = 2
HISTORY_FILE = "history.sqlite"
_MAX_CYCLES = 50_000
MAX_EVENTS = 10_000
MAX_ROWS = 100_000  # In one answer.


class Row(NamedTuple):
    """One row of the history. Voltage and current are the pack's means since the row before."""

    time_s: float
    unix_s: int
    voltage_v: float
    current_a: float
    temperature_c: float | None
    soc: float | None
    soc_lo: float | None
    soc_hi: float | None
    bms_soc: float | None = None


class Cycle(NamedTuple):
    """A discharge that was deep enough to measure the pack's capacity."""

    cycle: int
    time_s: float
    unix_s: int
    equivalent_cycles: float
    capacity_ah: float
    capacity_lo_ah: float
    capacity_hi_ah: float
    resistance_ohm: float | None
    temperature_c: float | None
    discharge_c_rate: float


class AlarmEvent(NamedTuple):
    """An alarm was raised, cleared or acknowledged."""

    time_s: float
    unix_s: int
    alarm: str
    change: str
    current_a: float | None
    cell_min_v: float | None
    cell_max_v: float | None
    temperature_max_c: float | None
    suspect_cell: int | None
    suspect_cause: str | None
    bms_flags: str


_TABLES: dict[str, Sequence[str]] = {"history": Row._fields, "cycles": Cycle._fields}


class Averager:
    """Averages samples into rows that carry the same charge."""

    def __init__(self, every_s: float) -> None:
        self._every_s = every_s
        self._age_s = 0.0
        self._last: Mapping[str, Any] = {}
        self._span_s = 0.0
        self._volt_s = 0.0
        self._charge_a_s = 0.0

    def add(self, state: Mapping[str, Any], after_silence: bool, age_s: float) -> list[Row]:
        """The row is dated `age_s` before the state."""
        fresh = after_silence or not self._last
        rows = self.flush() if fresh else []
        step_s = 1e-6 if fresh else max(state["time_s"] - self._last["time_s"], 1e-6)
        self._last = state
        self._age_s = age_s
        self._span_s += step_s
        self._volt_s += state["voltage_v"] * step_s
        self._charge_a_s += state["current_a"] * step_s
        return rows + (self.flush() if fresh or self._span_s >= 0.95 * self._every_s else [])

    def flush(self) -> list[Row]:
        if not self._span_s:
            return []
        means = {"voltage_v": self._volt_s / self._span_s, "current_a": self._charge_a_s / self._span_s}
        self._span_s = 0.0
        self._volt_s = 0.0
        self._charge_a_s = 0.0
        values = {**self._last, **means, "unix_s": round(self._last["unix_s"] - self._age_s)}
        return [Row(*(values[name] for name in Row._fields))]


def open_for_writing(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path, timeout=2, check_same_thread=False)  # The writers take turns.
    try:
        _check_version(database, path)
        database.executescript("PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 100;")
        database.executescript("PRAGMA journal_size_limit = 500000; PRAGMA cache_size = -256;")
        database.execute("PRAGMA journal_mode = WAL")
        if (columns := len(database.execute("PRAGMA table_info(history)").fetchall())) < len(Row._fields):
            _bring_up_to_date(database, columns)
    except BaseException:
        database.close()
        raise
    return database


def _bring_up_to_date(database: sqlite3.Connection, columns: int) -> None:
    """In one transaction. Version 1 lacks the table of alarms, and the history's last column."""
    with database:
        database.execute("BEGIN")
        for table, (key, *others) in _TABLES.items():
            database.execute(
                f"CREATE TABLE IF NOT EXISTS {table} ({key} PRIMARY KEY, {', '.join(others)}) WITHOUT ROWID"
            )
        for name in Row._fields[columns:] if columns else ():
            database.execute(f"ALTER TABLE history ADD COLUMN {name}")
        database.execute(f"CREATE TABLE IF NOT EXISTS alarms ({', '.join(AlarmEvent._fields)})")
        database.execute(f"PRAGMA user_version = {HISTORY_VERSION}")


def _check_version(database: sqlite3.Connection, path: Path) -> None:
    if (version := database.execute("PRAGMA user_version").fetchone()[0]) > HISTORY_VERSION:
        raise NewerFormatError(path, version, HISTORY_VERSION)


def append(
    database: sqlite3.Connection,
    rows: Sequence[Row],
    cycles: Sequence[Cycle],
    max_bytes: float,
    events: Sequence[AlarmEvent] = (),
) -> None:
    """Add all in one transaction, and drop the oldest rows beyond `max_bytes`.

    What is there already is replaced, as a restart may go over a few rows again.
    """
    with database:
        for table, records in (("history", rows), ("cycles", cycles)):
            marks = ", ".join("?" * len(_TABLES[table]))
            database.executemany(f"INSERT OR REPLACE INTO {table} VALUES ({marks})", records)
        if cycles:
            database.execute("DELETE FROM cycles WHERE cycle <= ?", (cycles[-1].cycle - _MAX_CYCLES,))
        if events:
            database.executemany(f"INSERT INTO alarms VALUES ({', '.join('?' * len(AlarmEvent._fields))})", events)
            database.execute("DELETE FROM alarms WHERE rowid <= (SELECT max(rowid) FROM alarms) - ?", (MAX_EVENTS,))
        oldest = "DELETE FROM history WHERE time_s IN (SELECT time_s FROM history ORDER BY time_s LIMIT 200)"
        while _used_bytes(database) > max_bytes and database.execute(oldest).rowcount:
            pass


def _used_bytes(database: sqlite3.Connection) -> int:
    pages, free, size = (
        database.execute(f"PRAGMA {n}").fetchone()[0] for n in ("page_count", "freelist_count", "page_size")
    )
    return (pages - free) * size


@contextmanager
def open_for_reading(path: Path) -> Iterator[sqlite3.Connection]:
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True, timeout=2)) as database:
        _check_version(database, path)
        yield database


def read_rows(database: sqlite3.Connection) -> Iterator[Row]:
    """Every row, in order of time.

    Reads are short, so that a slow consumer does not keep the writer's journal from being emptied.
    """
    after_s = -1e300
    query = "SELECT * FROM history WHERE time_s > ? ORDER BY time_s LIMIT 5000"
    while rows := database.execute(query, (after_s,)).fetchall():
        yield from (Row(*row) for row in rows)
        after_s = rows[-1][0]


def rows_between(database: sqlite3.Connection, start_s: float, end_s: float, points: int | None) -> list[Row]:
    """Up to about `points` rows, evenly apart where there are any; or else all, up to one more than `MAX_ROWS`."""
    query = "SELECT * FROM history WHERE time_s BETWEEN ? AND ? ORDER BY time_s LIMIT ?"
    every = database.execute(query, (start_s, end_s, (points or MAX_ROWS) + 1)).fetchall()
    if points is None or len(every) <= points:
        return [Row(*row) for row in every]

    def apart(span_s: float) -> list[Row]:
        rows: list[Row] = []
        next_s = start_s
        while len(rows) <= points and (row := database.execute(query, (next_s, end_s, 1)).fetchone()):
            rows.append(Row(*row))
            next_s = max(row[0] + span_s, row[0] * (1 + 1e-12))
        return rows

    span_s = max(end_s - start_s, 1e-3) / points
    rows = apart(span_s)
    # A logger that sleeps leaves most spans empty.
    finer = apart(span_s * len(rows) / points) if len(rows) < points / 2 else rows
    return finer if len(finer) <= points else rows


def times_between(database: sqlite3.Connection, from_unix_s: float, to_unix_s: float) -> list[float]:
    query = "SELECT min(time_s), max(time_s) FROM history WHERE unix_s BETWEEN ? AND ? AND time_s < ?"
    return [one for one in database.execute(query, (from_unix_s, to_unix_s, LATEST_S)).fetchone() if one is not None]


def first_time_s(database: sqlite3.Connection) -> float | None:
    return database.execute("SELECT min(time_s) FROM history").fetchone()[0]


def read_cycles(database: sqlite3.Connection) -> list[Cycle]:
    return list(map(Cycle._make, database.execute("SELECT * FROM cycles ORDER BY cycle")))


def read_events(database: sqlite3.Connection) -> list[AlarmEvent]:
    """The oldest first."""
    if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'alarms'").fetchone():
        return []
    return list(map(AlarmEvent._make, database.execute("SELECT * FROM alarms ORDER BY rowid")))


def last_time_s(database: sqlite3.Connection) -> float | None:
    """Version 1 may have stored a wild time, which is passed over."""
    return database.execute("SELECT max(time_s) FROM history WHERE time_s < ?", (LATEST_S,)).fetchone()[0]
