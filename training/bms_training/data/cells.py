"""The built-in cells, and their profiles fitted from training runs alone."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bms_bridge import InputError
from bms_runtime.cell.profile import CellProfile
from bms_training.circuit_fit import fit_circuit
from bms_training.data.corpus import Run, discharge_logs, soc_rows, soc_runs
from bms_training.data.splits import Role


@dataclass(frozen=True)
class BuiltInCell:
    dataset: str
    chemistry: str
    credit: str
    # Cells in the ageing corpus that give the profile, where the SoC corpus has none. The first gives the curve.
    ageing_cells: tuple[str, ...] = ()


CELLS = {
    "lg-hg2": BuiltInCell(
        "lg_18650hg2",
        "nmc",
        "Kollmeyer, Vidal, Naguib and Skells, McMaster University, doi:10.17632/cp3473x7xv.3",
    ),
    "panasonic-18650pf": BuiltInCell(
        "panasonic_18650pf", "nca", "Kollmeyer, University of Wisconsin-Madison, doi:10.17632/wykht8y7tg.1"
    ),
    "samsung-30t": BuiltInCell(
        "samsung_30t", "nmc", "Kollmeyer and Skells, McMaster University, doi:10.17632/9xyvy2njj3"
    ),
    "a123-26650": BuiltInCell("plett_a123", "lfp", "Plett, University of Colorado Colorado Springs"),
    "a123-18650": BuiltInCell(
        "calce_a123",
        "lfp",
        "CALCE, University of Maryland; Xing, He, Pecht and Tsui, Applied Energy 113 (2014)",
    ),
    "nasa-18650": BuiltInCell(
        "nasa_pcoe",
        "lco",
        "Saha and Goebel, NASA Ames Prognostics Center",
        ("B0005", "B0025", "B0030", "B0047"),
    ),
    "calce-cs2": BuiltInCell("calce_cs2", "lco", "CALCE, University of Maryland", ("CS2_35",)),
}
SOC_CELLS = {name: cell for name, cell in CELLS.items() if not cell.ageing_cells}
_YOUNG_CYCLES = range(2, 6)
# The ageing corpus has no slow discharge. A young cell is taken to keep this much back at 1 C and the
# cut-off, and to hold at least this share of its nominal capacity when the cold ends a discharge early.
_KEPT_BACK = 0.02
_LEAST_SLOW_SHARE = 0.9
_AGEING_CUTOFF_V = 2.7


def built_in(name: str) -> BuiltInCell:
    if name not in CELLS:
        raise InputError(f"Unknown cell '{name}'. Choose from: {', '.join(CELLS)}.")
    return CELLS[name]


def soc_cell(name: str) -> BuiltInCell:
    if built_in(name).ageing_cells:
        raise InputError(f"{name} has no runs with a reference SoC. Use 'bms-train profile' for it.")
    return SOC_CELLS[name]


def fit_profile(data: Path, name: str) -> CellProfile:
    cell = built_in(name)
    return (_from_ageing_logs if cell.ageing_cells else _from_soc_runs)(data, name, cell)


def sound_soc_runs(data: Path, dataset: str, role: Role) -> list[Run]:
    """Without the slow charges whose counter does not arrive at full: their SoC axis is off."""
    return [run for row, run in soc_runs(data, dataset, role) if "slow_charge" not in row.file or run.soc.max() > 0.98]


def room_slow_discharge(data: Path, dataset: str) -> tuple[Any, Run]:
    """The training one that is nearest 25 degC, with its manifest row."""
    rows = [row for row in soc_rows(data, dataset, "train") if "slow_discharge" in row.file]
    row = min(rows, key=lambda row: abs(row.ambient_c - 25))
    return row, Run.read(data / "soc" / row.file)


def _from_soc_runs(data: Path, name: str, cell: BuiltInCell) -> CellProfile:
    runs = sound_soc_runs(data, cell.dataset, "train")
    row, slow = room_slow_discharge(data, cell.dataset)
    circuit = fit_circuit(runs, slow, row.nominal_capacity_ah)
    ratings = (row.nominal_capacity_ah, row.reference_capacity_ah, row.v_min, row.v_max)
    return CellProfile(name, cell.chemistry, *ratings, circuit, cell.credit)


def _from_ageing_logs(data: Path, name: str, cell: BuiltInCell) -> CellProfile:
    logs = {row.cell: (row, log) for row, log in discharge_logs(data, "train") if row.cell in cell.ageing_cells}
    cycles = []
    for row, log in (logs[source] for source in cell.ageing_cells):
        number = pd.read_parquet(data / "discharge" / row.file)["Cycle Count / 1"].to_numpy()
        cycles += [_labelled(log.take(number == n), row.nominal_capacity_ah) for n in _YOUNG_CYCLES]
    runs = [run for run, _ in cycles]
    discharge = runs[0].take(slice(int(np.argmax(runs[0].soc)), None))
    circuit = fit_circuit(runs, discharge, row.nominal_capacity_ah)
    slow_capacity_ah = float(np.mean([capacity_ah for _, capacity_ah in cycles]))
    ratings = (row.nominal_capacity_ah, slow_capacity_ah, _AGEING_CUTOFF_V, row.v_max)
    return CellProfile(name, cell.chemistry, *ratings, circuit, cell.credit)


def _labelled(cycle: Run, nominal_capacity_ah: float) -> tuple[Run, float]:
    """A charge and the discharge after it, with SoC counted from the full point between them."""
    cycle = cycle.take(slice(int(np.argmax(cycle.current_a > 0.1)), None))
    charge_ah = cycle.charge_ah() - cycle.charge_ah().max()
    delivered_ah = -charge_ah[np.argmax(charge_ah) :][cycle.voltage_v[np.argmax(charge_ah) :] > _AGEING_CUTOFF_V].min()
    capacity_ah = max(delivered_ah / (1 - _KEPT_BACK), _LEAST_SLOW_SHARE * nominal_capacity_ah)
    return replace(cycle, soc=1 + charge_ah / capacity_ah), capacity_ah
