"""A long rest gives capacity back, which hides how fast the cell fades while it works.

Nothing says whether such rests will come again. So a record is forecast with their gains and without, and the band
spans both.
"""

import math
from dataclasses import replace

import numpy as np

from bms_runtime.life import tuning
from bms_runtime.life.evidence import MAD_SIGMAS
from bms_runtime.life.forecast import Ends, LifeForecast
from bms_runtime.soh.history import History
from bms_runtime.util.arrays import Array


def without_rest_gains(history: History) -> History | None:
    """The record with the steps up at its rests taken out, ending at the same SoH. None if it has no such step."""
    if not (history.timed and history.cycled):
        return None
    days_per_cycle = np.diff(history.days) / np.diff(history.cycle)
    rested = days_per_cycle > tuning.REST_PACE_RATIO * np.median(days_per_cycle)
    # A cell that rested while charged may show its gain only after the next charge.
    rested |= np.r_[False, rested[:-1]]
    steps = np.diff(history.soh)
    stated = np.nan_to_num(history.soh_sigma)
    scatter = MAD_SIGMAS * np.median(np.abs(steps - np.median(steps)))
    noise = np.sqrt(scatter**2 + stated[1:] ** 2 + stated[:-1] ** 2)
    # Taking out the upward half of mere noise would make a fade of it.
    gains = np.where(rested & (steps > tuning.REST_GAIN_SIGMAS * noise), steps, 0.0)
    if not gains.any():
        return None
    worked = history.having({"soh": history.soh - np.r_[0, np.cumsum(gains)]})
    return history.having({"soh": worked.soh + history.settled[-1] - worked.settled[-1]})


def spanning(own: LifeForecast, other: LifeForecast) -> LifeForecast:
    """`own`, with the outer edges of both bands and a median half-way between theirs in log time.

    They must be of one steady use, so that they share their points.
    """
    now = own.days[0]
    own_end = own.eol_days[1]
    other_end = other.eol_days[1]
    if own_end is None or other_end is None or min(own_end, other_end) <= now:
        return own
    stretch = math.sqrt((other_end - now) / (own_end - now))
    low = np.minimum(own.soh[0], other.soh[0])
    high = np.maximum(own.soh[2], other.soh[2])
    median = np.interp(now + (own.days - now) / stretch, own.days, own.soh[1])
    return replace(
        own,
        soh=np.array([low, median.clip(low, high), high]),
        eol_cycles=_spanning_ends(own.cycle, own.eol_cycles, other.eol_cycles, stretch),
        eol_days=_spanning_ends(own.days, own.eol_days, other.eol_days, stretch),
    )


def _spanning_ends(axis: Array, own: Ends, other: Ends, stretch: float) -> Ends:
    low, median, high = own
    other_low, _, other_high = other
    if low is None or median is None or other_low is None:
        return own
    now = float(axis[0])
    return [min(low, other_low), now + stretch * (median - now), high and max(high, other_high or float(axis[-1]))]
