"""A Mosquitto of one's own, on loopback."""

import getpass
import socket
import subprocess
import time
from pathlib import Path

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

_PATIENCE_S = 30.0


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Broker:
    """`lines` go into its configuration, which is kept in `folder`."""

    def __init__(self, program: str, folder: Path, lines: str = "allow_anonymous true") -> None:
        self.port = free_port()
        settings = folder / "mosquitto.conf"
        settings.write_text(f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\n{lines}\n")
        self._command = [program, "-c", str(settings)]
        self.start()

    def start(self) -> None:
        self.process = subprocess.Popen(self._command, stderr=subprocess.DEVNULL)

    def close(self) -> None:
        self.process.kill()
        self.process.wait()

    def client(self) -> Client:
        """One that is connected, and has no thread yet."""
        client = Client(CallbackAPIVersion.VERSION2)
        deadline_s = time.monotonic() + _PATIENCE_S
        while True:
            try:
                client.connect("127.0.0.1", self.port, keepalive=0)
                return client
            except ConnectionRefusedError:
                if time.monotonic() > deadline_s:
                    raise
                time.sleep(0.02)
