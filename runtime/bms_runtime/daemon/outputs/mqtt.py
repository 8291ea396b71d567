"""States to an MQTT broker."""

import logging
import threading
import time
from contextlib import suppress
from typing import Any

import msgspec
from paho.mqtt.client import Client, MQTTMessageInfo

from bms_bridge.mqtt.broker import KEEPALIVE_S, new_client
from bms_runtime.daemon.config import MqttConfig
from bms_runtime.daemon.outputs.discovery import discovery_messages
from bms_runtime.daemon.outputs.pacing import Pacer
from bms_runtime.daemon.pack import Pack
from bms_runtime.daemon.roster import Roster
from bms_runtime.daemon.state import State
from bms_runtime.util.names import safe_id

_FIRST_ANSWER_S = 5.0
_CONNECTED = "is connected"
_SILENT = "does not answer"
_REFUSED = "refused us"
_UNSENT = 50  # The library would queue without end for a broker that has stopped reading.
_log = logging.getLogger(__name__)


class Mqtt:
    """States are neither retained nor queued, as an old one would pass for live."""

    def __init__(self, config: MqttConfig, roster: Roster) -> None:
        self._config = config
        self._roster = roster
        self._pacer = Pacer(config.every_s)
        self._root = f"{config.prefix}/{safe_id(config.device)}"
        self._status_topic = f"{self._root}/status"
        self._port = config.port_number
        self._sending: dict[str, list[MQTTMessageInfo]] = {}
        self._news = ""
        self._closing = False
        self._status_lock = threading.Lock()
        self._client = client = new_client(config, Client, config.password, "mqtt.")
        client.will_set(self._status_topic, "offline", qos=1, retain=True)
        client.reconnect_delay_set(1, 10)
        client.on_connect = self._connected
        client.on_message = self._heard
        client.on_connect_fail = lambda *_: self._tell(config.unreachable)
        client.on_disconnect = self._lost

    def start(self) -> None:
        self._started_s = time.monotonic()
        self._roster.on_added.append(self._announce_pack)
        self._client.connect_async(self._config.host, self._port, KEEPALIVE_S)
        self._client.loop_start()

    @property
    def problem(self) -> str | None:
        news = self._news or (_SILENT if time.monotonic() - self._started_s > _FIRST_ANSWER_S else None)
        if news in (None, _CONNECTED):
            return None
        return f"The MQTT broker at {self._config.host}:{self._port} {news}. Check it and [mqtt]; it is tried again."

    def publish(self, state: State) -> None:
        unsent = [info for info in self._sending.get(state["id"], []) if not info.rc and not info.is_published()]
        if self._client.is_connected() and len(unsent) < _UNSENT and self._pacer.due(state):
            unsent.append(self._client.publish(f"{self._root}/{state['id']}/state", msgspec.json.encode(state)))
        self._sending[state["id"]] = unsent

    def close(self) -> None:
        closer = threading.Thread(target=self._say_goodbye, daemon=True)  # The library may be stuck connecting.
        closer.start()
        closer.join(2.0)

    def _say_goodbye(self) -> None:
        with self._status_lock:
            self._closing = True
        with suppress(RuntimeError, ValueError):
            self._client.publish(self._status_topic, "offline", qos=1, retain=True).wait_for_publish(1.0)
        self._client.disconnect()
        self._client.loop_stop()

    def _connected(self, client: Client, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            return self._tell(f"{_REFUSED}: {reason}")
        self._tell(_CONNECTED)
        self._sending = {}
        client.subscribe(self._status_topic)
        self._say_online()
        if self._config.discovery:
            client.subscribe(f"{self._config.discovery_prefix}/status")
            self._announce()

    def _say_online(self) -> None:
        with self._status_lock:  # So that it cannot follow the goodbye.
            if not self._closing:
                self._client.publish(self._status_topic, "online", qos=1, retain=True)

    def _lost(self, *_: Any) -> None:
        if not self._news.startswith(_REFUSED):  # A refusal ends in this too, and says more.
            self._tell("was lost" if self._news == _CONNECTED else _SILENT)

    def _heard(self, _client: Client, _data: Any, message: Any) -> None:
        if message.topic == self._status_topic:
            if message.payload == b"offline":  # The will of a run before this one, as after a power cut.
                self._say_online()
        elif message.payload == b"online":  # Home Assistant has restarted.
            self._announce()

    def _announce(self) -> None:
        for pack in self._roster:
            self._announce_pack(pack)

    def _announce_pack(self, pack: Pack) -> None:
        if self._config.discovery and self._news == _CONNECTED:
            state_topic = f"{self._root}/{pack.id}/state"
            for topic, entity in discovery_messages(self._config, pack.config, state_topic, self._status_topic):
                self._client.publish(topic, msgspec.json.encode(entity), retain=True)

    def _tell(self, news: str) -> None:
        if news != self._news and not self._closing:
            level = logging.INFO if news == _CONNECTED else logging.WARNING
            _log.log(level, "The MQTT broker at %s:%d %s.", self._config.host, self._port, news)
        self._news = news
