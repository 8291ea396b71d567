"""Cells that aged in storage, with a capacity for each check-up."""

from pathlib import Path

import numpy as np
import pandas as pd

from bms_bridge import InputError
from bms_runtime.soh.history import CellKind, History
from bms_training.data.corpus import AgeingCell, chemistry_of
from bms_training.data.splits import Role, storage_role


def stored_cells(data: Path, role: Role) -> list[AgeingCell]:
    """A set that states no nominal capacity is given its first one."""
    path = data / "more/life/calendar.csv"
    if not path.is_file():
        raise InputError(f"{path} is missing. Point --data at the folder that holds life/ and more/life/.")
    cells = []
    for _, rows in pd.read_csv(path).sort_values("days").groupby(["dataset", "cell"]):
        first = rows.iloc[0]
        if storage_role(first.dataset, first.cell) != role:
            continue
        nominal_ah = float(first.nominal_capacity_ah if first.nominal_capacity_ah > 0 else first.capacity_ah)
        history = History.of(
            np.full(len(rows), np.nan),
            rows.capacity_ah.to_numpy(float) / nominal_ah,
            days=rows.days.to_numpy(float),
            temperature_c=rows.storage_c.to_numpy(float),
            soc=rows.storage_soc.to_numpy(float),
        )
        kind = CellKind(chemistry_of(first.dataset, first.chemistry), nominal_ah)
        cells.append(AgeingCell(first.dataset, first.cell, kind, np.nan, history))
    return cells
