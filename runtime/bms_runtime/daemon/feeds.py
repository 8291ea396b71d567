"""The threads that read a pack's sources."""

import logging
import math
import threading
from pathlib import Path

from bms_bridge import InputError, Reading, Source, clock, new_source
from bms_bridge.sampler import BMS_SOC, CURRENT, VOLTAGE, tripped_value
from bms_runtime.alarms.names import alarm_bits
from bms_runtime.daemon.config import PackConfig
from bms_runtime.daemon.pack import Pack

_POLL_S = 0.25
_HEAD_START_S = 0.001  # For the outputs' threads, which a forecast would hold up.
_DEFAULT_STALE_S = 10.0
_log = logging.getLogger(__name__)


def new_sources(config: PackConfig, folder: Path, where: str) -> dict[str, Source]:
    tables = {role: table for role, table in (("source", config.source), ("shunt", config.shunt)) if table is not None}
    if config.shunt and any(table.get("type") == "file" or table.get("clock") == "device" for table in tables.values()):
        raise InputError(f"{where}.shunt: a shunt and its source must both be live, on the host's clock.")
    return {role: new_source(table, folder, f"{where}.{role}") for role, table in tables.items()}


def stale_after_s(source: Source) -> float:
    return getattr(source.settings, "stale_s", _DEFAULT_STALE_S)


class Feeds:
    """With a shunt, each of its readings is joined by the BMS's latest, so that the shunt's charge is conserved."""

    def __init__(self, pack: Pack, sources: dict[str, Source], stop: threading.Event) -> None:
        self._pack, self._sources, self._stop = pack, sources, stop
        self._latest: Reading | None = None
        self._tripped: dict[str, float] = {}  # The BMS's flags since the shunt's last reading.
        self._joined_s = clock.monotonic_s()
        self._lacking: list[str] = []
        self.turned_s = clock.monotonic_s()  # When the loop that runs the estimator last came round.
        self._takers = {"source": self._hold, "shunt": self._join} if "shunt" in sources else {"source": self._pass}
        self._sent_s = dict.fromkeys(sources, 0.0)
        self._threads: list[threading.Thread] = []

    def start(self) -> None:
        for role in self._sources:
            self._threads.append(threading.Thread(target=self._run, args=(role,), daemon=True))
            self._threads[-1].start()

    def join(self, wait_s: float) -> None:
        for thread in self._threads:
            thread.join(max(wait_s, 0))

    def step(self) -> None:
        """In place of the threads: take what has arrived, without waiting."""
        for role in self._sources:
            self._serve(role, 0.0)

    def _run(self, role: str) -> None:
        source, failure = self._sources[role], None
        while not self._stop.is_set():
            try:
                self._serve(role, _POLL_S)
            except Exception as error:  # A fault in one source, perhaps another package's, stays with its pack.
                if type(error) is not failure:
                    _log.exception("%s: the %s failed, and will be reopened.", self._pack.config.name, role)
                failure, self._pack.notes[role] = type(error), [f"The {role} failed: {type(error).__name__}."]
                self._close(source)
                self._stop.wait(1.0)
            self._turn(role)
        try:
            source.send({}, alarm_bits(self._pack.state()["alarms"]))  # All unknown, as nothing more will come.
        finally:
            self._close(source)

    def _serve(self, role: str, timeout_s: float) -> None:
        source = self._sources[role]
        readings = source.read(timeout_s)
        self._pack.notes[role] = [text for text in (source.problem, *source.warnings, *self._lacking) if text]
        for reading in readings:
            if not self._stop.is_set():
                self._takers[role](reading)
                self._turn(role)
        if readings or clock.monotonic_s() - self._sent_s[role] >= 1:
            state, self._sent_s[role] = self._pack.state(), clock.monotonic_s()
            source.send(state, alarm_bits(state["alarms"]))
        if readings and self._pack.behind:
            self._stop.wait(min(timeout_s, _HEAD_START_S))
            self._pack.catch_up()

    def _turn(self, role: str) -> None:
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
            self._pack.take(reading._replace(current_a=None), None)  # The alarms cannot wait for a silent shunt.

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
        self._pack.take(reading, None if lacking else max(ages_s))
