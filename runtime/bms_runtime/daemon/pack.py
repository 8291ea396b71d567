"""One pack: readings in, states out."""

import copy
import logging
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import msgspec

from bms_bridge import InputError, Reading, clock
from bms_runtime import status
from bms_runtime.alarms.names import ALARMS
from bms_runtime.cell.cell import Cell
from bms_runtime.daemon import alarm_log
from bms_runtime.daemon.config import PackConfig, StorageConfig
from bms_runtime.daemon.state import (
    FAILED,
    LINK_LOST,
    STOPPED,
    WAITING,
    State,
    new_state,
    with_alarms_of,
    without_live_values,
)
from bms_runtime.daemon.storage.checkpoints import from_compressed
from bms_runtime.daemon.storage.history import Averager, Cycle
from bms_runtime.daemon.storage.pack_state import PackState, restore_pack
from bms_runtime.daemon.storage.store import Store
from bms_runtime.diagnostics.report import CellHealth
from bms_runtime.estimate import Estimate
from bms_runtime.pipeline import Pipeline
from bms_runtime.power.ratings import Ratings

_IDLE_PUBLISH_S = 1.0
_SAVE_WAIT_S = 1.0
_LOCK_WAIT_S = 10.0
_LATCHED = "thermal_event"
_log = logging.getLogger(__name__)


class Frozen(NamedTuple):
    cell: Cell
    ratings: Ratings
    pipeline: Pipeline
    state: State


class Pack:
    """`take` runs on a thread that reads its source, and `tick` on the main one. The rest may be called from any.

    `phase`, from 0 to 1, brings its first save forward, so that a fleet's saves do not all fall together.
    One that has nothing on the disk yet does not wait for a fleet's longer period.
    """

    def __init__(
        self,
        config: PackConfig,
        kept: PackState,
        folder: Path,
        storage: StorageConfig,
        stale_s: float,
        phase: float = 0.0,
    ) -> None:
        self.config = config
        self.id = config.id
        self.stale_s = stale_s
        self.store = Store(folder, storage)
        self.store.add_cycles(kept.cycles)
        self.publish: Callable[[State], None] = lambda _: None
        self.notes: dict[str, list[str]] = {}  # Warnings, by who has them.
        self.dropped = 0  # Of its sources' messages.
        self._kept = kept
        self._averager = Averager(storage.history_every_s)
        self._lock = threading.Lock()
        self._phase = phase
        self._first_within_s = math.inf if kept.restored else storage.save_period_s(1)
        self._heard_s: float | None = None
        self._started_s = clock.monotonic_s()
        self._saved_s = self._started_s
        self._published_s = self._started_s
        self._unsaved = False
        self._readings = 0
        self._failures = 0
        self._told: set[str] = set()
        self._state = without_live_values(self._compose(kept.estimator.lasting_estimate()), WAITING)
        self._noted: list[str] = self._state["alarms"]  # As the history has them.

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
        warnings = [text for texts in list(self.notes.values()) for text in texts] + self._kept.cell.warnings
        return state | {
            "link_age_s": None if self._heard_s is None else clock.monotonic_s() - self._heard_s,
            "readings": self._readings,
            "dropped_messages": self.dropped,
            "alarms": [LINK_LOST] * lost + state["alarms"],
            "warnings": warnings + ([self.store.problem] if self.store.problem else []),
        }

    def take(self, reading: Reading, age_s: float | None) -> None:
        """Its voltage and current were measured `age_s` ago. None says that it lacks one of them."""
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

    def acknowledge(self) -> State:
        """Someone has seen to the pack."""
        with self._locked():
            estimator = self._kept.estimator
            state = self.state()
            events = [alarm_log.event(name, alarm_log.ACKNOWLEDGED, state, self.time_s) for name in state["alarms"]]
            self.store.add_events(events)
            estimator.acknowledge()
            self._state = with_alarms_of(self._state, estimator.lasting_estimate(), estimator.sensed)
            self._note_alarms(self.state())
            self._save(wait_s=_SAVE_WAIT_S)
            self._announce(self.state())
            return self.state()

    def _take(self, reading: Reading, age_s: float | None) -> None:
        estimator = self._kept.estimator
        timeline = self._kept.timeline
        if timeline.has_seen(reading):
            return
        now_s = clock.monotonic_s()
        tick = None if age_s is None else timeline.place(reading, self.stale_s, self._heard_s and now_s - self._heard_s)
        if tick is None or age_s is None:
            self._overhear(reading._replace(time_s=timeline.time_s if timeline.repeats(reading) else math.nan))
            return
        if tick.silence_s:
            estimator.note_silence(tick.silence_s)
        estimate = estimator.step(Reading(tick.time_s, *reading[1:]))
        self._readings += 1
        cycle = self._kept.new_cycle(estimate)
        state = self._compose(estimate)
        if estimator.measurement:
            after_silence = bool(tick.silence_s) or status.AFTER_GAP in estimate.status
            self.store.add(self._averager.add(state, after_silence, age_s))
        # A file's old rows are published for the record. A late message must not pass for live.
        late = age_s > self.stale_s and "row" not in reading.signals
        dressed = self._dressed(without_live_values(state, LINK_LOST) if late else state, late)
        dressed["link_age_s"] = age_s
        # The history has a late message's alarms at their own date, and with their readings.
        self._keep(self._dressed(state, late) | {"unix_s": state["unix_s"] - age_s} if late else dressed, cycle)
        self._state = state
        self._heard_s = now_s - age_s
        self._failures = 0
        self._announce(dressed)

    def _overhear(self, reading: Reading) -> None:
        """A reading that cannot be placed in time, or lacks a voltage or a current, is still news for the alarms."""
        estimator = self._kept.estimator
        before = self._state
        self._state = with_alarms_of(before, estimator.step(reading), estimator.sensed)
        if self._state["alarms"] != before["alarms"]:
            self._keep(self.state(), None)
            self._announce(self.state())

    def _keep(self, state: State, cycle: Cycle | None) -> None:
        """A cycle or a thermal event is on the disk before anyone hears of it."""
        latched = _LATCHED in state["alarms"] and _LATCHED not in self._noted
        self._note_alarms(state)
        self._unsaved = True
        if cycle or latched or self.store.crowded:
            self._save(cycle, _SAVE_WAIT_S if cycle or latched else 0.0)

    def _note_alarms(self, state: State) -> None:
        if state["alarms"] != self._noted:
            self.store.add_events(alarm_log.changes(self._noted, state, self.time_s))
            self._noted = state["alarms"]
            self._unsaved = True

    def _compose(self, estimate: Estimate) -> State:
        estimator = self._kept.estimator
        return new_state(self.config.name, self.id, estimate, estimator.sensed, estimator.measurement) | {
            "sensor_offset_a": estimator.pipeline.soc.offset_c_rate * estimator.cell.pack_capacity_ah,
            "finished_cycles": self._kept.finished_cycles,
            "backend": estimator.cell.backend,
        }

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """For the threads that serve all packs, which one that is stuck must not hold."""
        if not self._lock.acquire(timeout=_LOCK_WAIT_S):
            raise InputError(f"The estimator of {self.config.name} is stuck. Restart the daemon.")
        try:
            yield
        finally:
            self._lock.release()

    def _recover(self) -> None:
        """Go back to the last checkpoint, as the failed step may have left the estimator half changed."""
        if not self._failures:
            _log.exception("%s: the estimator failed, and resumes from its last checkpoint.", self.config.name)
        self._failures += 1
        failed = self._kept
        if unwritten := self.store.unwritten:
            self._kept = PackState(self.config, failed.cell, from_compressed(unwritten))
        else:
            self._kept = restore_pack(self.config, failed.cell, self.store.folder, repair=False)
        self._kept.go_on_from(failed)
        self._state = without_live_values(
            with_alarms_of(self._state, self._kept.estimator.lasting_estimate(), failed.estimator.sensed), FAILED
        )
        self._announce(self.state())

    def tick(self, save_period_s: float) -> None:
        """Publishes a silent pack as unknown, and saves."""
        now_s = clock.monotonic_s()
        save_due = now_s - self._saved_s >= min(save_period_s, self._first_within_s) * (1 - self._phase)
        if self._is_calm(now_s) and not save_due:
            return
        locked = self._lock.acquire(timeout=0.02)
        try:
            state = self.state()
            lost = LINK_LOST in state["alarms"]
            due = now_s - self._published_s >= _IDLE_PUBLISH_S and (lost or self._heard_s is None)
            if due or (locked and lost and LINK_LOST not in self._told):
                self._announce(state)
            if locked:
                self._note_alarms(state)
            if locked and (self._unsaved or self.store.problem) and save_due:
                self._save()
        finally:
            if locked:
                self._lock.release()

    def _is_calm(self, now_s: float) -> bool:
        """It is live, and its history says so."""
        live = self._heard_s is not None and now_s - self._heard_s <= self.stale_s
        return live and self._noted == self._state["alarms"]

    def _save(self, cycle: Cycle | None = None, wait_s: float = 0.0) -> None:
        self._saved_s = clock.monotonic_s()
        self._phase = 0.0
        self._first_within_s = math.inf
        self._unsaved = False
        self.store.save(msgspec.json.encode(self._kept.checkpoint()), cycle, wait_s)

    def _announce(self, state: State) -> None:
        self._published_s = clock.monotonic_s()
        if self._told or state["alarms"] or state["warnings"]:
            self._log_news({*state["alarms"], *state["warnings"]} - {self.store.problem})
        self.publish(state)

    def _log_news(self, news: set[str]) -> None:
        for text in sorted(news - self._told):
            _log.warning("%s: %s", self.config.name, f"alarm {text}" if text in ALARMS else text)
        for text in sorted((self._told - news) & set(ALARMS)):
            _log.info("%s: alarm %s has cleared", self.config.name, text)
        self._told = news

    def frozen(self) -> Frozen:
        """A copy to ask slow questions of, without holding up the pack."""
        with self._locked():
            estimator = self._kept.estimator
            return Frozen(estimator.cell, estimator.ratings, copy.deepcopy(estimator.pipeline), self.state())

    def voltages(self) -> dict[str, list[float]]:
        """Each cell's and each probe's latest reading, while they are live."""
        sensed = self._kept.estimator.sensed
        live = LINK_LOST not in self.state()["alarms"]
        each_v = sensed.cells.each_v if live and sensed.cells else None
        return {"cell_voltages_v": [] if each_v is None else each_v.tolist(), "probes_c": sensed.probes_c * live}

    def cell_report(self) -> list[CellHealth]:
        with self._locked():
            return self._kept.estimator.cell_report()

    def reconfigure(self, config: PackConfig, cell: Cell) -> None:
        """Raises, and changes nothing, unless what was learned can be carried over."""
        with self._locked():
            self._kept = PackState(config, cell, self._kept.checkpoint())
            self.config = config
            self._save()

    def finish(self) -> None:
        if self._lock.acquire(timeout=2):  # And kept, so that no reading follows the last checkpoint.
            self.store.add(self._averager.flush())
            if self._heard_s is not None or self._unsaved:
                self._save()
        self.publish(self._dressed(without_live_values(self._state, STOPPED), lost=False))
