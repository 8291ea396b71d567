"""What the protocols share: their interface, and finding frames in a noisy stream."""

from collections.abc import Callable

from bms_bridge.sampler import Values

DEVICE_TIME = "device_time_s"


class Decoder:
    """`warnings` holds what the user should know of this device, by topic."""

    baud = 9600
    reply_timeout_s = 0.5
    quiet_s = 0.05  # The silence after a reply that shows it has ended.

    def __init__(self) -> None:
        self.warnings: dict[str, str] = {}

    def feed(self, data: bytes) -> list[Values]:
        """One entry per good frame, which is empty if the frame has nothing for us."""
        raise NotImplementedError

    def requests(self) -> list[bytes]:
        """One round of read requests, with the current last so that a reading has the rest."""
        return []

    def unanswered(self) -> None:
        """A request got no reply."""


class FrameFinder:
    """`size` gives a frame's length from its first `head_bytes`, or 0 where they cannot open one.

    `overlap_bytes` at a frame's end are searched again, where a weak checksum may have passed a cut-off frame.
    """

    def __init__(
        self,
        start: bytes,
        head_bytes: int,
        size: Callable[[bytes], int],
        valid: Callable[[bytes], bool],
        overlap_bytes: int = 0,
    ) -> None:
        self._start, self._head_bytes, self._size, self._valid = start, head_bytes, size, valid
        self._overlap_bytes, self._buffer = overlap_bytes, b""

    def feed(self, data: bytes) -> list[bytes]:
        buffer, frames, at = self._buffer + data, [], 0
        keep = max(len(buffer) - len(self._start) + 1, 0)
        while (at := buffer.find(self._start, at)) >= 0:
            head = buffer[at : at + self._head_bytes]
            size = self._size(head) if len(head) == self._head_bytes else self._head_bytes
            if at + size > len(buffer):
                keep = min(keep, at)  # But look on, or a false start would hold up the good frames behind it.
            elif size and self._valid(frame := buffer[at : at + size]):
                frames.append(frame)
                at += size - self._overlap_bytes - 1
                keep = max(at + 1, len(buffer) - len(self._start) + 1)
            at += 1
        self._buffer = buffer[keep:]
        return frames
