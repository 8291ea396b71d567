"""State-of-charge error on held-out drives, start unknown, as recorded and in the field condition."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_runtime import Cell, load_cell
from bms_training.data.cells import CELLS
from bms_training.data.corpus import Run, soc_runs
from bms_training.data.splits import Role
from common import arguments, inside, print_table, replay


def in_the_field(run: Run, nominal_capacity_ah: float) -> Run:
    """Joined a quarter of the way in, with the current 1 % high and offset by 0.02 C."""
    late = run.take(slice(len(run.time_s) // 4, None))
    return replace(late, current_a=1.01 * late.current_a + 0.02 * nominal_capacity_ah)


def score(cell: Cell, runs: list[Run]) -> list[str]:
    """Each run counts alike, however long it is. An unknown estimate counts as 100 points off."""
    bands = [replay(cell, run, "soc", "soc_lo", "soc_hi") for run in runs]
    errors = [np.abs(band[:, 0] - run.soc) for band, run in zip(bands, runs, strict=True)]
    error = np.mean([np.nan_to_num(run_errors, nan=1.0).mean() for run_errors in errors])
    _, low, high = np.concatenate(bands).T
    return [f"{100 * error:.2f}", inside(np.concatenate([run.soc for run in runs]), low, high)]


def row(label: str, cell: Cell, runs: list[Run]) -> list[object]:
    field = [in_the_field(run, cell.profile.nominal_capacity_ah) for run in runs]
    alone = replace(cell, networks={name: net for name, net in cell.networks.items() if name != "soc"})
    without = f"{score(alone, runs)[0]} / {score(alone, field)[0]}" if "soc" in cell.networks else "same"
    return [label, len(runs), *score(cell, runs), *score(cell, field), without]


def rows(data: Path, role: Role) -> Iterator[list[object]]:
    for name, source in CELLS.items():
        drives = {entry.file: run for entry, run in soc_runs(data, source.dataset, role) if entry.kind == "drive"}
        if drives:
            yield row(f"`{name}`", load_cell(name), list(drives.values()))
        if us06 := drives.get("lg_18650hg2/25C_US06.parquet"):
            yield row(f"`{name}`, US06 at 25 °C alone", load_cell(name), [us06])
    unseen = [run for entry, run in soc_runs(data, "turnigy_graphene", role) if entry.kind == "drive"]
    if unseen:
        yield row("unseen Turnigy cell, as `lco` of 5 Ah", load_cell(chemistry="lco", capacity_ah=5.0), unseen)


if __name__ == "__main__":
    given = arguments(__doc__)
    header = ["Cell", "Drives", "Clean MAE", "In band", "Field MAE", "In band", "Filter alone, clean / field"]
    print_table(header, rows(given.data, given.role))
