"""A wire with one device on it or several, and one request under way at a time."""

import math
import threading
from contextlib import suppress
from weakref import WeakValueDictionary

from bms_bridge import clock
from bms_bridge.errors import InputError
from bms_bridge.sampler import Values
from bms_bridge.sources.ports import Port, is_readable
from bms_bridge.sources.station import Station

_STRAY_BYTES = 4096
_REST_TIMEOUTS = 3  # So silent devices, however many, take at most a quarter of the line's time.
_GIVEN_UP_MISSES = 3
_LOOK_S = 0.25
_OPENING_S = 0.05


class Line:
    """Whichever source is waiting asks and listens for all, so none waits on another.

    Where the sources do not wait, but are woken, one thread of the line's does that.

    Attributes:
        stray: The latest bytes that no device's decoder has understood.
        stray_bytes: How many of those have come since the last good frame.
        stray_s: When the first of them came.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition(threading.Lock())
        self._stations: list[Station] = []
        self._port: Port | None = None
        self._opening = threading.Lock()
        self._unopened: str | None = None  # Why the last attempt failed.
        self._has_thread = False
        self._driven = False
        self._awaited: Station | None = None
        self._free_s = -math.inf  # When the next request may go out.
        self._retry_s = -math.inf  # When it may go to a device that has missed its last.
        self.stray = b""
        self.stray_bytes = 0
        self.stray_s = 0.0

    @property
    def is_shared(self) -> bool:
        return len(self._stations) > 1

    def join(self, station: Station) -> None:
        # A gateway that is away takes seconds to fail, and sources that share threads must not all wait for that.
        if not self._opening.acquire(timeout=_OPENING_S if station.wake else -1):
            raise InputError(self._unopened or f"{station.place} is being opened.")
        try:
            self._join(station)
        finally:
            self._opening.release()

    def _join(self, station: Station) -> None:
        with self._changed:
            if reason := next(filter(None, map(station.clash, self._stations)), None):
                raise InputError(f"{station.place} is given to two sources, and {reason}.")
            try:
                self._port = self._port or station.place.open()
            except InputError as error:
                self._unopened = str(error)
                raise
            self._stations.append(station)
            if station.wake and not self._has_thread:
                self._has_thread = True
                threading.Thread(target=self._run, name=f"line {station.place}", daemon=True).start()

    def _run(self) -> None:
        with self._changed:
            while stations := [one for one in self._stations if one.wake]:
                if self._driven:
                    self._changed.wait(_LOOK_S)
                else:
                    with suppress(Exception):  # Each station keeps the error, and `serve` raises it.
                        self._drive(clock.monotonic_s() + _LOOK_S)
                for station in stations:
                    if station.wake and (station.inbox or station.failure):
                        station.wake()
            self._has_thread = False

    def leave(self, station: Station) -> None:
        with self._changed:
            if station in self._stations:
                self._stations.remove(station)
            if not self._stations:
                self._close()

    def write(self, data: bytes) -> None:
        with self._changed:
            if self._port:
                self._port.write(data)

    def serve(self, station: Station, deadline_s: float) -> list[tuple[float, Values | None]]:
        """Empty the station's inbox, as soon as it has something, and at the latest at the deadline."""
        with self._changed:
            while not station.inbox:
                if station.failure:
                    raise station.failure
                if self._driven or station.wake:
                    self._changed.wait(max(deadline_s - clock.monotonic_s(), 0))
                else:
                    self._drive(deadline_s)
                if clock.monotonic_s() >= deadline_s:
                    break
            taken = list(station.inbox)
            station.inbox.clear()
            return taken

    def _drive(self, deadline_s: float) -> None:
        self._driven = True
        try:
            if self._awaited and clock.monotonic_s() >= self._free_s:
                self._listen(-math.inf)  # The reply may have come while every source was busy.
            self._listen(min(self._ask(clock.monotonic_s()), deadline_s))
        except Exception as error:
            for station in self._stations:
                station.failure = error
            self._stations.clear()
            self._close()
            raise
        finally:
            self._driven = False
            self._changed.notify_all()

    def _close(self) -> None:
        port = self._port
        self._port = self._awaited = None
        self._free_s = self._retry_s = -math.inf
        if port:
            with suppress(OSError):
                port.close()

    def _listen(self, until_s: float) -> None:
        port = self._port
        assert port
        self._changed.release()
        try:
            ready = is_readable(port, max(until_s - clock.monotonic_s(), 0))
        finally:
            self._changed.acquire()
        if ready and port is self._port:
            self._hear(port.read(), clock.monotonic_s())

    def _hear(self, data: bytes, now_s: float) -> None:
        self.stray_s = self.stray_s if self.stray_bytes else now_s
        self.stray = (self.stray + data)[-_STRAY_BYTES:]
        self.stray_bytes += len(data)
        for station in self._stations:
            if not (frames := station.decoder.feed(data)):
                continue
            station.inbox.extend((now_s, values) for values in frames)
            station.misses = 0
            station.has_answered |= any(frames)
            self.stray = b""
            self.stray_bytes = 0
            if self._awaited in (station, None):
                self._end_turn(now_s)
                self._free_s = now_s + station.decoder.quiet_s

    def _end_turn(self, now_s: float) -> None:
        if self._awaited and not self._awaited.round:
            self._awaited.inbox.append((now_s, None))
        self._awaited = None

    def _ask(self, now_s: float) -> float:
        """Send the next request if it is due, and return when to look again."""
        if now_s < self._free_s:
            return self._free_s
        if missed := self._awaited:
            missed.misses += 1
            missed.decoder.unanswered()
            self._end_turn(now_s)
            if any(other.polls and not other.misses for other in self._stations):
                self._retry_s = now_s + _REST_TIMEOUTS * missed.decoder.reply_timeout_s
            return now_s
        station, due_s = self._next_up(now_s)
        if not station or now_s < due_s:
            return due_s
        assert self._port
        request = station.next_request(now_s)
        self._port.write(request)
        for listener in self._stations:
            listener.decoder.sent(request)
        self._awaited = station
        self._free_s = now_s + station.decoder.reply_timeout_s
        return self._free_s

    def _next_up(self, now_s: float) -> tuple[Station | None, float]:
        """The device that has waited longest. Those that do not answer share one place in the queue."""
        queue = [(one, one.due_s) for one in self._stations if one.polls and not one.misses]
        if silent := [one for one in self._stations if one.polls and one.misses]:
            # One that has only lost a reply goes before those that are long gone.
            first = min(silent, key=lambda one: (max(one.due_s, now_s), min(one.misses, _GIVEN_UP_MISSES), one.asked_s))
            queue.append((first, max(first.due_s, self._retry_s)))
        return min(queue, key=lambda entry: entry[1], default=(None, math.inf))


_lines: WeakValueDictionary[str, Line] = WeakValueDictionary()
_lines_lock = threading.Lock()


def line_for(station: Station) -> Line:
    """A device with an address joins the others on its port. Any other needs the port to itself."""
    if station.decoder.address is None:
        return Line()
    with _lines_lock:
        return _lines.setdefault(station.place.key, Line())
