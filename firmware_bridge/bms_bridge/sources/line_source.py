"""A source that reads one device on a line."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import combinations
from termios import error as terminal_error
from typing import Any, ClassVar

from bms_bridge import clock
from bms_bridge.errors import InputError
from bms_bridge.sampler import CURRENT, Reading, Sampler, Values
from bms_bridge.serial.framing import DEVICE_TIME, Decoder
from bms_bridge.sources.base import PortlessSource, Source
from bms_bridge.sources.line import Line, line_for
from bms_bridge.sources.ports import Place, SerialPlace
from bms_bridge.sources.station import Station

_UNDECODED_BYTES = 1000
_SHORTEST_FRAME_BYTES = 13
_SETTLED_S = 0.5  # Younger bytes may be the start of a good frame.
_RECOGNISE_EVERY_S = 2.0
_SURE_MISSES = 3


class LineSource(PortlessSource):
    """Opens the one port that it is given, and writes only read requests.

    A subclass gives `place`, and `decoder_type` or `new_decoder`. `kin` names the maker's other protocols.
    `share_ports` sets `shares_port`.
    """

    link_errors = (*Source.link_errors, terminal_error)
    decoder_type: ClassVar[type[Decoder]]
    kin: ClassVar[str] = ""

    def __init__(self, settings: Any) -> None:
        super().__init__(settings)
        self.flipped = settings.sign == "discharge-positive"
        self._line: Line | None = None
        self._on_device_clock = getattr(settings, "clock", "host") == "device"
        self._recognised: tuple[str, list[int]] | None = None
        self._recognised_s = -math.inf
        self.shares_port = False
        self.station = self._new_station()

    def wake_with(self, wake: Callable[[], None]) -> bool:
        return self.shares_port and super().wake_with(wake)

    def place(self, decoder: Decoder) -> Place:
        raise NotImplementedError

    def new_decoder(self) -> Decoder:
        return self.decoder_type()

    def _new_station(self) -> Station:
        decoder = self.new_decoder()
        decoder.reply_timeout_s = getattr(self.settings, "reply_timeout_s", None) or decoder.reply_timeout_s
        listen_only = getattr(self.settings, "listen_only", False)
        return Station(self.place(decoder), decoder, self.settings.period_s, listen_only)

    def connect(self) -> None:
        self.station = self._new_station()
        self.station.wake = self._wake
        line = line_for(self.station)
        line.join(self.station)
        self._line = line
        # A polled device answers once a period already, however long its replies take.
        self._sampler = Sampler(0.0 if self.station.polls else self.settings.period_s, self.settings.stale_s)
        self._device_s: float | None = None

    def disconnect(self) -> None:
        line = self._line
        self._line = None
        if line:
            line.leave(self.station)

    def poll(self, timeout_s: float) -> list[Reading]:
        assert self._line
        deadline_s = clock.monotonic_s() + timeout_s
        while True:
            found = []
            for time_s, values in self._line.serve(self.station, deadline_s):
                found.append(self._sampler.idle(time_s) if values is None else self._sample(time_s, values))
            now_s = self._device_s if self._on_device_clock else clock.monotonic_s()
            if not self.station.polls and now_s is not None:
                found.append(self._sampler.idle(now_s))
            readings = [one._replace(clock="device") if self._on_device_clock else one for one in found if one]
            if readings or clock.monotonic_s() >= deadline_s:
                return readings

    def _sample(self, now_s: float, values: Values) -> Reading | None:
        if self.flipped and (current_a := values.get(CURRENT)):
            values[CURRENT] = -current_a
        self._device_s = values.pop(DEVICE_TIME, None)
        if not self._on_device_clock:
            return self._sampler.add(now_s, values)
        if self._device_s is None:
            self.station.decoder.warnings["clock"] = (
                "With clock = 'device', each line needs a time. Add one, such as time_ms."
            )
            return None
        return self._sampler.add(self._device_s, values)

    @property
    def warnings(self) -> list[str]:
        found = list(self.station.decoder.warnings.values())
        if not (line := self._line):
            return found
        if other := self._other_protocol(line):
            return [other, *found]
        if found or not (doubt := self._doubt(line)):
            return found
        return [doubt]

    def _other_protocol(self, line: Line) -> str | None:
        now_s = clock.monotonic_s()
        # A listener that hears other packs of its kind may only be waiting for its own pack's turn.
        wait_s = self.settings.stale_s if self.station.decoder.heard and not self.station.polls else _SETTLED_S
        if self.station.has_answered or line.stray_bytes < _SHORTEST_FRAME_BYTES or now_s - line.stray_s < wait_s:
            return None
        if now_s - self._recognised_s >= _RECOGNISE_EVERY_S:
            from bms_bridge.serial.recognise import recognise  # It loads every decoder, which few runs need.

            self._recognised = recognise(line.stray) or self._recognised
            self._recognised_s = now_s
        if not self._recognised:
            return None
        name, addresses = self._recognised
        where = f", from address {', '.join(map(str, addresses))}" if addresses else ""
        return f"The bytes that arrive are understood by the source '{name}'{where}. Check the type and the address."

    def _doubt(self, line: Line) -> str | None:
        station = self.station
        overhears = station.decoder.heard - {station.decoder.address} and station.decoder.address is not None
        if line.stray_bytes > _UNDECODED_BYTES and not overhears:
            return "Bytes arrive, but no frame decodes. Check the type of source and the baud rate."
        if station.misses < _SURE_MISSES or station.misses < len(station.decoder.requests()):
            return None
        if station.has_answered:
            return "This pack has stopped answering on its shared line. Check its cable." if line.is_shared else None
        checks = "the wiring" + ", the address" * (station.decoder.address is not None) + " and the baud rate"
        return f"No request is answered. Check {checks}." + f" Other models need {self.kin}." * bool(self.kin)


def share_ports(sources: Iterable[Source]) -> None:
    """Find the sources that are on one port, and refuse those that cannot be, before any is opened."""
    by_port: dict[str, list[Source]] = defaultdict(list)
    for source in sources:
        if isinstance(source, LineSource):
            by_port[source.station.place.key].append(source)
        elif hasattr(source.settings, "baud") and hasattr(source.settings, "port"):  # Another package's.
            by_port[SerialPlace(source.settings.port, 0).key].append(source)
    for first, second in (pair for sharing in by_port.values() for pair in combinations(sharing, 2)):
        if not (isinstance(first, LineSource) and isinstance(second, LineSource)):
            raise InputError(f"port: {first.settings.port} is given to two sources, and only one can read it.")
        if reason := first.station.clash(second.station):
            raise InputError(f"port: {first.station.place} is given to two sources, and {reason}.")
        first.shares_port = second.shares_port = True
