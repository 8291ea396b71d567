"""Lock-step with the bench: a line on standard input sets the clocks, and a line answers with what was published."""

import sys

import msgspec

from bms_bridge import clock
from bms_runtime.daemon.outputs.outbox import write_all
from bms_runtime.daemon.state import State


class Stepper:
    problem = None

    def __init__(self) -> None:
        self._published: list[State] = []

    def start(self) -> None:
        """Its pipes are open already."""

    def close(self) -> None:
        """They close with the process."""

    def publish(self, state: State) -> None:
        self._published.append(state)

    def set_clock(self) -> bool:
        """False once the bench has gone."""
        if line := sys.stdin.buffer.readline():
            clock.simulated = msgspec.json.decode(line, type=clock.Simulated)
        return bool(line)

    def answer(self) -> bool:
        write_all(sys.stdout.fileno(), msgspec.json.encode(self._published) + b"\n")
        self._published.clear()
        return self.set_clock()
