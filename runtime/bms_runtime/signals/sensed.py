"""All that a sample's sensors say, however implausible. Only their codes for "not available" are taken out."""

import math
from collections.abc import Mapping

import msgspec
import numpy as np

from bms_bridge import Reading, Sample
from bms_runtime.signals import tuning
from bms_runtime.signals.codes import is_probe_code, is_voltage_code
from bms_runtime.util.arrays import Array

_USUAL_C = (-40.0, 100.0)  # No code lies between these.


class SensedCells(msgspec.Struct, gc=False):
    """The cells' voltages, or only the lowest and the highest."""

    each_v: Array | None  # In the order of their numbers, with NaN for unknown.
    known: int  # Of those.
    low_v: float | None
    high_v: float | None
    sensors: int  # That gave a reading: the known cells, and the BMS's own lowest and highest.
    coded: bool


class Sensed(msgspec.Struct, gc=False):
    """A number is finite or None. Whether the pack's voltage and current are codes depends on its ratings."""

    time_s: float | None
    voltage_v: float | None
    current_a: float | None
    probes_c: list[float]
    probe_coded: bool
    cells: SensedCells | None
    flags: Mapping[str, float]


def sense(sample: Sample | Reading, last_c: float | None) -> Sensed:
    """`last_c` is the pack's temperature before this sample."""
    probes_c = []
    coded = False
    for probe_c in sample.probes_c or (() if isinstance(sample, Reading) else (sample.temperature_c,)):
        if probe_c is None or not math.isfinite(probe_c):
            continue
        if _USUAL_C[0] < probe_c < _USUAL_C[1] or not is_probe_code(probe_c, last_c):
            probes_c.append(float(probe_c))
        else:
            coded = True
    cells = None if type(sample) is Sample else _cells(sample)
    return Sensed(
        finite(sample.time_s), finite(sample.voltage_v), finite(sample.current_a), probes_c, coded, cells, sample.flags
    )


def finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _cells(sample: Sample | Reading) -> SensedCells | None:
    cells = SensedCells(None, 0, None, None, 0, False)
    if (each_v := sample.cell_voltages_v) is not None and len(each_v):
        _read_each(each_v, cells)
    if (low_v := _checked_v(sample.cell_min_v, cells)) is not None:
        cells.low_v = low_v if cells.low_v is None else min(low_v, cells.low_v)
    if (high_v := _checked_v(sample.cell_max_v, cells)) is not None:
        cells.high_v = high_v if cells.high_v is None else max(high_v, cells.high_v)
    return cells if cells.sensors or cells.coded else None


def _read_each(each_v: Array, cells: SensedCells) -> None:
    least_v, most_v = tuning.CELL_RANGE_V
    low_v = float(each_v[each_v.argmin()])  # A third of the time that `min` takes.
    high_v = float(each_v[each_v.argmax()])
    known = len(each_v)
    if not (least_v <= low_v and high_v <= most_v):  # Also if one is NaN.
        each_v = np.where(np.isfinite(each_v), each_v, np.nan)
        for odd_v in set(each_v[(each_v < least_v) | (each_v > most_v)].tolist()):
            if is_voltage_code(odd_v):
                each_v[each_v == odd_v] = np.nan
                cells.coded = True
        if not (known := int(np.count_nonzero(each_v == each_v))):
            return
        low_v = float(np.fmin.reduce(each_v))
        high_v = float(np.fmax.reduce(each_v))
    cells.each_v = each_v
    cells.known = known
    cells.sensors = known
    cells.low_v = low_v
    cells.high_v = high_v


def _checked_v(given_v: float | None, cells: SensedCells) -> float | None:
    if (cell_v := finite(given_v)) is None:
        return None
    if not tuning.CELL_RANGE_V[0] <= cell_v <= tuning.CELL_RANGE_V[1] and is_voltage_code(cell_v):
        cells.coded = True
        return None
    cells.sensors += 1
    return cell_v
