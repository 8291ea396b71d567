"""The frames that an adapter had buffered before its log began."""

from collections.abc import Sequence

from bms_bridge.can.frame import Frame

JITTER_S = 1.0  # Loggers stamp frames a little out of order.
LOOK_AHEAD_FRAMES = 2048
_FEW_FRAMES = 8
_BRIEF_S = 5.0
_OTHER_CLOCK_S = 86_400.0


def count_stale(frames: Sequence[Frame]) -> int:
    """How many come before a break in the clock, if they are too few or too brief to be a recording of their own."""
    stale = 0
    span_s = 0.0
    for at in range(1, (len(frames) + 1) // 2):
        before_s = frames[at - 1].time_s
        after_s = frames[at].time_s
        if before_s is None or after_s is None or (at > _FEW_FRAMES and span_s > _BRIEF_S):
            break
        if after_s - before_s < -JITTER_S or (after_s - before_s > _OTHER_CLOCK_S and not stale and span_s <= _BRIEF_S):
            stale = at
        else:
            span_s += after_s - before_s
    return stale
