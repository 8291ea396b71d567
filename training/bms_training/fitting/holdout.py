"""Choosing what a fit learns from, and what it is judged on."""

from dataclasses import replace

import numpy as np

from bms_bridge import InputError
from bms_runtime.cell.ecm import ROOM_C
from bms_training.fitting.labels import Labelled, Labels, depth

_LEAST_DEPTH = 0.2
_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.25, 4
# What keeps a fit to minutes, however long the logs are.
_MOST_RUNS, _MOST_ROWS = 60, 1_000_000


def recent(labels: Labels) -> list[Labelled]:
    """The runs beside the reference discharge; of too many, the latest."""
    others = labels.others[-_MOST_RUNS:]
    rows = np.cumsum([len(part.run.time_s) for part in others[::-1]])
    return others[-max(int(np.sum(rows <= _MOST_ROWS)), 3) :]


def split(others: list[Labelled]) -> tuple[list[Labelled], list[Labelled]]:
    """To learn from, and held out: whole discharges from the middle of the temperatures, or the end of a lone one."""
    deep = [part for part in others if depth(part.run) >= _LEAST_DEPTH]
    if not deep:
        raise InputError(
            f"Beside the full discharge, the logs have no other of {_LEAST_DEPTH:.0%} or more whose SoC can be told, "
            "so nothing is left to test a fit on. Record two or three ordinary discharges that each start full, at "
            "the loads and temperatures of real use. With a slow discharge alone, use 'bms replay --ocv'."
        )
    if len(deep) == 1:
        run = deep[0].run
        lowest = int(np.argmax(np.maximum.accumulate(run.soc) - run.soc))
        cut = int(np.flatnonzero(run.soc[:lowest] >= run.soc[lowest] + 0.4 * depth(run))[-1]) + 1
        first, last = (replace(deep[0], run=run.take(rows)) for rows in (slice(cut), slice(cut, None)))
        return [first if part is deep[0] else part for part in others], [last]
    count = min(max(round(len(deep) * _HELD_OUT_SHARE), 1), _MOST_HELD_OUT)
    deep.sort(key=lambda part: float(np.nan_to_num(part.run.temperature_c, nan=ROOM_C).mean()))
    held_out = [deep[(at + 1) * len(deep) // (count + 1)] for at in range(count)]
    return [part for part in others if not any(part is other for other in held_out)], held_out
