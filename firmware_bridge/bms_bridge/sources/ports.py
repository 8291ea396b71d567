"""What carries a line's bytes: a serial port or a TCP connection."""

import os
import select
import socket
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple, Protocol

from serial import Serial

from bms_bridge.errors import InputError

_MOST_BYTES = 4096
_CONNECT_S = 2.0


class Port(Protocol):
    """Neither reading nor writing waits."""

    def fileno(self) -> int: ...
    def read(self) -> bytes: ...
    def write(self, data: bytes) -> None: ...
    def close(self) -> None: ...


def is_readable(port: Port, timeout_s: float) -> bool:
    """Also if it has failed, which a read then shows."""
    waiting = select.poll()
    waiting.register(port, select.POLLIN)
    return bool(waiting.poll(1000 * timeout_s))


class SerialPlace(NamedTuple):
    path: Path
    baud: int
    parity: str = "none"
    stop_bits: int = 1

    def __str__(self) -> str:
        return str(self.path)

    @property
    def key(self) -> str:
        """The same for every name of one port."""
        return os.path.realpath(self.path)

    @property
    def manner(self) -> str:
        return f"{self.baud} baud 8{self.parity[0].upper()}{self.stop_bits}"

    def open(self) -> Port:
        parity = self.parity[0].upper()
        try:
            port = Serial(str(self.path), self.baud, parity=parity, stopbits=self.stop_bits, timeout=0, exclusive=True)
        except (OSError, ValueError) as error:
            cause = "another program has it" if "lock" in str(error) else os.strerror(getattr(error, "errno", 0) or 25)
            raise InputError(
                f"Cannot open {self.path}: {cause}. Check the cable, the name and membership of group dialout."
            ) from error
        # pyserial only sets the port up. It would hold four more descriptors, and cannot read one from 1,024 on.
        with closing(port):
            return _SerialPort(os.dup(port.fileno()), str(self))


class TcpPlace(NamedTuple):
    host: str
    port: int
    manner: str

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def key(self) -> str:
        return str(self)

    def open(self) -> Port:
        try:
            return _TcpPort(socket.create_connection((self.host, self.port), _CONNECT_S), str(self))
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"Cannot connect to {self}: {cause}. Check the host, the port and the network.") from error


Place = SerialPlace | TcpPlace


class _SerialPort:
    def __init__(self, handle: int, name: str) -> None:
        self._handle = handle
        self._name = name

    def fileno(self) -> int:
        return self._handle

    def read(self) -> bytes:
        """One read may leave behind what the kernel has received and not yet passed on."""
        data = b""
        with suppress(BlockingIOError):
            while len(data) < _MOST_BYTES and is_readable(self, 0.0):
                if not (more := os.read(self._handle, _MOST_BYTES - len(data))):
                    raise InputError(f"{self._name} has gone. Check the cable, and that no other program reads it.")
                data += more
        return data

    def write(self, data: bytes) -> None:
        with suppress(BlockingIOError):  # The device is not listening.
            os.write(self._handle, data)

    def close(self) -> None:
        os.close(self._handle)


class _TcpPort:
    def __init__(self, connection: socket.socket, name: str) -> None:
        self._socket = connection
        self._name = name
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if hasattr(socket, "TCP_USER_TIMEOUT"):  # Or a gateway that lost power would be written to for 15 minutes.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 10_000)

    def fileno(self) -> int:
        return self._socket.fileno()

    def read(self) -> bytes:
        if not (data := self._socket.recv(_MOST_BYTES)):
            raise InputError(f"{self._name} closed the connection. Check that no other client has taken its place.")
        return data

    def write(self, data: bytes) -> None:
        self._socket.sendall(data)

    def close(self) -> None:
        self._socket.close()
