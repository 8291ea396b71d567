"""Each measured cell as one never seen: no run of it goes into the network for any cell, nor into the prior."""

import sys
from functools import partial
from pathlib import Path

from bms_export.writer import export_bundle
from bms_runtime import Cell, load_cell
from bms_runtime.cell.chemistry import CHEMISTRIES
from bms_runtime.inference.manifest import MANIFEST_FILE
from bms_runtime.loading import general_networks, load_bundle, unfitted
from bms_training.data.cells import SOC_CELLS, room_slow_discharge
from bms_training.data.corpus import soc_rows
from bms_training.fitting.job import FitJob
from bms_training.recipes.fit import fit
from bms_training.recipes.soc import SIMULATED_RUN
from bms_training.recipes.soc_any import train_any


def fold(data: Path, runs: Path, name: str) -> tuple[Path, Path]:
    """The run and the bundle of the network for any cell, trained without this one."""
    run, bundle = runs / f"without-{name}", runs / f"without-{name}-bundle"
    if not (bundle / MANIFEST_FILE).exists():
        (runs / "any").mkdir(parents=True, exist_ok=True)
        train_any(data, run, SIMULATED_RUN, 0, 1.0, left_out=name, store=runs / "any")
        export_bundle([run], bundle)
    return run, bundle


def left_out(data: Path, runs: Path, name: str, with_curve: bool) -> Cell:
    source = SOC_CELLS[name]
    slow = room_slow_discharge(data, source.dataset)[0]
    donors = [donor for donor in CHEMISTRIES[source.chemistry].donors if donor != name]
    known = unfitted(
        source.chemistry, slow.nominal_capacity_ah, data / "soc" / slow.file if with_curve else None, donors
    )
    assert known.profile is not None
    return Cell(known.profile, general_networks() | load_bundle(fold(data, runs, name)[1]).networks)


def fit_logs(data: Path, name: str) -> list[Path]:
    """The slow discharge, and three training drives: the first at the temperatures nearest 0, 25 and 40 degC."""
    dataset = SOC_CELLS[name].dataset
    drives = [row for row in soc_rows(data, dataset, "train") if row.kind == "drive"]
    rows = [room_slow_discharge(data, dataset)[0]]
    for wanted_c in (0, 25, 40)[: len(drives)]:
        rows.append(min((row for row in drives if row not in rows), key=lambda row: abs(row.ambient_c - wanted_c)))
    return [data / "soc" / row.file for row in rows]


def fitted(data: Path, runs: Path, name: str) -> Cell:
    """What `bms-train fit` and `bms-export` give. The reader passes on no reference column."""
    run, bundle = runs / f"fit-{name}", runs / f"fit-{name}-bundle"
    if not (bundle / MANIFEST_FILE).exists():
        job = FitJob(fit_logs(data, name), left_out(data, runs, name, False), None, fold(data, runs, name)[0])
        fit(job, run, partial(print, file=sys.stderr))
        export_bundle([run], bundle)
    return load_cell(bundle=bundle)
