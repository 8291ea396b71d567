"""Waitress, with bounds on what its clients can hold.

Left alone, it stops accepting at its limit of connections, keeps one for as long as a byte comes now and then, and
lets a worker wait for a client that sends many requests and reads no answer.
"""

import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from waitress import wasyncore
from waitress.channel import HTTPChannel
from waitress.server import BaseWSGIServer, create_server

MAX_BODY_BYTES = 1 << 20
MAX_WAITING = 64
MAX_OPEN = 128  # The rest have a whole request, so they soon leave, and new ones can wait in the kernel till then.
MAX_HELD_BYTES = 16 << 20
MAX_AGE_S = 30.0
_KERNEL_BYTES = 1 << 16


class _Connection(HTTPChannel):
    """It carries one request, so its age is that request's, and no answer is written behind an unread one."""

    def __init__(self, server: Any, sock: socket.socket, *more: Any, **named: Any) -> None:
        self.opened_s = time.monotonic()
        self._sock = sock
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _KERNEL_BYTES)  # Or it would hold megabytes, uncounted.
        super().__init__(server, sock, *more, **named)

    def service(self) -> None:
        request = self.requests[0]
        request.headers = {**request.headers, "CONNECTION": "close"}
        super().service()

    @property
    def held_bytes(self) -> int:
        return self.total_outbufs_len + (self.request.body_bytes_received if self.request else 0)

    def drop(self) -> None:
        with suppress(OSError):  # A reset, so that the kernel does not go on trying to deliver.
            self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.handle_close()


class Server:
    """The constructor listens, and raises `OSError` or `ValueError` if it cannot."""

    def __init__(self, application: Callable[..., Any], listen: str, threads: int) -> None:
        self._sockets: dict[int, Any] = {}
        create_server(
            application,
            map=self._sockets,
            listen=listen,
            ident="bms-edge",
            threads=threads,
            connection_limit=MAX_OPEN,
            max_request_body_size=MAX_BODY_BYTES,
            max_request_header_size=16_384,
            inbuf_overflow=MAX_BODY_BYTES + 1,  # So that a full disk does not stop a request,
            outbuf_overflow=MAX_HELD_BYTES,  # or an answer.
            channel_timeout=1 << 40,  # It goes by the date, which may jump.
            log_socket_errors=False,
        )
        listeners: list[Any] = [one for one in self._sockets.values() if isinstance(one, BaseWSGIServer)]
        for listener in listeners:
            listener.channel_class = _Connection
        self.port = listeners[0].effective_port

    def run(self) -> None:
        while True:
            self.turn()

    def turn(self) -> None:
        """Wait up to a second for the sockets, and serve them. Each listener accepts one client at most."""
        wasyncore.loop(timeout=1, use_poll=True, map=self._sockets, count=1)
        self._make_room()

    def _make_room(self) -> None:
        """Of those that wait for their client, the oldest go first; so a new request always gets its chance."""
        waiting = [one for one in self._sockets.values() if isinstance(one, _Connection) and not one.requests]
        held_bytes = sum(one.held_bytes for one in waiting)
        now_s = time.monotonic()
        for at, one in enumerate(waiting):  # The dictionary has them in the order of their arrival.
            heavy = held_bytes > MAX_HELD_BYTES and 0 < one.held_bytes < held_bytes  # Alone, any answer may go out.
            if heavy or len(waiting) - at > MAX_WAITING or now_s - one.opened_s > MAX_AGE_S:
                held_bytes -= one.held_bytes
                one.drop()
