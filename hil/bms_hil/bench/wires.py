"""The bench's end of a real cable to a daemon on another device."""

from typing import Protocol

import can
from serial import Serial

from bms_bridge import InputError


class Wire(Protocol):
    def write(self, data: bytes) -> None: ...
    def read(self, timeout_s: float) -> bytes: ...
    def plug(self) -> None: ...
    def unplug(self) -> None: ...


class SerialWire:
    """It cannot pull a plug, so `unplug` closes our end, which the daemon sees as silence."""

    def __init__(self, path: str, baud: int) -> None:
        self._port = Serial(baudrate=baud, exclusive=True, write_timeout=2)
        self._port.port = path
        self.plug()

    def plug(self) -> None:
        try:
            self._port.open()
        except OSError as error:
            raise InputError(f"Cannot open {self._port.port}: {error}. Check --port.") from error

    def unplug(self) -> None:
        self._port.close()

    def write(self, data: bytes) -> None:
        self._port.write(data)

    def read(self, timeout_s: float) -> bytes:
        self._port.timeout = timeout_s
        return self._port.read(1) + self._port.read(self._port.in_waiting)


class CanWire:
    """Takes the simulated device's slcan text. A line that a fault has garbled is lost, as a bad CRC would be."""

    def __init__(self, interface: str, channel: str, bitrate: int) -> None:
        self._settings = interface, channel, bitrate
        self.plug()

    def plug(self) -> None:
        interface, channel, bitrate = self._settings
        try:
            self._bus = can.Bus(channel, interface, ignore_config=True, bitrate=bitrate)
        except Exception as error:  # Each driver has errors of its own.
            raise InputError(f"Cannot open {interface} channel {channel}: {error}. Check --port.") from error

    def unplug(self) -> None:
        self._bus.shutdown()

    def write(self, data: bytes) -> None:
        for line in data.split(b"\r"):
            try:
                identifier, payload = int(line[1:4], 16), bytes.fromhex(line[5:].decode())
            except ValueError:
                continue
            try:
                self._bus.send(can.Message(arbitration_id=identifier, is_extended_id=False, data=payload), 1.0)
            except can.CanError as error:
                raise InputError(f"Cannot send on CAN: {error}. Check wiring, termination and bitrate.") from error

    def read(self, timeout_s: float) -> bytes:
        self._bus.recv(timeout_s)
        return b""
