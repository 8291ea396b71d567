"""What the protocols share: their interface, and finding frames in a noisy stream."""

import re
from collections.abc import Callable, Iterator

from bms_bridge.sampler import Values

DEVICE_TIME = "device_time_s"
_FLAG_TRIES = 3
_FLAG_RETRY_ROUNDS = 60


class Decoder:
    """`warnings` holds what the user should know of this device, by topic.

    Where devices have addresses, a decoder takes only the frames of its `address`, or of any if that is None, and
    notes in `heard` every address that answers.
    """

    baud = 9600
    reply_timeout_s = 0.5
    quiet_s = 0.05  # The silence after a reply that shows it has ended.
    family = ""  # Two devices of one family cannot have the same address on a line.

    def __init__(self, address: int | None = None) -> None:
        self.address = address
        self.heard: set[int] = set()
        self.warnings: dict[str, str] = {}

    def feed(self, data: bytes) -> list[Values]:
        """One entry per good frame, which is empty if the frame has nothing for us."""
        raise NotImplementedError

    def requests(self) -> list[bytes]:
        """One round of read requests, with the current last so that a reading has the rest."""
        return []

    def sent(self, request: bytes) -> None:
        """A request went out on the line, to this device or to another."""

    def unanswered(self) -> None:
        """A request got no reply."""

    def _is_ours(self, address: int) -> bool:
        self.heard.add(address)
        return self.address in (None, address)


class FlagRequest:
    """A request for flags, which some units ignore. Waiting for a reply that never comes would slow every round."""

    def __init__(self, warnings: dict[str, str], consequence: str = "a trip would go unseen") -> None:
        self._warnings = warnings
        self._consequence = consequence
        self._answered = False
        self._rounds = 0

    @property
    def due(self) -> bool:
        return self._answered or self._rounds < _FLAG_TRIES or self._rounds % _FLAG_RETRY_ROUNDS == 0

    def answered(self) -> None:
        self._answered = True
        self._warnings.pop("faults", None)

    def count_round(self) -> None:
        self._rounds += 1
        if self._rounds == _FLAG_TRIES and not self._answered:
            self._warnings["faults"] = f"This BMS does not answer the request for its faults, so {self._consequence}."


class FrameFinder:
    """`size` gives a frame's length from its first `head_bytes`, or 0 where they cannot open one.

    Where the head leaves it open, `size` gives several lengths, the likeliest first. A pattern for `start` matches
    within the head. `overlap_bytes` at a frame's end are searched again, where a weak checksum may have passed a
    cut-off frame.
    """

    def __init__(
        self,
        start: bytes | re.Pattern[bytes],
        head_bytes: int,
        size: Callable[[bytes], int | tuple[int, ...]],
        valid: Callable[[bytes], bool],
        overlap_bytes: int = 0,
    ) -> None:
        self._start = re.compile(re.escape(start)) if isinstance(start, bytes) else start
        self._start_bytes = len(start) if isinstance(start, bytes) else head_bytes
        self._head_bytes = head_bytes
        self._size = size
        self._valid = valid
        self._overlap_bytes = overlap_bytes
        self._buffer = b""

    def feed(self, data: bytes) -> list[bytes]:
        return list(self.each(data))

    def each(self, data: bytes) -> Iterator[bytes]:
        """Take all that it yields. It is lazy, so that one frame can say what to expect of the next."""
        buffer = self._buffer + data
        at = 0
        keep = max(len(buffer) - self._start_bytes + 1, 0)
        while found := self._start.search(buffer, at):
            at = found.start()
            head = buffer[at : at + self._head_bytes]
            sizes = self._size(head) if len(head) == self._head_bytes else self._head_bytes
            for size in (sizes,) if isinstance(sizes, int) else sizes:
                if at + size > len(buffer):
                    keep = min(keep, at)  # But look on, or a false start would hold up the good frames behind it.
                    break
                if size and self._valid(frame := buffer[at : at + size]):
                    yield frame
                    at += size - self._overlap_bytes - 1
                    keep = max(at + 1, len(buffer) - self._start_bytes + 1)
                    break
            at += 1
        self._buffer = buffer[keep:]


def decikelvin_c(raw: int) -> float | None:
    """A probe that is absent reads as 0 K or as all ones."""
    return (raw - 2731) / 10 if 0 < raw < 0xFFFF else None
