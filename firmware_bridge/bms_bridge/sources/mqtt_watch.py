"""Watching a template's topics, and handing each message to the source of the pack that it names."""

import re
import threading
from collections.abc import Callable
from hashlib import blake2b

from bms_bridge.mqtt.connection import Message, connection_for
from bms_bridge.mqtt.settings import PACK, MqttSettings
from bms_bridge.sources.mqtt import MqttSource

_MOST_REMEMBERED = 100_000
_LEAST_CANDIDATES = 100


def shard_of(key: str, shards: int) -> int:
    """From 1. Each shard draws a lot for the pack, so that a new shard takes packs from the others and no more move."""
    return max(range(1, shards + 1), key=lambda shard: blake2b(f"{shard} {key}".encode(), digest_size=8).digest())


class Watch:
    """A key is what stands for {pack} in a topic. A new one gets a source, which is a candidate until `admit`.

    Args:
        settings: Those of the template's source.
        wake: Called when a candidate has messages.
    """

    def __init__(self, settings: MqttSettings, wake: Callable[[], None]) -> None:
        self.settings = settings
        self._wake = wake
        self._connection = connection_for(settings)
        self._filters = [re.sub(rf"[^/]*{re.escape(PACK)}[^/]*", "+", topic) for topic in settings.topics]
        self._patterns = [_pattern(topic) for topic in settings.topics]
        self._members: dict[str, MqttSource] = {}
        self._candidates: dict[str, MqttSource] = {}
        self._ignored: set[str] = set()
        self._lock = threading.Lock()

    @property
    def problem(self) -> str | None:
        if not self._connection.refused.isdisjoint(self._filters):
            return f"The broker does not let us read {self._filters[0]}. Check the user's rights there."
        return self._connection.problem

    def start(self) -> None:
        for topic in self._filters:
            self._connection.subscribe(topic, self._heard)

    def close(self) -> None:
        for topic in self._filters:
            self._connection.unsubscribe(topic, self._heard)

    def is_ours(self, key: str) -> bool:
        return shard_of(key, self.settings.shards) == self.settings.shard

    def candidates(self) -> dict[str, MqttSource]:
        with self._lock:
            return dict(self._candidates)

    def admit(self, key: str, source: MqttSource) -> None:
        with self._lock:
            self._candidates.pop(key, None)
            self._members[key] = source

    def ignore(self, key: str) -> None:
        with self._lock:
            self._candidates.pop(key, None)
            if len(self._ignored) >= _MOST_REMEMBERED:
                self._ignored.clear()
            self._ignored.add(key)

    def _heard(self, message: Message) -> None:
        topic = message.topic
        for pattern in self._patterns:
            if found := pattern.fullmatch(topic):
                if source := self._members.get(found[1]) or self._candidate(found[1]):
                    # Without the key, which could pass for a part of a quantity's name.
                    source.put(message, f"{topic[: found.start(1)]}x{topic[found.end(1) :]}")
                return

    def _candidate(self, key: str) -> MqttSource | None:
        if key in self._ignored:
            return None
        if not self.is_ours(key):
            self.ignore(key)
            return None
        with self._lock:
            if key in self._members:
                return self._members[key]
            if (source := self._candidates.pop(key, None)) is None:
                source = MqttSource(self.settings, key)
                source.wake_with(self._wake)
            if len(self._candidates) >= max(self.settings.max_packs, _LEAST_CANDIDATES):
                del self._candidates[next(iter(self._candidates))]  # The one that has been silent the longest.
            self._candidates[key] = source
            return source


def _pattern(topic: str) -> re.Pattern[str]:
    text = re.escape(topic).replace(re.escape(PACK), "([^/]+)")
    return re.compile(text.replace(r"\+", "[^/]*").replace(r"/\#", "(?:/.*)?"), re.DOTALL)
