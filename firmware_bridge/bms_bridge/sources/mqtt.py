"""A pack whose measurements come through an MQTT broker."""

import math
import time
from collections import deque

from bms_bridge import clock
from bms_bridge.errors import InputError
from bms_bridge.mqtt.connection import Message, connection_for
from bms_bridge.mqtt.decoder import Decoder
from bms_bridge.mqtt.names import wanted_by
from bms_bridge.mqtt.payload import named_values
from bms_bridge.mqtt.readings import Readings
from bms_bridge.mqtt.settings import PACK, MqttSettings
from bms_bridge.mqtt.victron import keepalive_topic, with_victron_defaults
from bms_bridge.sampler import Reading
from bms_bridge.sources.base import PortlessSource

MAX_MESSAGE_BYTES = 1 << 16
MAX_WAITING_BYTES = 1 << 21
_OVERHEAD_BYTES = 200
_TURN_MESSAGES = 256
_KEEPALIVE_EVERY_S = 30.0
_LOOK_S = 0.02
_WARNED_S = 60.0


class MqttSource(PortlessSource):
    """It publishes nothing but the read request that a Victron GX device needs.

    With `key`, it is that pack of a template, whose `Watch` hands it its messages.
    """

    settings_type = MqttSettings
    address_key = "host"

    def __init__(self, settings: MqttSettings, key: str | None = None) -> None:
        super().__init__(settings)
        settings = with_victron_defaults(settings)
        self._key = key
        self._connection = connection_for(settings)
        self._decoder = Decoder(wanted_by(settings), settings.sign == "discharge-positive")
        self._readings = Readings(settings.stale_s, settings.hold_s)
        self._keepalive = keepalive_topic(settings)
        self._asked_s = -math.inf
        self._inbox: deque[Message] = deque()
        self._put_bytes = 0  # Each of these two has one thread that writes to it.
        self._taken_bytes = 0
        self._dropped_s = -math.inf
        self._retained = False
        self._live = False

    @property
    def needs_looks(self) -> bool:
        return self._readings.is_waiting

    def connect(self) -> None:
        if self._key is None:
            if self.settings.is_template:
                raise InputError(f"A topic with {PACK} is for the daemon. Put one pack's name in its place.")
            for topic in self.settings.topics:
                self._connection.subscribe(topic, self.put)

    def disconnect(self) -> None:
        for topic in self.settings.topics if self._key is None else ():
            self._connection.unsubscribe(topic, self.put)

    def put(self, message: Message, topic: str | None = None) -> None:
        """On the connection's thread. `topic` stands for the message's own in its values' names."""
        if message.retained:
            self._retained = True
        elif len(message.payload) > MAX_MESSAGE_BYTES or self._put_bytes - self._taken_bytes > MAX_WAITING_BYTES:
            self.dropped += 1
            self._dropped_s = message.arrived_s
        else:
            self._live = True
            message = Message(topic, *message[1:]) if topic else message
            self._put_bytes += _size(message)
            self._inbox.append(message)
        if self._wake:
            self._wake()

    def poll(self, timeout_s: float) -> list[Reading]:
        deadline_s = clock.monotonic_s() + timeout_s
        while True:
            now_s = clock.monotonic_s()
            self.problem = self._connection.problem
            if self._keepalive and now_s - self._asked_s >= _KEEPALIVE_EVERY_S:
                self._connection.request(self._keepalive.replace(PACK, self._key or ""))
                self._asked_s = now_s
            if (readings := self._take(now_s)) or now_s >= deadline_s:
                return readings
            time.sleep(_LOOK_S)

    def _take(self, now_s: float) -> list[Reading]:
        messages = [self._inbox.popleft() for _ in range(min(len(self._inbox), _TURN_MESSAGES))]
        self._taken_bytes += sum(map(_size, messages))
        contents = [named_values(message.topic, message.payload) for message in messages]
        for named in contents:
            self._decoder.learn(named)
        unix_less_monotonic_s = clock.unix_s() - now_s
        for (topic, _, _, arrived_s), named in zip(messages, contents, strict=True):
            values, stamp = self._decoder.decode(named)
            if values:
                stamp = stamp if self.settings.clock == "device" else None
                self._readings.add(topic, values, stamp, arrived_s, arrived_s + unix_less_monotonic_s)
        if not self._inbox:
            return self._readings.take(now_s, now_s)
        if self._wake:
            self._wake()
        return self._readings.take(now_s, self._inbox[0].arrived_s)

    @property
    def warnings(self) -> list[str]:
        now_s = clock.monotonic_s()
        found = self._decoder.warnings + self._readings.warnings(now_s)
        if self._retained and not self._live:
            found.append("Only retained messages have come, which may be of any age. Check that the device is on.")
        if now_s - self._dropped_s < _WARNED_S:
            found.append("Messages are dropped, as they are over 64 KiB or come faster than they are used.")
        if self._connection.refused and not self._connection.refused.isdisjoint(self.settings.topics):
            found.append("The broker does not let us read the topic. Check the user's rights there.")
        return found


def _size(message: Message) -> int:
    return len(message.topic) + len(message.payload) + _OVERHEAD_BYTES
