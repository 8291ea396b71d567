"""Making packs from a template, as they appear on its MQTT topic."""

import logging
from collections.abc import Callable
from functools import partial

from bms_bridge import InputError, Reading, Source
from bms_bridge.sources.mqtt import MqttSource
from bms_bridge.sources.mqtt_watch import Watch
from bms_runtime.daemon.config import MAX_NAME_CHARS, PackConfig
from bms_runtime.daemon.members import member_file, stored_keys
from bms_runtime.daemon.packs import Packs

_MOST_TOLD = 5
_MOST_COUNTED = 100_000
_log = logging.getLogger(__name__)


class Template:
    """A pack is made at its first live voltage and current, so that neither junk nor a retained message makes one.

    Attributes:
        config: What new packs are made from. A reload may replace it.
        keys: Of the packs that it has made.
    """

    def __init__(self, config: PackConfig, source: Source, where: str, packs: Packs) -> None:
        self.config = config
        self.keys: list[str] = []
        self.wake: Callable[[], None] = partial(packs.pool.submit, self.look)
        self._where = where
        self._packs = packs
        self._watch = Watch(source.settings, self.wake)
        self._beyond_limit: set[str] = set()
        self._refusals: list[str] = []
        self._told: list[str] = []

    def restore(self) -> None:
        """Bring back the packs of earlier runs, so that one that is now silent is missed."""
        for key in filter(self._watch.is_ours, stored_keys(self._packs.folder, self.config)):
            self._add(key, MqttSource(self._watch.settings, key), [])
        self._tell([])

    def start(self) -> None:
        self._watch.start()

    def close(self) -> None:
        self._watch.close()

    def look(self) -> None:
        doubts = []
        for key, source in self._watch.candidates().items():
            readings = source.read(0.0)
            if any(one.voltage_v is not None and one.current_a is not None for one in readings):
                self._add(key, source, readings)
            elif warnings := source.warnings:
                doubts.append(f"{self._name(key)} is no pack yet. {warnings[0]}")
        self._tell(doubts[:_MOST_TOLD])

    def _add(self, key: str, source: MqttSource, readings: list[Reading]) -> None:
        config = self.config.member(key)
        if len(self.keys) >= self._watch.settings.max_packs:
            if len(self._beyond_limit) < _MOST_COUNTED:
                self._beyond_limit.add(key)
            return self._watch.ignore(key)
        if (other := self._packs.roster.get(config.id)) and not other.config.is_template:
            return self._watch.ignore(key)  # It has an entry of its own.
        try:
            if len(config.name) > MAX_NAME_CHARS:
                raise InputError(f"Its name has over {MAX_NAME_CHARS} characters.")
            self._packs.add(config, {"source": source}, self._where, member_file(key), readings)
        except Exception as error:  # Such as another pack's state in its folder.
            self._refusals = [*self._refusals, f"{self._name(key)} is left out: {error}"][:_MOST_TOLD]
            return self._watch.ignore(key)
        self.keys.append(key)
        self._watch.admit(key, source)

    def _tell(self, doubts: list[str]) -> None:
        problems = [*filter(None, [self._watch.problem]), *self._refusals]
        limit = f"{self._where}.source.max_packs is reached, so further packs are left out"
        told = problems + [f"{limit}. Raise it, or add a shard."] * bool(self._beyond_limit)
        for text in told:
            if text not in self._told:
                _log.warning("%s", text)
        self._told = told
        if self._beyond_limit:
            problems.append(f"{limit}: {len(self._beyond_limit):,} so far. Raise it, or add a shard.")
        self._packs.roster.problems[self._where] = problems
        self._packs.roster.notes[self._where] = doubts

    def _name(self, key: str) -> str:
        return repr(self.config.member(key).name[:MAX_NAME_CHARS])
