"""A pack on any interface that python-can has."""

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any

import can
import msgspec

from bms_bridge import clock
from bms_bridge.can.decoders import new_decoder
from bms_bridge.can.estimates import FRAME_COUNT, estimate_frames
from bms_bridge.can.frame import BUS_ADVICE, Frame
from bms_bridge.can.interfaces import set_up_command, socketcan_interfaces
from bms_bridge.can.recordings import from_message
from bms_bridge.can.signal_map import SignalMap
from bms_bridge.errors import InputError
from bms_bridge.sampler import Reading, Sampler
from bms_bridge.settings import Positive, Text, check_pace
from bms_bridge.sources.base import Source

_BURST_FRAMES = 256
_FOREIGN_FRAMES = 2000
_FEW_ERRORS = 10  # A sound bus has one now and then.
_ERRORS_LAST_S = 60.0
_BUS_OFF = 0x40  # Bits of a SocketCAN error frame's identifier.
_RESTARTED = 0x100
_SEND_TIMEOUT_S = 0.002
_SEND_PAUSE_S = 5.0
_REQUEST_GAP_S = 0.1  # A BMS that is asked for much at once answers only some of it.


class CanSettings(SignalMap, kw_only=True):
    channel: Text | int
    interface: Text = "socketcan"
    bitrate: Annotated[int, msgspec.Meta(gt=0)] | None = None
    bus_options: dict[str, Any] | None = None
    period_s: Positive = 1.0
    stale_s: Positive = 10.0
    listen_only: bool = False
    send_estimates: bool = False
    estimates_id: Annotated[int, msgspec.Meta(ge=0, le=(1 << 29) - FRAME_COUNT)] = 0x6E0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_pace(self.period_s, self.stale_s)
        if self.listen_only and self.send_estimates:
            raise ValueError("listen_only sends nothing, so no estimates either; leave one of the two out")
        if self.protocol == "daly" and self.address is None and not self.listen_only:
            self.address = 1  # The board that is asked, and not another that answers another host first.


class CanSource(Source):
    """Sends only the requests of its protocol or its map, and estimates if `send_estimates` is set."""

    settings_type = CanSettings
    address_key = "channel"
    link_errors = (Exception,)  # Each vendor's driver has errors of its own.

    def __init__(self, settings: CanSettings) -> None:
        super().__init__(settings)
        if settings.interface not in can.VALID_INTERFACES:
            raise InputError(
                f"interface is one of {', '.join(sorted(can.VALID_INTERFACES))}, not '{settings.interface}'."
            )
        self._decoder = new_decoder(settings)
        ours = range(settings.estimates_id, settings.estimates_id + FRAME_COUNT)
        if settings.send_estimates and any(identifier in ours for identifier in self._decoder.identifiers):
            raise InputError(f"estimates_id {ours[0]:#x} to {ours[-1]:#x} overlaps the pack's own frames. Move it.")
        self._bus: can.BusABC | None = None
        self._foreign = self._sent = 0
        self._send_after_s = 0.0
        self._round: list[Frame] = []
        self._round_s = 0.0
        self._request_s = 0.0
        self._gap_s = 0.0
        self._ask_failed = False
        self._errors = 0  # Error frames since the last minute that had none.
        self._error_s = -math.inf
        self._bus_off = False
        self._bitrate_warning: str | None = None
        logging.getLogger("can.bus").setLevel(logging.ERROR)  # It warns of every bus that failed to open.

    @property
    def warnings(self) -> list[str]:
        found = list(self._decoder.warnings.values())
        if self._foreign > _FOREIGN_FRAMES:
            wanted = ", ".join(map(hex, self._decoder.identifiers[:12]))
            found.append(f"Frames arrive, but none of {wanted}. Check that the signals are for this bus.")
        if self._ask_failed:
            found.append("Requests cannot be sent. Check the bit rate, the termination and that the BMS is awake.")
        if self._bus_off:
            restart = set_up_command(str(self.settings.channel), self.settings.bitrate)
            found.append(f"The CAN controller is bus-off. {BUS_ADVICE} Then run: {restart}")
        elif self._errors > _FEW_ERRORS and clock.monotonic_s() - self._error_s < _ERRORS_LAST_S:
            found.append(f"The bus has error frames. {BUS_ADVICE}")
        return [*found, self._bitrate_warning] if self._bitrate_warning else found

    def connect(self) -> None:
        settings = self.settings
        options: dict[str, Any] = {"bitrate": settings.bitrate} if settings.bitrate else {}
        if settings.interface == "socketcan":
            options["fd"] = True  # Or FD frames never arrive. Classic ones are sent and received as before.
            self._bitrate_warning = self._other_bitrate()
        options |= settings.bus_options or {}
        self._bus_off = False
        try:
            self._bus = can.Bus(settings.channel, settings.interface, ignore_config=True, **options)
        except Exception as error:
            raise InputError(
                f"Cannot open {settings.interface} channel {settings.channel}: {error}. Check the adapter and its name."
            ) from error
        self._sampler, self._last_s = Sampler(settings.period_s, settings.stale_s), clock.monotonic_s()

    def _other_bitrate(self) -> str | None:
        """SocketCAN takes its bit rate from the system, and ignores ours."""
        name = str(self.settings.channel)
        wanted = self.settings.bitrate
        if not wanted:
            return None
        interfaces = socketcan_interfaces()
        if interfaces is not None and (name not in interfaces or interfaces[name].bitrate in (None, wanted)):
            return None
        actual = "its own" if interfaces is None else f"{interfaces[name].bitrate} bit/s"
        return f"SocketCAN ignores bitrate, and {name} runs at {actual}. Run: {set_up_command(name, wanted)}"

    def _note_errors(self, burst: list[can.Message], now_s: float) -> None:
        for message in burst:
            if not message.is_error_frame:
                self._bus_off = False
                continue
            self._errors = self._errors + 1 if now_s - self._error_s < _ERRORS_LAST_S else 1
            self._error_s = now_s
            if self.settings.interface == "socketcan" and message.arbitration_id & (_BUS_OFF | _RESTARTED):
                self._bus_off = not message.arbitration_id & _RESTARTED

    def disconnect(self) -> None:
        bus, self._bus = self._bus, None
        if bus:
            try:
                bus.shutdown()
            finally:
                # slcan writes to the adapter before it closes the port. If that fails, the port's name stays taken.
                if port := getattr(bus, "serialPortOrig", None):
                    port.close()

    def poll(self, timeout_s: float) -> list[Reading]:
        deadline_s, readings = clock.monotonic_s() + timeout_s, list[Reading]()
        while True:
            wake_s = min(self._ask(clock.monotonic_s()), deadline_s)
            burst = self._receive(max(wake_s - clock.monotonic_s(), 0))
            now_s = clock.monotonic_s()
            self._note_errors(burst, now_s)
            for frame in filter(None, map(from_message, burst)):
                values = self._decoder.decode(frame)
                self._foreign = 0 if values else self._foreign + 1
                # The driver's stamps space out frames that waited in its queue, but may be on any clock.
                waited_s = 0.0 if clock.simulated else max(burst[-1].timestamp - (frame.time_s or 0.0), 0)
                self._last_s = max(now_s - waited_s, self._last_s)
                if values and (reading := self._sampler.add(self._last_s, values)):
                    readings.append(reading)
            if reading := self._sampler.idle(now_s):
                self._last_s = now_s
                readings.append(reading)
            if readings or now_s >= deadline_s:
                return readings

    def _requests(self) -> list[Frame]:
        own = [
            Frame(None, one.id, one.id > 0x7FF or bool(one.extended), bytes.fromhex(one.data))
            for one in self.settings.requests
        ]
        return [] if self.settings.listen_only else own + self._decoder.requests()

    def _ask(self, now_s: float) -> float:
        """Send the next request if it is due, and return when the one after is."""
        assert self._bus
        if now_s < self._request_s:
            return self._request_s
        if not self._round:
            self._round = self._requests()
            if not self._round:
                self._request_s = math.inf
                return math.inf
            self._round_s = now_s + self.settings.period_s
            self._gap_s = min(self.settings.period_s / len(self._round), _REQUEST_GAP_S)
        frame = self._round.pop(0)
        self._request_s = now_s + self._gap_s if self._round else self._round_s
        try:
            message = can.Message(arbitration_id=frame.identifier, is_extended_id=frame.extended, data=frame.data)
            self._bus.send(message, _SEND_TIMEOUT_S)
            self._ask_failed = False
        except (can.CanError, OSError):  # Nobody is acknowledging.
            self._ask_failed = True
        return self._request_s

    def _receive(self, timeout_s: float) -> list[can.Message]:
        assert self._bus
        burst: list[can.Message] = []
        with suppress(ValueError, IndexError):  # slcan on a garbled line, which is no reason to reopen.
            while len(burst) < _BURST_FRAMES and (message := self._next(0 if burst else timeout_s)):
                burst.append(message)
        return burst

    def _next(self, timeout_s: float) -> can.Message | None:
        assert self._bus
        try:
            return self._bus.recv(timeout_s)
        except can.CanOperationError as error:
            if isinstance(error.__cause__, UnicodeDecodeError) and hasattr(self._bus, "_buffer"):
                # slcan keeps a line that it cannot decode, and fails on it for ever. Its `flush` drops good frames too.
                self._bus._buffer.clear()  # noqa: SLF001
                return None
            raise

    def send(self, estimate: Mapping[str, Any], alarm_bits: int) -> None:
        if not (self._bus and self.settings.send_estimates) or clock.monotonic_s() < self._send_after_s:
            return
        first, self._sent = self.settings.estimates_id, self._sent + 1
        try:
            for identifier, data in enumerate(estimate_frames(estimate, alarm_bits, self._sent), first):
                message = can.Message(arbitration_id=identifier, is_extended_id=first + FRAME_COUNT > 0x800, data=data)
                self._bus.send(message, _SEND_TIMEOUT_S)
        except (can.CanError, OSError):  # Nobody is acknowledging. Old estimates are not worth a queue.
            self._send_after_s = clock.monotonic_s() + _SEND_PAUSE_S
