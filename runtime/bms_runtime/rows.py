"""Estimates as rows of CSV."""

import math
from functools import cache
from types import NoneType

import msgspec

from bms_runtime.estimate import Estimate

HEADER = ",".join(Estimate.__struct_fields__) + "\n"


def row_of(estimate: Estimate) -> str:
    values = msgspec.structs.astuple(estimate)
    return _template(tuple(map(type, values))) % values


@cache
def _template(kinds: tuple[type, ...]) -> str:
    """One format for a whole row takes half the time of one for each value. The time keeps all its digits."""
    formats = ["%.0s" if kind is NoneType else "%.7g" if issubclass(kind, float) else "%s" for kind in kinds]
    return ",".join([formats[0].replace("%.7g", "%s"), *formats[1:]]) + "\n"


class Thinner:
    """It keeps at most one estimate per `every_s`."""

    def __init__(self, every_s: float) -> None:
        self._every_s, self._kept_s = every_s, -math.inf

    def keeps(self, estimate: Estimate) -> bool:
        if estimate.time_s is None:
            return not self._every_s
        # Written so that a clock which starts over does not silence the output.
        if abs(estimate.time_s - self._kept_s) < self._every_s - 1e-9:
            return False
        self._kept_s = estimate.time_s
        return True
