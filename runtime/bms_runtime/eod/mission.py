"""A planned mission."""

from typing import Annotated

import numpy as np
from msgspec import Meta

from bms_bridge import InputError
from bms_bridge.settings import Finite, Positive, Settings
from bms_runtime.eod.plan import LoadPlan


class Mission(Settings):
    """Times are seconds from now. Each value holds until the next time, and the last until `duration_s`."""

    time_s: Annotated[list[Annotated[float, Meta(ge=0, lt=1e9)]], Meta(min_length=1)]
    current_a: list[Finite] | None = None
    power_w: list[Finite] | None = None
    duration_s: Positive | None = None

    def __post_init__(self) -> None:
        LoadPlan(self.time_s, current_a=self.current_a, power_w=self.power_w)
        if self.time_s[0] != 0:
            raise InputError("A mission's times count from now, so the first must be 0")
        if not self.end_s > 0 or self.end_s < self.time_s[-1]:
            raise InputError("A mission needs an end: a last time after 0, or a duration_s from the last time on")

    @property
    def end_s(self) -> float:
        return self.duration_s or self.time_s[-1]

    @property
    def loads(self) -> tuple[list[float], bool]:
        """Its values, and whether they are powers."""
        return self.current_a or self.power_w or [], self.current_a is None

    def plan(self, now_s: float) -> LoadPlan:
        """The mission from that time, followed by its mean load."""
        time_s = np.array([*self.time_s, self.end_s])
        load = np.array(self.current_a or self.power_w)
        mean = load.clip(max=0) @ np.diff(time_s) / self.end_s or load.min()
        return LoadPlan(now_s + time_s, **{"current_a" if self.current_a else "power_w": np.append(load, mean)})
