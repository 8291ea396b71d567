"""What a pack has learned, and getting it back after a restart."""

import logging
import sqlite3
from contextlib import suppress
from pathlib import Path

import msgspec

from bms_bridge import InputError, clock
from bms_runtime.cell import Cell
from bms_runtime.daemon import history
from bms_runtime.daemon.checkpoints import Checkpoint, read_checkpoints, set_aside
from bms_runtime.daemon.config import PackConfig
from bms_runtime.daemon.history import HISTORY_FILE, Cycle
from bms_runtime.daemon.measurement import Spread
from bms_runtime.daemon.timeline import Timeline
from bms_runtime.estimate import Estimate
from bms_runtime.estimator import Basis, Estimator
from bms_runtime.storage import NewerFormatError

_RECENT_CYCLES = 8
_log = logging.getLogger(__name__)


class Memory:
    def __init__(self, config: PackConfig, cell: Cell, checkpoint: Checkpoint | None = None) -> None:
        self.cell, self.eol_soh = cell, config.eol_soh
        initial_soc = None if checkpoint else config.initial_soc
        self.estimator = Estimator(cell, initial_soc=initial_soc, eol_soh=config.eol_soh, life_model=config.life_model)
        self.timeline, self.spread, self.cycles = Timeline(), Spread(), list[Cycle]()
        if checkpoint:
            self.estimator._adopt_state(bytes(checkpoint.estimator), checkpoint.basis)
            self.timeline, self.spread, self.cycles = checkpoint.timeline, checkpoint.spread, checkpoint.cycles
        self.tracker = self.estimator._state.tracker
        self._measured_at = self._last_record()

    @property
    def finished_cycles(self) -> int:
        return self.cycles[-1].cycle if self.cycles else 0

    def dump(self) -> bytes:
        estimator = msgspec.Raw(msgspec.json.format(self.estimator.dump_state(), indent=-1))
        return msgspec.json.encode(Checkpoint(Basis.of(self.cell), estimator, self.timeline, self.spread, self.cycles))

    def _last_record(self) -> float | None:
        return self.tracker.health.records[-1].cycles if self.tracker.health.records else None

    def new_cycle(self, now: Estimate) -> Cycle | None:
        """If the step that gave `now` ended one."""
        if self._last_record() == self._measured_at or now.soh_lo is None or now.soh_hi is None:
            return None
        self._measured_at, record = self._last_record(), self.tracker.health.records[-1]
        nominal_ah = self.cell.profile.nominal_capacity_ah * self.cell.parallel
        cycle = Cycle(
            self.finished_cycles + 1,
            self.timeline.time_s,
            round(clock.unix_s()),
            record.cycles,
            record.soh * nominal_ah,
            now.soh_lo * nominal_ah,
            now.soh_hi * nominal_ah,
            now.resistance_ohm,
            record.temperature_c,
            record.discharge_rate_c,
        )
        self.cycles = [*self.cycles, cycle][-_RECENT_CYCLES:]
        return cycle


def recall(config: PackConfig, cell: Cell, folder: Path, repair: bool) -> Memory:
    """From the newest good checkpoint. With `repair`, damaged ones are set aside."""
    memory = None
    for path, checkpoint in read_checkpoints(folder):
        if checkpoint:
            checkpoint.basis.check(Basis.of(cell), f"Undo that change, or move {folder} aside to start afresh.")
            try:
                memory = Memory(config, cell, checkpoint)
                break
            except NewerFormatError:
                raise
            except InputError:
                pass
        if repair:
            try:
                set_aside(path)
            except OSError as error:
                _log.warning("%s is damaged, and cannot be moved: %s.", path, error.strerror)
    fresh, memory = memory is None, memory or Memory(config, cell)
    # The database may be ahead of the state, and its cycles and rows must not be written over.
    with suppress(sqlite3.Error), history.open_for_reading(folder / HISTORY_FILE) as database:
        stored = history.read_cycles(database)[-_RECENT_CYCLES:]
        if stored and stored[-1].cycle > memory.finished_cycles:
            memory.cycles = stored
        if fresh and (last_s := database.execute("SELECT max(time_s) FROM history").fetchone()[0]) is not None:
            memory.timeline = Timeline(last_s, "lost", unix_s=clock.unix_s())
    return memory
