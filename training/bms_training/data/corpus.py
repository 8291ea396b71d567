"""The laboratory corpora, read by role."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bms_bridge import InputError, Sample, read_log
from bms_runtime.arrays import Array
from bms_runtime.cycle_tables import OPTIONAL_COLUMNS, QV_COLUMNS, with_curves
from bms_runtime.features.life import History
from bms_training.data.splits import Role, cell_role, run_role

_COLUMNS = ["Test Time / s", "Voltage / V", "Current / A", "Surface Temperature / degC", "Reference SoC / 1"]


@dataclass(frozen=True)
class Run:
    """A log as arrays. NaN marks an unknown temperature or reference."""

    time_s: Array
    voltage_v: Array
    current_a: Array
    temperature_c: Array
    soc: Array

    @staticmethod
    def read(path: Path) -> "Run":
        log = np.array(list(read_log(path)), dtype=float).T
        reference = pd.read_parquet(path).get("Reference SoC / 1", np.full(log.shape[1], np.nan))
        return Run(log[0], log[1], log[2], log[3], np.asarray(reference, dtype=float))

    def take(self, rows: slice | Array) -> "Run":
        return Run(*(values[rows] for values in vars(self).values()))

    def charge_ah(self) -> Array:
        return np.cumsum(self.current_a * np.diff(self.time_s, prepend=self.time_s[0])) / 3600

    def samples(self) -> Iterator[Sample]:
        temperature_c = [None if value != value else value for value in self.temperature_c.tolist()]
        return map(Sample, self.time_s.tolist(), self.voltage_v.tolist(), self.current_a.tolist(), temperature_c)


@dataclass(frozen=True)
class AgeingCell:
    dataset: str
    name: str
    lfp: bool
    nominal_capacity_ah: float
    life_cycles: float
    history: History


def _index(path: Path) -> list[Any]:
    if not path.is_file():
        raise InputError(f"{path} is missing. Point --data at the folder that holds soc/, discharge/ and life/.")
    return list(pd.read_csv(path).itertuples())


def soc_rows(data: Path, dataset: str, role: Role) -> list[Any]:
    return [row for row in _index(data / "soc/manifest.csv") if row.dataset == dataset and run_role(row.file) == role]


def soc_runs(data: Path, dataset: str, role: Role) -> list[tuple[Any, Run]]:
    """Each run with its manifest row."""
    return [(row, Run.read(data / "soc" / row.file)) for row in soc_rows(data, dataset, role)]


def discharge_logs(data: Path, role: Role) -> Iterator[tuple[Any, Run]]:
    """Each whole-life log with its manifest row."""
    for row in _index(data / "discharge/manifest.csv"):
        if cell_role(row.dataset, row.cell) == role:
            # Millions of rows in one known layout, which the reader of any log takes fifty times as long over.
            table = pd.read_parquet(data / "discharge" / row.file).reindex(columns=_COLUMNS)
            yield row, Run(*table.to_numpy(float).T)


def ageing_cells(data: Path, role: Role) -> list[AgeingCell]:
    rows = _index(data / "life/cells.csv")
    rows = [row for row in rows if cell_role(row.dataset, row.cell, str(row.published_split)) == role]
    cells = []
    for dataset in sorted({row.dataset for row in rows}):
        folder = data / "life" / dataset
        cycles = pd.read_parquet(folder / "cycles.parquet").query("discharge_capacity_ah > 0")
        curves = pd.read_parquet(folder / "qv.parquet") if (folder / "qv.parquet").exists() else None
        cells += [_ageing_cell(row, cycles, curves) for row in rows if row.dataset == dataset]
    return cells


def _ageing_cell(row: Any, cycles: pd.DataFrame, curves: pd.DataFrame | None) -> AgeingCell:
    table = cycles[cycles.cell == row.cell].sort_values("cycle")
    optional = {field: table[name].to_numpy(float) for field, name in OPTIONAL_COLUMNS.items() if name in table}
    soh = table.discharge_capacity_ah.to_numpy(float) / row.nominal_capacity_ah
    history = History.of(table.cycle.to_numpy(float), soh, **optional)
    if curves is not None:
        for direction, group in curves[curves.cell == row.cell].groupby("direction", observed=True):
            points = group.sort_values("cycle")[["cycle", *QV_COLUMNS]].to_numpy(float)
            history = with_curves(history, str(direction), points, row.nominal_capacity_ah)
    lfp = row.chemistry == "LFP"
    return AgeingCell(row.dataset, row.cell, lfp, row.nominal_capacity_ah, row.cycle_life_80, history)
