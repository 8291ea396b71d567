"""One device's place on a line."""

import math
from collections import deque
from collections.abc import Callable

from bms_bridge.sampler import Values
from bms_bridge.serial.framing import Decoder
from bms_bridge.sources.ports import Place

_INBOX_FRAMES = 4096


class Station:
    """The line writes to it, under its lock.

    Attributes:
        inbox: Each frame's time and values. None in place of the values marks the end of a round of requests.
        round: The requests of this round that are still to be sent.
        misses: How many requests in a row have gone unanswered.
        has_answered: Whether any frame has had values.
        failure: Why the line has closed under it.
        wake: If its source has no thread to wait with, what to call when there is news.
    """

    def __init__(self, place: Place, decoder: Decoder, period_s: float, listen_only: bool) -> None:
        self.place = place
        self.decoder = decoder
        self.period_s = period_s
        self.polls = not listen_only and bool(decoder.requests())
        self.inbox: deque[tuple[float, Values | None]] = deque(maxlen=_INBOX_FRAMES)
        self.round: list[bytes] = []
        self.round_s = -math.inf  # When the latest round began.
        self.asked_s = -math.inf
        self.misses = 0
        self.has_answered = False
        self.failure: Exception | None = None
        self.wake: Callable[[], None] | None = None

    @property
    def due_s(self) -> float:
        """Since when it has had a request to send."""
        return self.round_s if self.round else self.round_s + self.period_s

    def next_request(self, now_s: float) -> bytes:
        if not self.round:
            self.round = self.decoder.requests()
            self.round_s = now_s
        self.asked_s = now_s
        return self.round.pop(0)

    def clash(self, other: "Station") -> str | None:
        """Why the two cannot be on one line."""
        ours = self.decoder
        theirs = other.decoder
        if ours.address is None or theirs.address is None:
            return "only devices that each have an address can share it"
        if (ours.family, ours.address) == (theirs.family, theirs.address):
            return "both have the same address. Give each pack its own"
        if self.place.manner != other.place.manner:
            return f"one has {self.place.manner} and the other {other.place.manner}. Set them alike"
        return None
