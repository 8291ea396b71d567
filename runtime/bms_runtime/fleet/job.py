"""One pack's replay, as a worker does it, and the record that says that it is done."""

import hashlib
import logging
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from secrets import token_hex

import msgspec

from bms_bridge import InputError, LogOptions, read_log
from bms_runtime import status
from bms_runtime.cell.cell import Cell
from bms_runtime.estimate import Estimate
from bms_runtime.estimator import Estimator
from bms_runtime.fleet.manifest import FleetPack
from bms_runtime.loading import load_cell
from bms_runtime.rows import HEADER, Thinner, row_of
from bms_runtime.util.storage import write_atomically
from bms_runtime.util.wording import WARNING_LOGS

SUMMARY = "summary"
RANKING = "ranking"
RECORDS = ".records"
_MOST_WARNINGS = 20
_AS_COLUMNS = " In the table of packs such a flag is a column, as time_column is for --time-column."


class Job(msgspec.Struct):
    pack: FleetPack
    folder: str
    every_s: float
    use_bms_soc: bool
    release: str = msgspec.field(default_factory=lambda: version("bms-edge"))

    @property
    def rows_path(self) -> Path:
        reserved = self.pack.id.lower() in (SUMMARY, RANKING)
        return Path(self.folder, self.pack.id + ".rows" * reserved + ".csv")

    @property
    def record_path(self) -> Path:
        return Path(self.folder, RECORDS, f"{self.pack.id}.json")

    def fingerprint(self) -> str:
        """Of all that the rows depend on. A file counts by its size and date."""
        files = [_size_and_date(path) for path in self.pack.inputs]
        return hashlib.sha256(msgspec.json.encode([msgspec.structs.replace(self, folder=""), files])).hexdigest()

    def size_bytes(self) -> int:
        return sum(_size_and_date(Path(log.path))[0] for log in self.pack.logs)


class Outcome(msgspec.Struct):
    """Either the last estimate, or the reason for the failure. `alarms` counts the samples that had each."""

    last: Estimate | None = None
    failure: str | None = None
    samples: int = 0
    alarms: dict[str, int] = {}
    warnings: list[str] = []


class _Record(msgspec.Struct):
    fingerprint: str
    rows_bytes: int
    outcome: Outcome


def earlier_outcome(job: Job) -> Outcome | None:
    """If the very same job has been done, and its rows are whole. A record that does not read is as none."""
    with suppress(OSError, msgspec.MsgspecError):
        record = msgspec.json.decode(job.record_path.read_bytes(), type=_Record)
        if (record.fingerprint, record.rows_bytes) == (job.fingerprint(), job.rows_path.stat().st_size):
            return record.outcome
    return None


def work(encoded: bytes) -> bytes:
    """From a job to its outcome, both as JSON. It does not raise."""
    try:
        outcome = _do(msgspec.json.decode(encoded, type=Job))
    except InputError as error:
        outcome = Outcome(failure=f"{error}{_AS_COLUMNS * (' --' in str(error))}")
    except OSError as error:
        fix = "Check the free space, and that every worker sees this path."
        outcome = Outcome(failure=f"{error.filename or 'Its rows'}: {error.strerror}. {fix}")
    except Exception as error:
        outcome = Outcome(failure=f"A fault of ours: {error!r}. `bms replay` on its log shows where.")
    return msgspec.json.encode(outcome)


def _do(job: Job) -> Outcome:
    if job.release != version("bms-edge"):
        raise InputError(f"A worker has bms-edge {version('bms-edge')}. Install {job.release} on all of them.")
    fingerprint = job.fingerprint()  # Before, so that a log which grows meanwhile is replayed again next time.
    # Its own name, as a worker that is given up for dead may be writing still.
    partial = job.record_path.with_suffix(f".{token_hex(4)}.partial")
    try:
        with _warnings() as warnings:
            outcome = _replay(job, partial)
        outcome.warnings = list(warnings)
        partial.replace(job.rows_path)
    finally:
        partial.unlink(missing_ok=True)
    write_atomically(job.record_path, msgspec.json.encode(_Record(fingerprint, job.rows_path.stat().st_size, outcome)))
    return outcome


def _replay(job: Job, path: Path) -> Outcome:
    pack = job.pack
    own_files = [_size_and_date(one) for one in pack.inputs if str(one) not in {log.path for log in pack.logs}]
    cell = _cell(tuple(pack.cell.items()), tuple(own_files))
    estimator = Estimator(cell, eol_soh=pack.eol_soh, limits=pack.limits, use_bms_soc=job.use_bms_soc)
    thinner = Thinner(job.every_s)
    alarms: Counter[str] = Counter()
    used = False
    estimate = None
    with path.open("w", encoding="utf-8") as file:
        file.write(HEADER)
        for log in pack.logs:
            estimator.begin_log()
            for estimate in map(estimator.step, read_log(log.path, LogOptions(**log.options))):
                alarms[estimate.alarms] += 1
                used = used or estimator.measurement is not None or estimate.status.startswith(status.THERMAL_EVENT)
                if thinner.keeps(estimate):
                    file.write(row_of(estimate))
    if not (estimate and used):
        why = status.MEANINGS[estimate.status.partition(";")[0]] if estimate else "its logs have no rows"
        raise InputError(f"No sample could be used: {why}.")
    by_name: Counter[str] = Counter()
    for joined, count in alarms.items():
        by_name.update(dict.fromkeys(filter(None, joined.split("; ")), count))
    return Outcome(estimate, samples=alarms.total(), alarms=dict(by_name))


@lru_cache(maxsize=4)
def _cell(arguments: tuple[tuple[str, object], ...], _files: tuple[tuple[int, int], ...]) -> Cell:
    return load_cell(**dict(arguments))  # type: ignore[arg-type]


def _size_and_date(path: Path) -> tuple[int, int]:
    try:
        found = path.stat()
    except OSError:
        return 0, 0
    return found.st_size, found.st_mtime_ns


class _Gatherer(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: dict[str, None] = {}
        self._thread = threading.get_ident()  # A worker's other threads have other packs.

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread and len(self.texts) < _MOST_WARNINGS:
            self.texts[record.getMessage()] = None


@contextmanager
def _warnings() -> Iterator[dict[str, None]]:
    gatherer = _Gatherer()
    for name in WARNING_LOGS:
        logging.getLogger(name).addHandler(gatherer)
    try:
        yield gatherer.texts
    finally:
        for name in WARNING_LOGS:
            logging.getLogger(name).removeHandler(gatherer)
