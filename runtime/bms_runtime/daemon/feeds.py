"""Taking a pack's readings from its sources: on a thread for each port, and else in the pool."""

import logging
import math
import threading
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from bms_bridge import InputError, Reading, Source, clock, new_source
from bms_bridge.sampler import BMS_SOC, CURRENT, VOLTAGE, tripped_value
from bms_bridge.sources.base import PortlessSource
from bms_runtime.alarms.names import alarm_bits
from bms_runtime.daemon.config import PackConfig
from bms_runtime.daemon.pack import Pack
from bms_runtime.daemon.pool import Job, Pool

_POLL_S = 0.25
_RETRY_S = 1.0
_LOOK_S = 2.0
_HEAD_START_S = 0.001  # For the outputs' threads, which a forecast would hold up.
_DEFAULT_STALE_S = 10.0
_log = logging.getLogger(__name__)


def new_sources(config: PackConfig, folder: Path, where: str) -> dict[str, Source]:
    tables = {role: table for role, table in (("source", config.source), ("shunt", config.shunt)) if table is not None}
    sources = {role: new_source(table, folder, f"{where}.{role}") for role, table in tables.items()}
    own_clock = any(getattr(source.settings, "clock", None) == "device" for source in sources.values())
    if config.shunt and (own_clock or any(table.get("type") == "file" for table in tables.values())):
        raise InputError(f"{where}.shunt: a shunt and its source must both be live, with clock = 'host'.")
    return sources


def stale_after_s(source: Source) -> float:
    return getattr(source.settings, "stale_s", _DEFAULT_STALE_S)


class Feeds:
    """With a shunt, each of its readings is joined by the BMS's latest, so that the shunt's charge is conserved."""

    def __init__(self, pack: Pack, sources: dict[str, Source], stop: threading.Event) -> None:
        self.pack = pack
        self.turned_s = clock.monotonic_s()  # When the loop that runs the estimator last came round.
        self._sources = sources
        self._stop = stop
        self._latest: Reading | None = None
        self._tripped: dict[str, float] = {}  # The BMS's flags since the shunt's last reading.
        self._joined_s = clock.monotonic_s()
        self._lacking: list[str] = []
        self._takers = {"source": self._hold, "shunt": self._join} if "shunt" in sources else {"source": self._pass}
        self._sent_s = dict.fromkeys(sources, 0.0)
        self._failures: dict[str, tuple[type, float]] = {}  # The last one's kind, and when to try again.
        self._wakers: dict[PortlessSource, Job] = {}
        self._earlier: Sequence[Reading] = ()
        self._open: set[str] = set()

    def start(self, pool: Pool, earlier: Sequence[Reading]) -> None:
        """`earlier` are what its source has given already."""
        self._earlier = earlier
        for role, source in self._sources.items():
            self._open.add(role)
            wake = partial(pool.submit, partial(self._turn, role, 0.0))
            if isinstance(source, PortlessSource) and source.wake_with(wake):
                self._wakers[source] = wake
            else:
                threading.Thread(target=self._run, args=(role,), daemon=True).start()

    def wake(self) -> None:
        for wake in self._wakers.values():
            wake()

    def look(self) -> None:
        """Wake what may have news that it cannot tell of by itself."""
        overdue = clock.monotonic_s() - self.turned_s > _LOOK_S
        for source, wake in self._wakers.items():
            if overdue or source.needs_looks or len(self._sources) > 1:
                wake()

    def join(self, deadline_s: float) -> None:
        """Wait for the sources to close, once told to stop and woken."""
        while self._open and time.monotonic() < deadline_s:
            time.sleep(0.005)

    def step(self) -> None:
        """In place of the threads: take what has arrived, without waiting."""
        for role in self._sources:
            self._serve(role, 0.0)

    def _run(self, role: str) -> None:
        while role in self._open:
            self._turn(role, _POLL_S)

    def _turn(self, role: str, timeout_s: float) -> None:
        if self._stop.is_set():
            return self._finish(role)
        failure, retry_s = self._failures.get(role, (None, -math.inf))
        try:
            if time.monotonic() >= retry_s:
                self._serve(role, timeout_s)
            else:
                self._stop.wait(timeout_s)
        except Exception as error:  # A fault in one source, perhaps another package's, stays with its pack.
            if type(error) is not failure:
                _log.exception("%s: the %s failed, and will be reopened.", self.pack.config.name, role)
            self._failures[role] = type(error), time.monotonic() + _RETRY_S
            self.pack.notes[role] = [f"The {role} failed: {type(error).__name__}."]
            self._close(self._sources[role])
        self._note_turn(role)

    def _finish(self, role: str) -> None:
        source = self._sources[role]
        try:
            if role in self._open:
                source.send({}, alarm_bits(self.pack.state()["alarms"]))  # All unknown, as nothing more will come.
        finally:
            self._close(source)
            self._open.discard(role)

    def _serve(self, role: str, timeout_s: float) -> None:
        pack = self.pack
        source = self._sources[role]
        readings = [*self._earlier, *source.read(timeout_s)]
        self._earlier = ()
        notes = [text for text in (source.problem, *source.warnings, *self._lacking) if text]
        if notes or pack.notes.get(role):
            pack.notes[role] = notes
        if getattr(source, "dropped", 0):
            pack.dropped = sum(getattr(one, "dropped", 0) for one in self._sources.values())
        for reading in readings:
            if not self._stop.is_set():
                self._takers[role](reading)
                self._note_turn(role)
        if type(source).send is not Source.send and (readings or clock.monotonic_s() - self._sent_s[role] >= 1):
            self._sent_s[role] = clock.monotonic_s()
            state = pack.state()
            source.send(state, alarm_bits(state["alarms"]))
        if readings and pack.behind:
            if timeout_s:
                self._stop.wait(_HEAD_START_S)
            pack.catch_up()

    def _note_turn(self, role: str) -> None:
        if self._takers[role] != self._hold:
            self.turned_s = clock.monotonic_s()

    def _close(self, source: Source) -> None:
        try:
            source.close()
        except Exception as error:
            _log.debug("Closing a source failed: %s", error)

    def _hold(self, reading: Reading) -> None:
        self._latest = reading
        self._tripped |= {name: value for name, value in reading.flags.items() if value == tripped_value(name)}
        if clock.monotonic_s() - self._joined_s > stale_after_s(self._sources["shunt"]):
            self.pack.take(reading._replace(current_a=None), None)  # The alarms cannot wait for a silent shunt.

    def _join(self, shunt: Reading) -> None:
        bms = self._latest
        if bms is None or clock.monotonic_s() - bms.time_s > stale_after_s(self._sources["source"]):
            bms = Reading(shunt.time_s, None, None)
        self._joined_s = clock.monotonic_s()
        tripped = self._tripped
        self._tripped = {}
        signals = {**(shunt.flags if bms.temperatures_c else shunt.signals), **bms.signals, **tripped}
        if bms.bms_soc is None and shunt.bms_soc is not None:
            signals[BMS_SOC] = shunt.bms_soc
        age_s = max(clock.monotonic_s() - bms.time_s, 0) + bms.ages_s.get(VOLTAGE, 0.0)
        self._pass(
            Reading(shunt.time_s, bms.voltage_v, shunt.current_a, signals, {**bms.ages_s, VOLTAGE: age_s, CURRENT: 0.0})
        )

    def _pass(self, reading: Reading) -> None:
        values = {"voltage": reading.voltage_v, "current": reading.current_a}
        lacking = [name for name, value in values.items() if value is None or not math.isfinite(value)]
        self._lacking = [f"Readings arrive, but with no {' or '.join(lacking)}."] if lacking else []
        ages_s = (0.0 if reading.clock == "device" else reading.ages_s.get(name, 0.0) for name in (VOLTAGE, CURRENT))
        self.pack.take(reading, None if lacking else max(ages_s))
