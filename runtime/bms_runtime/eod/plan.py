"""A user's plan of the load."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bms_bridge import InputError
from bms_bridge.cyclers.plans import read_plan
from bms_runtime.eod.schedule import Schedule
from bms_runtime.util.arrays import Array


class LoadPlan:
    """The pack's future current or power. Its attributes are not public.

    Args:
        time_s: Rising times on the log's clock. Each value holds until the next time, and the last one holds on.
        current_a: The pack's current at each time, negative for a load.
        power_w: The pack's power, likewise, in place of `current_a`.

    Raises:
        InputError: It has both or neither, the lengths differ, a number is missing, the time goes back, or it never
            discharges.
    """

    def __init__(
        self,
        time_s: Sequence[float] | Array,
        *,
        current_a: Sequence[float] | Array | None = None,
        power_w: Sequence[float] | Array | None = None,
    ) -> None:
        if (current_a is None) == (power_w is None):
            raise InputError("A load plan needs either current_a or power_w.")
        is_power = current_a is None
        times_s = np.array(time_s, dtype=float)
        draw = -np.array(power_w if is_power else current_a, dtype=float)
        if times_s.ndim != 1 or times_s.shape != draw.shape or not len(draw):
            raise InputError("A load plan needs one value for each time, and at least one.")
        bad = ~np.isfinite(times_s + draw) | (np.diff(times_s, prepend=-np.inf) < 0)
        if bad.any():
            raise InputError(f"Row {bad.argmax() + 1} of the load plan lacks a number or goes back in time. Mend it.")
        if not (draw > 0).any():
            raise InputError("The load plan never discharges. Positive values charge, so make a load negative.")
        self.schedule = Schedule(times_s, draw, is_power)

    @staticmethod
    def read(path: str | os.PathLike[str]) -> "LoadPlan":
        """Read a plan from a table.

        Args:
            path: A file with `Test Time / s`, and `Current / A` or `Power / W`; or other names and units, as in a log.

        Raises:
            InputError: The file cannot be read, lacks a column, or is no valid plan.
        """
        time_s, kind, values = read_plan(Path(path))
        return LoadPlan(time_s, current_a=values) if kind == "current" else LoadPlan(time_s, power_w=values)
