"""Truth and estimate, side by side, for a whole run."""

import math
from array import array
from collections.abc import Mapping

import numpy as np

from bms_hil.bench.duty import Ending, Moment
from bms_runtime.daemon.state import State
from bms_runtime.util.arrays import Array

BANDS = {
    "soc": ("soc", "soc_lo", "soc_hi"),
    "eod": ("eod_s", "eod_lo_s", "eod_hi_s"),
    "soh": ("soh", "soh_lo", "soh_hi"),
    "rul": ("rul_cycles", "rul_lo_cycles", "rul_hi_cycles"),
}
_PUBLISHED = (*(name for names in BANDS.values() for name in names), "voltage_v", "finished_cycles")
_OWN = ("time_s", "true_soc", "c_rate", "lowest_v", "true_cycles", "discharge", "arrived", "connected", "saves")


class Trace:
    def __init__(self) -> None:
        self._values = array("d")
        self.alarms: dict[str, float] = {}  # When each was first raised.
        self.statuses: set[str] = set()

    def add(self, moment: Moment, state: State | None, arrived: bool, connected: bool, saves: int) -> None:
        truth, state = moment.truth, state or {}
        own = (moment.time_s, truth.soc, truth.c_rate, truth.cells_v.min(), moment.cycles, moment.discharge)
        row = (*own, arrived, connected, saves, *map(state.get, _PUBLISHED))
        self._values.extend(math.nan if value is None else value for value in row)
        self.alarms = dict.fromkeys(state.get("alarms", ()), moment.time_s) | self.alarms
        self.statuses.update(state.get("status", "").split("; "))

    def columns(self, endings: Mapping[int, Ending], soh_scale: float, eol_soh: float) -> dict[str, Array]:
        """NaN is unknown. `soh_scale` turns the plant's SoH into a share of what the daemon takes as nominal."""
        names = (*_OWN, *_PUBLISHED)
        table = dict(zip(names, np.array(self._values).reshape(-1, len(names)).T, strict=True))
        time_s = table["time_s"]
        table |= {name: np.full(len(time_s), np.nan) for name in ("true_eod", "discharge_s", "true_soh", "true_rul")}
        table["true_soc"] = table["true_soc"].clip(0, 1)
        for number, end in endings.items():
            rows = table["discharge"] == number
            if not end.was_cut:
                table["true_eod"][rows], table["discharge_s"][rows] = end.time_s - time_s[rows], np.ptp(time_s[rows])
            if end.soh is not None:
                table["true_soh"][rows] = end.soh * soh_scale
        last = next((end for end in endings.values() if end.soh is not None and end.soh * soh_scale <= eol_soh), None)
        if last:
            left = (last.cycles - table["true_cycles"]) * soh_scale
            table["true_rul"] = np.where(left >= 0, left, np.nan)
        return table
