"""Taking turns at the slow routes, so that workers are always left for the quick ones."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from http import HTTPStatus

from bms_runtime.daemon.outputs.routes import Refusal
from bms_runtime.daemon.roster import Roster

MAX_SLOW = 12  # Two browsers' worth.
_WAIT_S = 10.0


class Turns:
    """One request runs for each pack, so a pack that is stuck keeps one worker and no more."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._places = threading.Semaphore(MAX_SLOW)
        self._running = dict[str, threading.Semaphore]()

    @contextmanager
    def taken(self, pack_id: str | None) -> Iterator[None]:
        """Wait for that pack's turn, or raise `Refusal`. For what is no pack's id there is no wait."""
        with ExitStack() as stack:
            if pack := self._roster.get(pack_id):
                turn = self._running.setdefault(pack.id, threading.Semaphore())
                for gate, wait_s in ((self._places, 0.0), (turn, _WAIT_S)):
                    if not gate.acquire(timeout=wait_s):
                        raise Refusal(
                            HTTPStatus.SERVICE_UNAVAILABLE,
                            "Too many plans, forecasts and histories are being worked out. Ask again in a moment.",
                        )
                    stack.callback(gate.release)
            yield
