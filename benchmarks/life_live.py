"""SoH and RUL half-way through each discharge of held-out cells' whole-life logs."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bms_runtime import Cell, Estimator
from bms_runtime.life.inputs import DEFAULT_EOL_SOH
from bms_runtime.util.arrays import Array, first_crossing, running_median
from bms_training.data.corpus import Run, discharge_logs
from bms_training.data.discharges import find_discharges
from bms_training.data.splits import Role
from common import inside, median_percent
from eod_live import cell_of
from life_command import BAND_HEADER, band_scores

LIVE_HEADER = [
    "Cell",
    "Discharges",
    "SoH error / points",
    "In band",
    "Same as last",
    "RUL error / % of life",
    *BAND_HEADER,
]


def health_at(cell: Cell, run: Run, rows: Array) -> Array:
    """The SoH band, the RUL band and the cycle count at those rows."""
    wanted = set(rows.tolist())
    found = {
        row: [now.soh_lo, now.soh, now.soh_hi, now.rul_lo_cycles, now.rul_cycles, now.rul_hi_cycles, now.cycles]
        for row, now in enumerate(map(Estimator(cell).step, run.samples()))
        if row in wanted
    }
    return np.array([found[row] for row in rows], dtype=float)


def rul_scores(cycles: Array, soh: Array, rul: Array) -> list[str]:
    """Over the discharges that have a forecast and come before the cell's true end of life."""
    end = first_crossing(cycles, running_median(soh, 9), DEFAULT_EOL_SOH)
    rows = np.isfinite(rul[:, 1]) & (cycles < (end or 0))
    if end is None or rows.sum() < 10:
        return ["", "", ""]
    left = end - cycles[rows]
    return [median_percent((rul[rows, 1] - left) / end), *band_scores(left, rul[rows, 0], rul[rows, 2])]


def live_rows(data: Path, role: Role) -> Iterator[list[object]]:
    cells = []
    for entry, run in discharge_logs(data, role):
        if "random walk" in entry.load:  # What such a discharge delivers is not the cell's capacity.
            continue
        cell, nominal_ah = cell_of(entry), entry.nominal_capacity_ah
        found = find_discharges(run, nominal_ah, cell.profile.cutoff_v)
        start_s, end_s, charge_ah = np.array([(one.start_s, one.end_s, one.charge_ah) for one in found]).T
        soh, rul, cycles = np.split(
            health_at(cell, run, np.searchsorted(run.time_s, (start_s + end_s) / 2)), [3, 6], axis=1
        )
        truth = charge_ah / nominal_ah
        cells.append(np.c_[truth, soh, np.r_[np.nan, truth[:-1]]])
        yield [entry.cell, *_soh_scores(cells[-1]), *rul_scores(cycles[:, 0], truth, rul)]
    yield ["All discharges", *_soh_scores(np.vstack(cells)), "", "", ""]
    medians = np.median([[float(str(_soh_scores(one)[at])) for at in (1, 3)] for one in cells], axis=0)
    yield ["The median cell", "", f"{medians[0]:.2f}", "", f"{medians[1]:.2f}", "", "", ""]


def _soh_scores(table: Array) -> list[object]:
    truth, low, soh, high, last = table.T
    return [len(truth), median_percent(soh - truth), inside(truth, low, high), median_percent(last - truth)]
