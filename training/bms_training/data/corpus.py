"""The laboratory corpora, read by role."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bms_bridge import InputError, LogOptions, Sample, read_log
from bms_runtime.cell.chemistry import CHEMISTRIES
from bms_runtime.life.cycle_tables import QV_COLUMNS, history_of, with_curves
from bms_runtime.soh.history import CellKind, History
from bms_runtime.util.arrays import Array
from bms_training.data.splits import Role, cell_role, run_role

_COLUMNS = ["Test Time / s", "Voltage / V", "Current / A", "Surface Temperature / degC", "Reference SoC / 1"]
_UNSTATED_CATHODES = {"nasa": "lco"}  # By data set. NASA's is taken to be what its built-in cell is.
_UNCOUNTED_SETS = {"nasa_rw"}  # Their `cycle` numbers only the check-ups.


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
    kind: CellKind
    life_cycles: float
    history: History

    @property
    def batch(self) -> str:
        """The cells that were bought and tested together. Only Severson's names tell the batches of one set apart."""
        return f"{self.dataset}/{self.name[:2]}" if self.dataset == "severson" else self.dataset

    def is_in(self, groups: str | None) -> bool:
        """Whether it is of one of these sets or batches, which commas separate."""
        return bool({self.dataset, self.batch} & set((groups or "").split(",")))


def check_left_out(cells: list[AgeingCell], left_out: str | None) -> None:
    """Refuse a name that is no set or batch of these training cells, as it would leave nothing out."""
    names = sorted({name for cell in cells for name in (cell.dataset, cell.batch)})
    if left_out and (unknown := set(left_out.split(",")) - set(names)):
        raise InputError(f"No training set is called '{min(unknown)}'. Choose from: {', '.join(names)}.")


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
            # Millions of rows in one known layout. `read_log` would take fifty times as long.
            table = pd.read_parquet(data / "discharge" / row.file).reindex(columns=_COLUMNS)
            yield row, Run(*table.to_numpy(float).T)


def ageing_cells(data: Path, role: Role, corpus: str = "life") -> list[AgeingCell]:
    """The cycled cells of `corpus`, which is life or more/life."""
    rows = [row for row in _index(data / corpus / "cells.csv") if row.dataset not in _UNCOUNTED_SETS]
    rows = [row for row in rows if cell_role(row.dataset, row.cell, str(row.published_split)) == role]
    cells = []
    for dataset in sorted({row.dataset for row in rows}):
        folder = data / corpus / dataset
        own = [row for row in rows if row.dataset == dataset]
        cycles, curves = (
            _by_cell(folder / name, [row.cell for row in own]) for name in ("cycles.parquet", "qv.parquet")
        )
        if missing := [row.cell for row in own if row.cell not in cycles]:
            raise InputError(
                f"{folder / 'cycles.parquet'} has no rows of {missing[0]}. Add them, or drop it from cells.csv."
            )
        cells += [_ageing_cell(row, cycles[row.cell], curves.get(row.cell)) for row in own]
    return cells


def _by_cell(path: Path, names: list[str]) -> dict[Any, pd.DataFrame]:
    if not path.exists():
        return {}
    table = pd.read_parquet(path, filters=[("cell", "in", names)]).sort_values("cycle")
    return dict(iter(table.groupby("cell", observed=True)))


def _ageing_cell(row: Any, cycles: pd.DataFrame, curves: pd.DataFrame | None) -> AgeingCell:
    table, nominal_ah = cycles[cycles.discharge_capacity_ah > 0], row.nominal_capacity_ah
    columns = {str(name): values.to_numpy(float) for name, values in table.select_dtypes("number").items()}
    history = history_of(columns, nominal_ah)
    if curves is not None:
        own = curves.groupby("direction", observed=True)
        tables = {str(direction): group[["cycle", *QV_COLUMNS]].to_numpy(float) for direction, group in own}
        history = with_curves(history, tables, nominal_ah)
    kind = CellKind(chemistry_of(row.dataset, row.chemistry), nominal_ah)
    return AgeingCell(row.dataset, row.cell, kind, row.cycle_life_80, history)


def chemistry_of(dataset: str, stated: str) -> str:
    """The table's name for what a data set states, or "other". A blend goes by its first part."""
    known = (name for name in CHEMISTRIES if stated.lower().startswith(name))
    return next(known, _UNSTATED_CATHODES.get(dataset, "other"))


def read_whole(log: Path, options: LogOptions) -> Run:
    """A user's log, without the rows that lack a time, a voltage or a current."""
    table = np.array([(*sample, None) for sample in read_log(log, options)], dtype=float).reshape(-1, 5)
    table = table[np.isfinite(table[:, :3]).all(axis=1)]
    if not len(table):
        raise InputError(f"{log} has no row with a time, a voltage and a current. Check it with bms inspect.")
    return Run(*table.T)
