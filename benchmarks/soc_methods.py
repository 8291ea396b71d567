"""The SoC estimator, and the three simpler methods that it must beat. Each gives a row of low, SoC, high a sample."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bms_runtime import Cell
from bms_runtime.soc.network import SocReader
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run
from bms_training.soc_scoring import soc_band


def estimator(cell: Cell, run: Run) -> Array:
    return soc_band(cell, run)


def counting(cell: Cell, run: Run) -> Array:
    """From what the circuit makes of the first voltage, as the start is unknown to every method."""
    soc = filter_alone(cell, run.take(slice(1)))[0, 1] + run.charge_ah() / cell.profile.slow_capacity_ah
    return np.repeat(soc.clip(0, 1)[:, None], 3, axis=1)


def filter_alone(cell: Cell, run: Run) -> Array:
    return soc_band(replace(cell, networks={}), run)


def network_alone(cell: Cell, run: Run) -> Array:
    """Its latest answer, with the charge counted on until the next."""
    reader, profile, rows, answer = SocReader(), cell.profile, [], np.zeros(3)
    for sample, dt_s in zip(run.samples(), np.diff(run.time_s, prepend=run.time_s[0]).tolist(), strict=True):
        answer = answer + sample.current_a * dt_s / 3600 / profile.slow_capacity_ah
        if span := reader.spans.add(dt_s, sample.voltage_v, sample.current_a / profile.nominal_capacity_ah):
            reader.take(profile, cell.networks["soc"], span, sample.temperature_c)
            answer = np.array(reader.read(cell.networks["soc"]))
        rows.append(answer)
    return np.clip(rows, 0, 1)


METHODS: list[Callable[[Cell, Run], Array]] = [estimator, counting, filter_alone, network_alone]
