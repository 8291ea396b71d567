"""The daemon under test: our own process, stepped or in real time, or one that runs elsewhere."""

import json
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

import msgspec

from bms_bridge import InputError, clock
from bms_hil.bench.wires import Wire
from bms_hil.rig.ports import VirtualPort
from bms_hil.rig.process import DaemonProcess
from bms_runtime.daemon.state import State

# From what the daemon has sent, or None at the start of a step, to what goes on the wire.
Talk = Callable[[bytes | None], bytes]
_START_UNIX_S = 1.8e9
_TURN_S = 0.11  # Longer than the quiet that any protocol wants between a reply and the next request.
_MOST_TURNS = 8
_LOOK_S = 0.002


class DaemonDied(Exception):
    """That fails the scenario, where an InputError is a mistake in it."""


class Target:
    """`state` is the latest that it published, and None while it is down."""

    def __init__(self) -> None:
        self.state: State | None = None
        self.latencies_s: list[float] = []
        self.missed_deadlines = 0
        self.date_error_s = 0.0

    def start(self, time_s: float) -> None:
        raise NotImplementedError

    def kill(self, power_cut: bool = False) -> None:
        raise NotImplementedError

    def exchange(self, time_s: float, step_s: float, talk: Talk) -> None:
        raise NotImplementedError


class _OwnProcess(Target):
    def __init__(self, config: Path, port: VirtualPort, program: Path | None) -> None:
        super().__init__()
        self._config, self._port, self._program = config, port, program
        self._daemon: DaemonProcess | None = None
        self.state_file = config.parent / "state/bench/state.json.gz"

    def kill(self, power_cut: bool = False) -> None:
        """A power cut also empties the newest state file, as a file system without a journal can."""
        if self._daemon:
            self._daemon.kill()
        if power_cut and self.state_file.exists():
            self.state_file.write_bytes(b"")
        self._daemon = self.state = None

    def _died(self) -> DaemonDied:
        assert self._daemon
        self._daemon.kill()
        return DaemonDied(self._daemon.log[-1500:])


class Stepped(_OwnProcess):
    """The daemon's clocks are ours, and it answers each tick, so a run depends on nothing but its seed."""

    _boots, _boot_s, _down_s, _now_s = 0, -100.0, None, 0.0

    def start(self, time_s: float) -> None:
        if self._down_s is not None:  # With no clock chip, the date stood still while the power was off.
            self._boots, self._boot_s = self._boots + 1, time_s - 30
            self.date_error_s, self._down_s = self.date_error_s - (time_s - self._down_s), None
        try:
            self._daemon = DaemonProcess(self._config, True, self._program, first_line=self._clock_line(time_s))
        except InputError as error:
            raise DaemonDied(str(error)) from error
        self._listen()

    def kill(self, power_cut: bool = False) -> None:
        super().kill(power_cut)
        self._down_s = self._now_s if power_cut else None

    def exchange(self, time_s: float, step_s: float, talk: Talk) -> None:
        self._port.write(talk(None))
        for turn in range(_MOST_TURNS if self._daemon else 0):
            now_s = time_s + min(_TURN_S * turn, 0.9 * step_s)
            self._tick(now_s)
            if not (reply := talk(self._port.read(0))):
                break
            self._port.write(reply)
            self._tick(now_s)

    def _clock_line(self, time_s: float) -> bytes:
        self._now_s, unix_s = time_s, _START_UNIX_S + time_s + self.date_error_s
        return msgspec.json.encode(clock.Simulated(time_s - self._boot_s, unix_s, f"boot {self._boots}")) + b"\n"

    def _tick(self, time_s: float) -> None:
        assert self._daemon and self._daemon.process.stdin
        self._port.delivered()
        with suppress(BrokenPipeError):
            self._daemon.process.stdin.write(self._clock_line(time_s))
            self._daemon.process.stdin.flush()
        self._listen()

    def _listen(self) -> None:
        assert self._daemon
        if not (line := self._daemon.answer()):
            raise self._died()
        self.state = [self.state, *msgspec.json.decode(line)][-1]


class Pacer:
    """Keeps to the wall clock. A deadline is missed when a frame is sent late, or is not answered within its step."""

    def __init__(self, target: Target, wire: Wire) -> None:
        self._target, self._wire = target, wire
        self.heard: deque[tuple[float, State | None]] = deque()
        self._zero_s: float | None = None

    def exchange(self, time_s: float, step_s: float, talk: Talk, listening: bool) -> None:
        target, now_s = self._target, time.monotonic()
        self._zero_s = now_s - time_s if self._zero_s is None or not listening else self._zero_s
        late, end_s = now_s > self._zero_s + time_s + step_s / 2, max(self._zero_s + time_s + step_s, now_s)
        data, sent_s, answered = talk(None), None, False
        while True:
            if data:
                self._wire.write(data)
                sent_s = time.monotonic()
            while self.heard:
                heard_s, state = self.heard.popleft()
                if state and state["time_s"] != (target.state or {}).get("time_s"):
                    answered = True
                    target.latencies_s += [heard_s - sent_s] if sent_s and heard_s > sent_s else []
                target.state = state
            if (left_s := end_s - time.monotonic()) <= 0:
                break
            data = talk(self._wire.read(min(left_s, _LOOK_S)))
        target.missed_deadlines += listening and (late or bool(sent_s and not answered))


class RealTime(_OwnProcess):
    def __init__(self, config: Path, port: VirtualPort, program: Path | None) -> None:
        super().__init__(config, port, program)
        self._pacer = Pacer(self, port)

    def start(self, time_s: float) -> None:
        try:
            self._daemon = daemon = DaemonProcess(self._config, True, self._program)
        except InputError as error:
            raise DaemonDied(str(error)) from error
        threading.Thread(target=self._listen, args=(daemon,), daemon=True).start()

    def _listen(self, daemon: DaemonProcess) -> None:
        with suppress(ValueError, msgspec.DecodeError):  # It was killed, perhaps in the middle of a line.
            for line in daemon.stdout:
                self._pacer.heard.append((time.monotonic(), msgspec.json.decode(line)))

    def exchange(self, time_s: float, step_s: float, talk: Talk) -> None:
        if self._daemon and self._daemon.process.poll() is not None:
            raise self._died()
        self._pacer.exchange(time_s, step_s, talk, listening=bool(self.state and self.state["time_s"] is not None))
        self.state = self.state if self._daemon else None


class Attached(Target):
    """Its state is polled over HTTP, which adds to the latency."""

    def __init__(self, address: str, pack: str | None, token: str | None, wire: Wire) -> None:
        super().__init__()
        if not address.startswith(("http://", "https://")):
            raise InputError(f"--attach takes the daemon's address, such as http://jetson:8750, not '{address}'.")
        self._request = Request(address.rstrip("/") + "/api/state")
        if token:
            self._request.add_unredirected_header("Authorization", f"Bearer {token}")
        self._pack, self._pacer, self._stop = pack, Pacer(self, wire), threading.Event()
        self._opener = build_opener(ProxyHandler({}))

    def start(self, time_s: float) -> None:
        try:
            self.state = self._fetch()
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"Cannot get {self._request.full_url}: {error}. Check --attach and --token-file."
            ) from error
        threading.Thread(target=self._poll, daemon=True).start()

    def kill(self, power_cut: bool = False) -> None:
        self._stop.set()

    def exchange(self, time_s: float, step_s: float, talk: Talk) -> None:
        self._pacer.exchange(time_s, step_s, talk, listening=bool(self.latencies_s))

    def _fetch(self) -> State:
        with self._opener.open(self._request, timeout=5) as response:
            packs = json.loads(response.read(16 << 20))["packs"]
        if len(chosen := [state for state in packs if self._pack in (None, state["pack"], state["id"])]) != 1:
            raise ValueError(f"choose with --pack from {', '.join(state['id'] for state in packs)}")
        return chosen[0]

    def _poll(self) -> None:
        while not self._stop.wait(5 * _LOOK_S):
            try:
                state: State | None = self._fetch()
            except (OSError, ValueError, KeyError):
                state = None
            self._pacer.heard.append((time.monotonic(), state))
