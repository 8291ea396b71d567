"""One connection and one thread for all the subscribers of a broker."""

import select
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.matcher import MQTTMatcher

from bms_bridge import clock
from bms_bridge.mqtt.broker import KEEPALIVE_S, new_client
from bms_bridge.mqtt.settings import BrokerSettings

_BLOCK_BYTES = 1 << 18
_GATHER_S = 0.08  # Waking once for many messages costs a fraction of waking for each.
_LOOK_MS = 250
_FIRST_WAIT_S = 0.5
_LONGEST_WAIT_S = 10.0
_UNSENT = 10_000
_MOST_ROUTES = 20_000
_LONGEST_ROUTE_CHARS = 200


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    arrived_s: float


Subscriber = Callable[[Message], None]


class _BlockClient(Client):
    """The library asks its socket for a byte or a few at a time, and after each waits its turn among the threads."""

    block = b""
    at = 0

    def _sock_recv(self, bufsize: int) -> bytes:
        if self.at >= len(self.block):
            self.block = b""
            self.at = 0
            self.block = super()._sock_recv(_BLOCK_BYTES)
        start = self.at
        self.at += bufsize
        return self.block[start : self.at]


class Connection:
    """It is open while it has a subscriber. Only its own thread uses the client, and calls the subscribers.

    The session is clean and of quality 0, so that the broker neither keeps old messages for us nor sends one twice.

    Attributes:
        problem: Why no message can come, or None.
        refused: The topics that the broker will not let us read.
    """

    def __init__(self, settings: BrokerSettings, password: str | None) -> None:
        self.problem: str | None = None
        self.refused: set[str] = set()
        self._settings = settings
        self._client = new_client(settings, _BlockClient, password, "")
        self._client.on_connect = self._connected
        self._client.on_subscribe = self._subscribed
        self._client.on_message = self._heard
        self._lock = threading.Lock()
        self._subscribers: dict[str, list[Subscriber]] = {}
        self._matcher = MQTTMatcher()
        self._routes: dict[str, tuple[Subscriber, ...]] = {}  # What the matcher has found, by topic.
        self._unasked: deque[str] = deque()
        self._asked: dict[int | None, str] = {}
        self._requests: deque[str] = deque(maxlen=_UNSENT)
        self._running = False
        self._accepted = False
        self._refusal: str | None = None

    def subscribe(self, topic: str, subscriber: Subscriber) -> None:
        with self._lock:
            self._subscribers[topic] = self._matcher[topic] = [*self._subscribers.get(topic, ()), subscriber]
            self._routes = {}
            self._unasked.append(topic)
            if not self._running:
                self._running = True
                threading.Thread(target=self._run, name="mqtt source", daemon=True).start()

    def unsubscribe(self, topic: str, subscriber: Subscriber) -> None:
        with self._lock:
            others = [one for one in self._subscribers.pop(topic, ()) if one != subscriber]
            self._matcher[topic] = others
            self._routes = {}
            if others:
                self._subscribers[topic] = others

    def request(self, topic: str) -> None:
        """Publish an empty message, once connected."""
        self._requests.append(topic)

    def _run(self) -> None:
        wait_s = _FIRST_WAIT_S
        while self._is_wanted():
            self._accepted = False
            self._refusal = None
            try:
                self._client.block = b""
                self._client.connect(self._settings.host, self._settings.port_number, KEEPALIVE_S)
                self._serve()
                news = self._refusal or ("was lost" if self._accepted else "does not answer")
            except Exception:  # Whatever it is, this thread must live to try again.
                news = "was lost" if self._accepted else self._settings.unreachable
            with suppress(Exception):
                self._client.disconnect()
            if self._subscribers:
                place = f"{self._settings.host}:{self._settings.port_number}"
                self.problem = f"The MQTT broker at {place} {news}. Check it and the source; it is tried again."
                wait_s = _FIRST_WAIT_S if self._accepted else min(2 * wait_s, _LONGEST_WAIT_S)
                time.sleep(wait_s)

    def _is_wanted(self) -> bool:
        with self._lock:
            self._running = bool(self._subscribers)
            return self._running

    def _serve(self) -> None:
        client = self._client
        while self._subscribers and (socket := client.socket()):
            waiting = select.poll()
            waiting.register(socket, select.POLLIN | select.POLLOUT * client.want_write())
            if getattr(socket, "pending", int)() or waiting.poll(_LOOK_MS):
                started_s = time.monotonic()
                client.loop_read()
                while client.at < len(client.block) and client.socket():
                    client.loop_read()
                if len(client.block) < _BLOCK_BYTES / 32:  # A larger one says that more is waiting.
                    time.sleep(max(started_s + _GATHER_S - time.monotonic(), 0))
            self._ask()
            if client.want_write():
                client.loop_write()
            client.loop_misc()

    def _ask(self) -> None:
        while self._accepted and self._unasked:
            topic = self._unasked.popleft()
            self._asked[self._client.subscribe(topic)[1]] = topic
        while self._accepted and self._requests:
            self._client.publish(self._requests.popleft())

    def _connected(self, _client: Client, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            self._refusal = f"refused us: {reason}"
            return
        with self._lock:
            self._unasked = deque(self._subscribers)
        self._asked.clear()
        self.refused = set()
        self._accepted = True
        self.problem = None

    def _subscribed(self, _client: Client, _data: Any, number: int, reasons: Any, _properties: Any) -> None:
        topic = self._asked.pop(number)
        if reasons[0].is_failure:
            self.refused.add(topic)

    def _heard(self, _client: Client, _data: Any, heard: MQTTMessage) -> None:
        message = Message(heard.topic, bytes(heard.payload), heard.retain, clock.monotonic_s())
        if (subscribers := self._routes.get(message.topic)) is None:
            with self._lock:
                subscribers = tuple({one for found in self._matcher.iter_match(message.topic) for one in found})
                if len(self._routes) < _MOST_ROUTES and len(message.topic) < _LONGEST_ROUTE_CHARS:
                    self._routes[message.topic] = subscribers
        for subscriber in subscribers:
            subscriber(message)


_connections: WeakValueDictionary[tuple[object, ...], Connection] = WeakValueDictionary()
_connections_lock = threading.Lock()


def connection_for(settings: BrokerSettings) -> Connection:
    """The one that all sources with these settings share. It raises `InputError` for bad ones, and opens nothing."""
    key = tuple(getattr(settings, name) for name in BrokerSettings.__struct_fields__)
    with _connections_lock:
        if (connection := _connections.get(key)) is None:
            connection = _connections[key] = Connection(settings, settings.checked_password(""))
        return connection
