"""`bms run` as a process of its own, and feeding it in lock-step."""

import json
import os
import re
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from select import select
from typing import IO, Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from bms_bridge import InputError
from bms_bridge.serial.link import frame_finder
from bms_hil.rig.devices import Link, PackState
from bms_hil.rig.ports import VirtualPort

_PATIENCE_S = 60.0
_RESEND_S = 0.2


class DaemonProcess:
    """A running daemon.

    The constructor returns once it says that it is running. `log` gathers its standard error.

    With `first_line`, which sets its clocks, it runs in lock-step.
    """

    def __init__(
        self,
        config: Path,
        keep_stdout: bool = False,
        program: Path | None = None,
        first_line: bytes = b"",
        **options: Any,
    ) -> None:
        command = [*([str(program)] if program else [sys.executable, "-m", "bms_runtime"]), "run", str(config)]
        if first_line:
            command = [*command, "--lock-step"]
            options = options | {"stdin": subprocess.PIPE}
        stdout = subprocess.PIPE if keep_stdout else subprocess.DEVNULL
        self.process = subprocess.Popen(command, stdout=stdout, stderr=subprocess.PIPE, **options)
        if self.process.stdin:
            os.write(self.process.stdin.fileno(), first_line)
        self.log = ""
        self._running = False
        self._settled = threading.Event()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()
        self._settled.wait(_PATIENCE_S)
        if not self._running:
            self.kill()
            raise InputError(f"The daemon did not start: {self.log}")

    def __enter__(self) -> "DaemonProcess":
        return self

    def __exit__(self, *_: Any) -> None:
        self.stop()

    @property
    def stdout(self) -> IO[bytes]:
        assert self.process.stdout
        return self.process.stdout

    @property
    def address(self) -> str:
        found = re.search(r"dashboard is at (\S+)", self.log)
        assert found, "The configuration has no [http]."
        return found[1]

    def answer(self) -> bytes:
        """In lock-step, the line that ends a tick; or nothing, if the daemon has died or hangs."""
        return self.stdout.readline() if select([self.stdout], [], [], _PATIENCE_S)[0] else b""

    def ask(self, route: str, body: bytes | None = None, **headers: str) -> tuple[int, bytes]:
        """Make an HTTP request, and return its status and body.

        An underscore in a header's name stands for a hyphen.
        """
        request = Request(self.address + route, body, {name.replace("_", "-"): text for name, text in headers.items()})
        try:
            with build_opener(ProxyHandler({})).open(request, timeout=_PATIENCE_S) as response:
                return response.status, response.read()
        except HTTPError as error:
            with error:
                return error.code, error.read()

    def get(self, route: str) -> Any:
        return json.loads(self.ask(route)[1])

    def stop(self) -> int:
        self.process.terminate()
        try:
            self.process.wait(_PATIENCE_S)
        finally:
            self.kill()
        return self.process.returncode

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        self._listener.join()
        for pipe in filter(None, (self.process.stdin, self.process.stdout)):
            with suppress(BrokenPipeError):
                pipe.close()

    def _listen(self) -> None:
        assert self.process.stderr
        with self.process.stderr as lines:
            for line in lines:
                self.log = self.log[-100_000:] + line.decode()
                if line.startswith(b"info: Running"):
                    self._running = True
                    self._settled.set()
        self._settled.set()


class LockStep:
    """Firmware on a pseudo-terminal that sends a measurement only once the last has been answered."""

    def __init__(self, path: Path, stale_s: float = 70.0) -> None:
        self.port = VirtualPort(path)
        self._device = Link()
        self._finder = frame_finder()
        self._device.sequence = 0  # An estimate answers 0 before the host has had any measurement.
        self.source_toml = (
            f"{{ type = 'link', port = '{path}', clock = 'device', send_estimates = true, stale_s = {stale_s} }}"
        )

    def step(self, state: PackState, patience_s: float = _PATIENCE_S) -> bytes:
        """Send a measurement, and return the answer's payload."""
        frame = self._device.report(state)
        deadline_s = time.monotonic() + patience_s
        while time.monotonic() < deadline_s:
            self.port.write(frame)  # Again if need be, as opening a port drops what was waiting on it.
            while data := self.port.read(min(_RESEND_S, patience_s)):
                for answer in self._finder.feed(data):
                    if answer[8:10] == frame[4:6]:
                        return answer[8:-4]
        raise TimeoutError(None, "The daemon has stopped answering", str(self.port.path))

    def close(self) -> None:
        self.port.unplug()
