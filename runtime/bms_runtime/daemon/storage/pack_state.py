"""All of a pack that outlasts a restart: its estimator, its clock and its latest cycles."""

import logging
import os
import sqlite3
from contextlib import suppress
from pathlib import Path

import msgspec

from bms_bridge import InputError, clock
from bms_runtime.cell.cell import Cell
from bms_runtime.daemon.config import PackConfig
from bms_runtime.daemon.storage import history
from bms_runtime.daemon.storage.checkpoints import (
    CHECKPOINT_FILES,
    CHECKPOINT_VERSION,
    Checkpoint,
    StoredCycle,
    StoredTimeline,
    read_checkpoints,
    set_aside,
)
from bms_runtime.daemon.storage.history import HISTORY_FILE, Cycle
from bms_runtime.daemon.storage.losses import Loss
from bms_runtime.daemon.timeline import Timeline
from bms_runtime.estimate import Estimate
from bms_runtime.estimator import Estimator
from bms_runtime.signals.clock import UNKNOWN_GAP_S
from bms_runtime.signals.tuning import LATEST_S
from bms_runtime.state.copying import stored, working
from bms_runtime.state.snapshot import OtherPackError
from bms_runtime.util.storage import NewerFormatError

_RECENT_CYCLES = 8
_log = logging.getLogger(__name__)


class PackState:
    def __init__(self, config: PackConfig, cell: Cell, checkpoint: Checkpoint | None = None) -> None:
        self.cell = cell
        self.restored = checkpoint is not None
        self.estimator = Estimator(
            cell,
            initial_soc=None if checkpoint else config.initial_soc,
            eol_soh=config.eol_soh,
            life_model=config.life_model,
            limits=msgspec.structs.asdict(config.limits),
            use_bms_soc=config.use_bms_soc,
        )
        self.timeline = Timeline()
        self.cycles: list[Cycle] = []
        self.losses: list[Loss] = []
        if checkpoint:
            self.estimator.restore_state(bytes(checkpoint.estimator), new_profile=True)
            self.timeline = working(Timeline, checkpoint.timeline, leap_s=None)
            self.cycles = [Cycle(**msgspec.structs.asdict(cycle)) for cycle in checkpoint.cycles]
        self._measured_at = self._last_record()

    @property
    def finished_cycles(self) -> int:
        return self.cycles[-1].cycle if self.cycles else 0

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(
            format_version=CHECKPOINT_VERSION,
            estimator=msgspec.Raw(self.estimator.dump_state()),
            timeline=stored(StoredTimeline, self.timeline),
            cycles=[StoredCycle(**cycle._asdict()) for cycle in self.cycles],
        )

    def go_on_from(self, failed: "PackState") -> None:
        """For a state that has gone back to a checkpoint, while the pack and its alarms have gone on."""
        self.timeline = failed.timeline
        self.cycles = failed.cycles
        self.estimator.pipeline.keep_alarms_of(failed.estimator.pipeline)
        self.estimator.note_silence(UNKNOWN_GAP_S)

    def catch_up_with(self, path: Path, fresh: bool) -> None:
        """The history may be ahead of the state, and its cycles and rows must not be written over."""
        last_s = None
        with suppress(sqlite3.Error), history.open_for_reading(path) as database:
            cycles = history.read_cycles(database)[-_RECENT_CYCLES:]
            if cycles and cycles[-1].cycle > self.finished_cycles:
                self.cycles = cycles
            last_s = history.last_time_s(database)
            if fresh and last_s is not None:
                self.timeline = Timeline(last_s, "lost", unix_s=clock.unix_s())
        if self.timeline.time_s > LATEST_S:  # Version 1 let a wild timestamp stop its clock.
            self.timeline.time_s = last_s or 0.0

    def new_cycle(self, now: Estimate) -> Cycle | None:
        """The cycle that the step which gave `now` has ended, if any."""
        if self._last_record() == self._measured_at or now.soh_lo is None or now.soh_hi is None:
            return None
        self._measured_at = self._last_record()
        record = self.estimator.pipeline.soh.health.records[-1]
        nominal_ah = self.cell.pack_capacity_ah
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
            record.discharge_c_rate,
        )
        self.cycles = [*self.cycles, cycle][-_RECENT_CYCLES:]
        return cycle

    def _last_record(self) -> float | None:
        records = self.estimator.pipeline.soh.health.records
        return records[-1].cycles if records else None


def restore_pack(config: PackConfig, cell: Cell, folder: Path, repair: bool) -> PackState:
    """From the newest good checkpoint, or else afresh. With `repair`, damaged ones are set aside."""
    fresh = PackState(config, cell)  # First, so that bad settings cannot pass for a damaged state.
    pack = fresh
    found = {name for name in (*CHECKPOINT_FILES, HISTORY_FILE) if os.access(folder / name, os.F_OK)}
    damaged: list[Path] = []
    for path, checkpoint in read_checkpoints(folder):
        try:
            if checkpoint:
                pack = PackState(config, cell, checkpoint)
                break
        except OtherPackError as error:
            raise InputError(f"{error.mismatch} Undo that change, or move {folder} aside to start afresh.") from error
        except NewerFormatError:
            raise
        except InputError as error:
            _log.warning("%s: %s", path, error)
        damaged.append(_moved_aside(path) if repair else path)
    pack.catch_up_with(folder / HISTORY_FILE, pack is fresh)
    pack.losses = _losses(folder, found, damaged, pack is fresh)
    return pack


def _moved_aside(path: Path) -> Path:
    try:
        return set_aside(path)
    except OSError as error:
        _log.warning("%s is damaged, and cannot be moved: %s.", path, error.strerror)
        return path


def _losses(folder: Path, found: set[str], damaged: list[Path], fresh: bool) -> list[Loss]:
    """A folder with none of our files in it is a first start."""
    losses = []
    fault = "damaged" if damaged else "missing"
    if fresh and found:
        sentence = f"The saved state in {folder} was {fault}, so what was learned is lost and the pack started afresh."
        losses.append(Loss(sentence, damaged))
    elif not fresh and (damaged or CHECKPOINT_FILES[0] not in found):
        losses.append(Loss(f"The newest saved state in {folder} was {fault}, so the one before it was used.", damaged))
    if found == set(CHECKPOINT_FILES):  # The history is made by the first save, and the older state by the second.
        losses.append(Loss(f"The history in {folder} was missing, so a new one was begun."))
    return losses
