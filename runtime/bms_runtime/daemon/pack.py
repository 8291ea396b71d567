"""One pack: readings in, states out."""

import copy
import logging
import threading
from collections.abc import Callable
from pathlib import Path

import msgspec

from bms_bridge import Reading, clock
from bms_runtime import status
from bms_runtime.cell.cell import Cell
from bms_runtime.daemon.alarms import ALARMS, IMPLAUSIBLE, LINK_LOST, Alarms, conditions
from bms_runtime.daemon.config import PackConfig, StorageConfig
from bms_runtime.daemon.state import FAILED, STOPPED, WAITING, State, new_state, without_live_values
from bms_runtime.daemon.storage.history import Averager, Cycle
from bms_runtime.daemon.storage.pack_state import PackState
from bms_runtime.daemon.storage.store import Store
from bms_runtime.estimate import Estimate
from bms_runtime.pipeline import Pipeline

_IDLE_PUBLISH_S = 1.0
_CYCLE_SAVE_WAIT_S = 1.0
_WAKING_S = 15.0  # A BMS that wakes sends its codes for "not available" first.
_log = logging.getLogger(__name__)


class Pack:
    """`take` runs on a source's thread and `tick` on the main one. The rest may be called from any."""

    def __init__(self, config: PackConfig, kept: PackState, folder: Path, storage: StorageConfig, stale_s: float):
        self.config = config
        self.id = config.id
        self.stale_s = stale_s
        self.store = Store(folder, storage)
        self.store.add_cycles(kept.cycles)
        self.publish: Callable[[State], None] = lambda _: None
        self.notes: dict[str, list[str]] = {}  # Warnings, by who has them.
        self._kept = kept
        self._alarms = Alarms()
        self._averager = Averager(storage.history_every_s)
        self._lock = threading.Lock()
        self._save_every_s = storage.save_every_s
        self._heard_s: float | None = None
        self._wakes_s: float | None = None
        self._started_s = clock.monotonic_s()
        self._saved_s = self._started_s
        self._published_s = self._started_s
        self._saved = kept.checkpoint()
        self._unsaved = False
        self._failures = 0
        self._told: set[str] = set()
        self._state = without_live_values(self._compose(kept.estimator.lasting_estimate()), WAITING)

    @property
    def time_s(self) -> float:
        return self._kept.timeline.time_s

    def state(self) -> State:
        """Its age is judged now, so that nothing stale passes for live even if the pack's thread is stuck."""
        state = self._state
        heard_s = self._heard_s
        lost = clock.monotonic_s() - (self._started_s if heard_s is None else heard_s) > self.stale_s
        return self._dressed(without_live_values(state, LINK_LOST) if lost else state, lost)

    def _dressed(self, state: State, lost: bool) -> State:
        raised = self._alarms.raised | ({LINK_LOST} if lost else set())
        warnings = [text for texts in list(self.notes.values()) for text in texts] + self._kept.cell.warnings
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
        return self._kept.estimator.behind

    def catch_up(self) -> None:
        """Make the forecasts that the last reading made due, so that the next one need not wait for them."""
        with self._lock:
            try:
                self._kept.estimator.catch_up()
            except Exception:
                self._recover()

    def _take(self, reading: Reading, age_s: float) -> None:
        estimator = self._kept.estimator
        now_s = clock.monotonic_s()
        tick = self._kept.timeline.place(reading, self.stale_s, self._heard_s and now_s - self._heard_s)
        if tick is None:
            return
        if tick.silence_s:
            estimator.note_silence(tick.silence_s)
            self._alarms.interrupt()
        estimate = estimator.step(reading._replace(time_s=tick.time_s))
        measured = estimator.measurement
        if tick.silence_s or self._wakes_s is None:
            self._wakes_s = tick.time_s + _WAKING_S
        if measured:
            self._wakes_s = min(self._wakes_s, tick.time_s)
            found = conditions(measured, estimate, estimator.ratings)
        else:
            found = {IMPLAUSIBLE: tick.time_s > self._wakes_s}
        self._alarms.update(tick.time_s, found, estimator.ratings)
        cycle = self._kept.new_cycle(estimate)
        self._unsaved = True
        state = self._compose(estimate)
        if measured:
            self.store.add(self._averager.add(state, bool(tick.silence_s) or status.AFTER_GAP in estimate.status))
        if cycle or self.store.crowded:  # A cycle is on the disk before anyone hears of it.
            self._save(cycle)
        self._state = state
        self._heard_s = now_s - age_s
        self._failures = 0
        self._announce(self._dressed(state, lost=False))

    def _compose(self, estimate: Estimate) -> State:
        estimator = self._kept.estimator
        return new_state(self.config.name, self.id, estimate, estimator.measurement) | {
            "sensor_offset_a": estimator.pipeline.soc.offset_c_rate * estimator.cell.pack_capacity_ah,
            "finished_cycles": self._kept.finished_cycles,
            "backend": estimator.cell.backend,
        }

    def _recover(self) -> None:
        """Go back to the last checkpoint, as the failed step may have left the estimator half changed."""
        if not self._failures:
            _log.exception("%s: the estimator failed, and resumes from its last checkpoint.", self.config.name)
        self._failures += 1
        timeline = self._kept.timeline
        self._kept = PackState(self.config, self._kept.cell, self._saved)
        self._kept.go_on_from(timeline)
        self._state = without_live_values(self._state, FAILED)
        self._announce(self.state())

    def tick(self) -> None:
        """Publishes a silent pack as unknown, and saves."""
        now_s = clock.monotonic_s()
        locked = self._lock.acquire(timeout=0.02)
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

    def _save(self, cycle: Cycle | None = None) -> None:
        self._saved = self._kept.checkpoint()
        self._saved_s = clock.monotonic_s()
        self._unsaved = False
        self.store.save(msgspec.json.encode(self._saved), cycle, _CYCLE_SAVE_WAIT_S if cycle else 0.0)

    def _announce(self, state: State) -> None:
        self._published_s = clock.monotonic_s()
        news = {*state["alarms"], *state["warnings"]} - {self.store.problem}
        for text in sorted(news - self._told):
            _log.warning("%s: %s", self.config.name, f"alarm {text}" if text in ALARMS else text)
        for text in sorted((self._told - news) & set(ALARMS)):
            _log.info("%s: alarm %s has cleared", self.config.name, text)
        self._told = news
        self.publish(state)

    def frozen(self) -> tuple[Cell, Pipeline, State]:
        """A copy to ask slow questions of, without holding up the pack."""
        with self._lock:
            return self._kept.estimator.cell, copy.deepcopy(self._kept.estimator.pipeline), self.state()

    def reconfigure(self, config: PackConfig, cell: Cell) -> None:
        """Raises, and changes nothing, unless what was learned can be carried over."""
        with self._lock:
            self._kept = PackState(config, cell, self._kept.checkpoint())
            self.config = config
            self._save()

    def finish(self) -> None:
        if self._lock.acquire(timeout=2):  # And kept, so that no reading follows the last checkpoint.
            self.store.add(self._averager.flush())
            if self._heard_s is not None:
                self._save()
        self.publish(self._dressed(without_live_values(self._state, STOPPED), lost=False))
