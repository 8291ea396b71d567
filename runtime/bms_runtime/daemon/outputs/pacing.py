"""Thinning a stream of states."""

import math

from bms_bridge import clock
from bms_runtime.daemon.state import State


class Pacer:
    """At most one state per pack and interval; but a change of alarms, or to or from unknown, goes out at once."""

    def __init__(self, every_s: float) -> None:
        self._every_s = every_s
        self._last: dict[str, tuple[float, object]] = {}

    def due(self, state: State) -> bool:
        now_s, news = clock.monotonic_s(), (state["alarms"], state["soc"] is None)
        sent_s, sent = self._last.get(state["id"], (-math.inf, None))
        if news == sent and now_s - sent_s < 0.9 * self._every_s:
            return False
        self._last[state["id"]] = now_s, news
        return True
