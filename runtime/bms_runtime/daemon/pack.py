"""One pack: readings in, states out."""

import copy
import logging
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bms_bridge import Reading, clock
from bms_runtime import status
from bms_runtime.cell import Cell
from bms_runtime.daemon.alarms import ALARMS, IMPLAUSIBLE, LINK_LOST, Alarms, conditions
from bms_runtime.daemon.checkpoints import CHECKPOINT_VERSION, Checkpoint
from bms_runtime.daemon.config import PackConfig, StorageConfig
from bms_runtime.daemon.history import Averager
from bms_runtime.daemon.measurement import Measurement, measure
from bms_runtime.daemon.memory import Memory
from bms_runtime.daemon.outlook import outlook
from bms_runtime.daemon.ratings import Ratings
from bms_runtime.daemon.screening import Screen
from bms_runtime.daemon.state import FAILED, WAITING, State, new_state, without_live_values
from bms_runtime.daemon.store import Store
from bms_runtime.estimate import Estimate
from bms_runtime.storage import decode
from bms_runtime.tracking.kalman import OFFSET
from bms_runtime.tracking.tracker import Tracker
from bms_runtime.work import alone

_IDLE_PUBLISH_S = 1.0
_CYCLE_SAVE_WAIT_S = 1.0
_WAKING_S = 15.0  # A BMS that wakes sends its codes for "not available" first.
_log = logging.getLogger(__name__)


class Pack:
    """`take` runs on a source's thread and `tick` on the main one. The rest may be called from any."""

    def __init__(self, config: PackConfig, memory: Memory, folder: Path, storage: StorageConfig, stale_s: float):
        self.config, self.id, self.stale_s = config, config.id, stale_s
        self.store = Store(folder, storage)
        self.store.add_cycles(memory.cycles)
        self.publish: Callable[[State], None] = lambda _: None
        self.notes: dict[str, list[str]] = {}  # Warnings, by who has them.
        self._memory, self._ratings = memory, Ratings.of(memory.cell, config.limits)
        self._alarms, self._averager = Alarms(), Averager(storage.history_every_s)
        self._lock, self._save_every_s = threading.Lock(), storage.save_every_s
        self._heard_s: float | None = None
        self._wakes_s: float | None = None
        self._screen = Screen()
        self._started_s = self._saved_s = self._published_s = clock.monotonic_s()
        self._saved, self._unsaved, self._failures = memory.dump(), False, 0
        self._told: set[str] = set()
        self._state = self._compose(memory.estimator._idle_estimate(WAITING), None, {})

    @property
    def time_s(self) -> float:
        return self._memory.timeline.time_s

    def state(self) -> State:
        """Its age is judged now, so that nothing stale passes for live even if the pack's thread is stuck."""
        state, heard_s, now_s = self._state, self._heard_s, clock.monotonic_s()
        lost = now_s - (self._started_s if heard_s is None else heard_s) > self.stale_s
        return self._dressed(without_live_values(state, LINK_LOST) if lost else state, lost)

    def _dressed(self, state: State, lost: bool) -> State:
        raised = self._alarms.raised | ({LINK_LOST} if lost else set())
        warnings = [text for texts in list(self.notes.values()) for text in texts] + self._memory.cell.warnings
        return state | {
            "link_age_s": None if self._heard_s is None else clock.monotonic_s() - self._heard_s,
            "alarms": [name for name in ALARMS if name in raised],
            "warnings": warnings + ([self.store.problem] if self.store.problem else []),
        }

    def take(self, reading: Reading, age_s: float) -> None:
        """The reading has a voltage and a current, which were measured `age_s` ago."""
        with self._lock:
            try:
                self._take(reading, age_s)
            except Exception:
                self._recover()

    @property
    def behind(self) -> bool:
        return self._memory.estimator._behind

    def catch_up(self) -> None:
        """Make the forecasts that the last reading made due, so that the next one need not wait for them."""
        with self._lock:
            try:
                alone(self._memory.estimator._catch_up())
            except Exception:
                self._recover()

    def _take(self, reading: Reading, age_s: float) -> None:
        memory, now_s = self._memory, clock.monotonic_s()
        tick = memory.timeline.place(reading, self.stale_s, self._heard_s and now_s - self._heard_s)
        if tick is None:
            return
        if tick.silence_s:
            memory.estimator._note_silence(tick.silence_s)
            self._alarms.interrupt()
        estimate, measured = self._screen.step(memory, tick.time_s, measure(reading, memory.cell.series, memory.spread))
        if tick.silence_s or self._wakes_s is None:
            self._wakes_s = tick.time_s + _WAKING_S
        if measured:
            self._wakes_s = min(self._wakes_s, tick.time_s)
        found = (
            conditions(measured, estimate, self._ratings) if measured else {IMPLAUSIBLE: tick.time_s > self._wakes_s}
        )
        self._alarms.update(tick.time_s, found, self._ratings)
        ahead = outlook(memory.cell, memory.tracker, estimate, measured, self._ratings) if measured else {}
        cycle, self._unsaved = memory.new_cycle(estimate), True
        state = self._compose(estimate, measured, ahead)
        if measured:
            self.store.add(self._averager.add(state, bool(tick.silence_s) or status.AFTER_GAP in estimate.status))
        if cycle or self.store.crowded:  # A cycle is on the disk before anyone hears of it.
            self._saved, self._saved_s = memory.dump(), now_s
            self.store.save(self._saved, cycle, _CYCLE_SAVE_WAIT_S if cycle else 0.0)
        self._state, self._heard_s, self._failures = state, now_s - age_s, 0
        self._announce(self._dressed(state, lost=False))

    def _compose(self, estimate: Estimate, measured: Measurement | None, ahead: dict[str, Any]) -> State:
        memory = self._memory
        one_c_a = memory.cell.profile.nominal_capacity_ah * memory.cell.parallel
        learned = {
            "sensor_offset_a": memory.tracker.charge.mean[OFFSET] * one_c_a,
            "finished_cycles": memory.finished_cycles,
            "backend": memory.cell.backend,
        }
        return new_state(self.config.name, self.id, estimate, measured, ahead | learned)

    def _recover(self) -> None:
        """Go back to the last checkpoint, as the failed step may have left the estimator half changed."""
        if not self._failures:
            _log.exception("%s: the estimator failed, and resumes from its last checkpoint.", self.config.name)
        self._failures += 1
        timeline = self._memory.timeline
        self._memory = Memory(self.config, self._memory.cell, _checkpoint(self._saved))
        self._memory.timeline, self._memory.tracker.gate.time_s = timeline, None
        self._state = without_live_values(self._state, FAILED)
        self._announce(self.state())

    def tick(self) -> None:
        """Publishes a silent pack as unknown, and saves."""
        now_s, locked = clock.monotonic_s(), self._lock.acquire(timeout=0.02)
        try:
            state = self.state()
            lost = LINK_LOST in state["alarms"]
            due = now_s - self._published_s >= _IDLE_PUBLISH_S and (lost or self._heard_s is None)
            if due or (locked and lost and LINK_LOST not in self._told):
                self._announce(state)
            if locked and (self._unsaved or self.store.problem) and now_s - self._saved_s >= self._save_every_s:
                self._save()
        finally:
            if locked:
                self._lock.release()

    def _save(self) -> None:
        self._saved, self._saved_s, self._unsaved = self._memory.dump(), clock.monotonic_s(), False
        self.store.save(self._saved)

    def _announce(self, state: State) -> None:
        self._published_s, news = clock.monotonic_s(), {*state["alarms"], *state["warnings"]} - {self.store.problem}
        for text in sorted(news - self._told):
            _log.warning("%s: %s", self.config.name, f"alarm {text}" if text in ALARMS else text)
        for text in sorted((self._told - news) & set(ALARMS)):
            _log.info("%s: alarm %s has cleared", self.config.name, text)
        self._told = news
        self.publish(state)

    def frozen(self) -> tuple[Cell, Tracker, State]:
        """A copy to ask slow questions of, without holding up the pack."""
        with self._lock:
            return self._memory.cell, copy.deepcopy(self._memory.tracker), self.state()

    def reconfigure(self, config: PackConfig, cell: Cell) -> None:
        """Raises, and changes nothing, unless what was learned can be carried over."""
        ratings = Ratings.of(cell, config.limits)
        with self._lock:
            self._memory = Memory(config, cell, _checkpoint(self._memory.dump()))
            self.config, self._ratings = config, ratings
            self._save()

    def finish(self) -> None:
        if self._lock.acquire(timeout=2):  # And kept, so that no reading follows the last checkpoint.
            self.store.add(self._averager.flush())
            if self._heard_s is not None:
                self._save()
        self.publish(self._dressed(without_live_values(self._state, "stopped"), lost=False))


def _checkpoint(data: bytes) -> Checkpoint:
    return decode(data, Checkpoint, CHECKPOINT_VERSION, "The state", "")
