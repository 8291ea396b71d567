"""SoH, EoD and RUL half-way through each discharge of held-out cells' whole-life logs."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bms_runtime import load_cell
from bms_runtime.arrays import Array, first_crossing, running_median
from bms_training.data.corpus import discharge_logs
from bms_training.data.discharges import find_discharges
from bms_training.data.splits import Role
from common import arguments, inside, median_percent, print_table, replay

FIELDS = ["soh", "soh_lo", "soh_hi", "eod_s", "eod_lo_s", "eod_hi_s", "rul_cycles", "rul_lo_cycles", "rul_hi_cycles"]
LOWEST_CUTOFF_V = 2.7  # NASA's published capacities run to this voltage.


def rul_scores(cycles: Array, soh: Array, rul: Array) -> list[str]:
    """Over the discharges that have a forecast and come before the cell's true end of life."""
    end = first_crossing(cycles, running_median(soh, 9), 0.8)
    rows = np.isfinite(rul[:, 0]) & (cycles < (end or 0))
    if end is None or rows.sum() < 10:
        return ["", ""]
    left = end - cycles[rows]
    return [median_percent((rul[rows, 0] - left) / end), inside(left, rul[rows, 1], rul[rows, 2])]


def rows(data: Path, role: Role) -> Iterator[list[object]]:
    for entry, run in discharge_logs(data, role):
        cutoff_v, nominal_ah = max(entry.v_cutoff, LOWEST_CUTOFF_V), entry.nominal_capacity_ah
        if entry.dataset == "nasa_rw":
            cell = load_cell(chemistry="lco", capacity_ah=nominal_ah, cutoff_v=cutoff_v)
        else:
            cell = load_cell("calce-cs2" if entry.dataset == "calce_cs2" else "nasa-18650", cutoff_v=cutoff_v)
        found = find_discharges(run, nominal_ah, cutoff_v)
        start_s, end_s, charge_ah = np.array([(d.start_s, d.end_s, d.charge_ah) for d in found]).T
        half = np.searchsorted(run.time_s, (start_s + end_s) / 2)
        estimates = replay(cell, run, *FIELDS, "cycles")[half]
        soh, eod, rul, cycles = np.split(estimates, [3, 6, 9], axis=1)
        true_soh, left_s, length_s = charge_ah / nominal_ah, end_s - run.time_s[half], end_s - start_s
        health = [median_percent(soh[:, 0] - true_soh), inside(true_soh, soh[:, 1], soh[:, 2])]
        life = rul_scores(cycles[:, 0], true_soh, rul)
        if "random walk" in entry.load:  # What such a discharge delivers is not the cell's capacity.
            health = life = ["", ""]
        eod_scores = [median_percent((eod[:, 0] - left_s) / length_s), inside(left_s, eod[:, 1], eod[:, 2])]
        yield [entry.cell, len(found), *health, *eod_scores, median_percent(np.diff(length_s) / length_s[1:]), *life]


if __name__ == "__main__":
    given = arguments(__doc__)
    header = ["Cell", "Discharges", "SoH error", "In band", "EoD error", "In band", "Same as last", "RUL error"]
    print_table([*header, "In band"], rows(given.data, given.role))
