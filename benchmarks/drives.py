"""EoD half-way through held-out drives that end at the cut-off, on an estimator with no earlier discharge."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bms_runtime import LoadPlan, load_cell
from bms_training.data.cells import CELLS
from bms_training.data.corpus import Run, soc_runs
from bms_training.data.splits import Role
from common import arguments, inside, median_percent, print_table, replay


def looped_plan(drive: Run) -> LoadPlan:
    """The drive twice over, because a plan that stopped at the cut-off would give the answer away."""
    dt_s, current_a = np.tile(np.diff(drive.time_s), 2), np.tile(drive.current_a[1:], 2)
    return LoadPlan(drive.time_s[0] + np.cumsum(dt_s) - dt_s, current_a=current_a)


def rows(data: Path, role: Role) -> Iterator[list[object]]:
    for name, source in CELLS.items():
        cell, runs = load_cell(name), soc_runs(data, source.dataset, role)
        ended = [run for entry, run in runs if entry.kind == "drive" and entry.ends_at_cutoff]
        # Averaging hides the peak that tripped the cut-off, so the end is the last sample under load.
        loaded = [np.flatnonzero(run.current_a < -0.05 * cell.profile.nominal_capacity_ah) for run in ended]
        drives = [run.take(slice(at[-1] + 1)) for run, at in zip(ended, loaded, strict=True)]
        for planned in (False, True) if drives else ():
            results = []
            for drive in drives:
                past = drive.take(drive.time_s <= drive.time_s[[0, -1]].mean())
                band = replay(cell, past, "eod_s", "eod_lo_s", "eod_hi_s", plan=looped_plan(drive) if planned else None)
                results.append([*band[-1], drive.time_s[-1] - past.time_s[-1], np.ptp(drive.time_s)])
            eod_s, low_s, high_s, left_s, length_s = np.array(results).T
            scores = [median_percent((eod_s - left_s) / length_s), inside(left_s, low_s, high_s)]
            yield [f"`{name}`", "given" if planned else "none", len(drives), *scores]


if __name__ == "__main__":
    given = arguments(__doc__)
    print_table(["Cell", "Plan", "Drives", "EoD error", "In band"], rows(given.data, given.role))
