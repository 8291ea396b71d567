"""Replaying the log of a real pack, and scoring it against its BMS."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bms_bridge.sample import with_bms_soc
from bms_runtime import Cell, Estimator, InputError, load_cell, read_log, status
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run
from field_counter import counted_soc

_SLOPES = (0.85, 1.15)
_UNKNOWN_SOC = 0.5


@dataclass(frozen=True)
class Setup:
    """What the command line chose."""

    data: Path
    plots: Path | None
    with_bms_soc: bool
    rows: int | None


class Pack(NamedTuple):
    """A row of the manifest. `capacity_ah` is the whole pack's."""

    file: str
    dataset: str
    pack: str
    chemistry: str
    series: int
    capacity_ah: float
    notes: str

    @property
    def name(self) -> str:
        return f"{self.dataset}/{self.pack}"

    def cell(self) -> Cell:
        return load_cell(chemistry=self.chemistry, capacity_ah=self.capacity_ah, series=self.series)


class Replay(NamedTuple):
    """A row a sample, with NaN for unknown. `soc` and `soh` have the columns low, value and high."""

    soc: Array
    soh: Array
    mismatch: Array
    counter_soc: Array
    bms_soc: Array

    @property
    def scored(self) -> slice:
        """The first half is left for the estimator to learn from."""
        return slice(len(self.soc) // 2, None)


def manifest(folder: Path) -> list[Any]:
    path = folder / "manifest.csv"
    if not path.is_file():
        raise InputError(f"{path} is missing. Give the folder that holds field/, soc/ and more/soc/.")
    return list(pd.read_csv(path).itertuples())


def field_packs(data: Path) -> list[Pack]:
    return [Pack(*(getattr(row, name) for name in Pack._fields)) for row in manifest(data / "field")]


def replay(setup: Setup, pack: Pack) -> Replay:
    path = setup.data / "field" / pack.file
    samples = list(read_log(path))[: setup.rows]
    if not setup.with_bms_soc:
        samples = [with_bms_soc(sample, None) for sample in samples]
    rows = [
        (now.soc_lo, now.soc, now.soc_hi, now.soh_lo, now.soh, now.soh_hi, status.MISMATCH in now.status.split("; "))
        for now in map(Estimator(pack.cell()).step, samples)
    ]
    table = np.array(rows, float)
    # From the file itself, as the reader takes the 102 % that some BMSs show for unknown.
    bms_soc = pd.read_parquet(path).reindex(columns=["BMS SoC / 1"]).to_numpy(float)[: setup.rows]
    run = Run(*np.hstack([np.array(samples, float), bms_soc]).T)
    counter_soc = counted_soc(run, pack.chemistry, pack.capacity_ah, pack.series)
    return Replay(table[:, :3], table[:, 3:6], table[:, 6], counter_soc, run.soc)


def from_bms(soc: Array, bms_soc: Array, scored: slice) -> Array:
    """Each row's SoC less the BMS's, after the least-squares line between the two scales on the scored rows."""
    soc = np.nan_to_num(soc, nan=_UNKNOWN_SOC)
    known = np.isfinite(bms_soc[scored])
    if not known.any():
        return np.full(len(soc), np.nan)
    ours = soc[scored][known]
    theirs = bms_soc[scored][known]
    slope = np.mean((ours - ours.mean()) * (theirs - theirs.mean())) / ours.var() if np.ptp(ours) else 1.0
    return np.clip(slope, *_SLOPES) * (soc - ours.mean()) + theirs.mean() - bms_soc


def soc_error(soc: Array, bms_soc: Array, scored: slice) -> float:
    distances = np.abs(from_bms(soc, bms_soc, scored)[scored])
    return float(np.nanmean(distances)) if np.isfinite(distances).any() else np.nan
