"""What the ensemble says a change of rate does to life, beside what cells that ran at those rates showed."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from bms_runtime.soh.history import History
from bms_runtime.util.arrays import first_crossing
from bms_training.data.corpus import AgeingCell
from life_command import forecast

PLAN_HEADER = ["Cells", "Charge rate", "Held-out cells", "Forecast life, times", "Measured life, times"]
# Sets with groups of cells that differ in the charge rate. No cell changed its rate, so this compares groups.
_CHANGES = (
    ("xjtu", "nmc", 3.0, 2.0),
    ("tju", "nca", 0.5, 0.25),
    ("tju", "nca", 0.5, 1.0),
    ("severson", "lfp", 4.8, 3.6),
)
_KNOWN_CYCLES = 15
_LEVEL = 0.85  # Some of these tests stopped short of 80 %.


def _measured_life(history: History) -> float:
    return first_crossing(history.cycle, history.smooth, _LEVEL) or np.inf


def plan_rows(held_out: list[AgeingCell], train: list[AgeingCell]) -> Iterator[list[object]]:
    def group(cells: list[AgeingCell], dataset: str, chemistry: str, c_rate: float) -> list[AgeingCell]:
        alike = (cell for cell in cells if (cell.dataset, cell.kind.chemistry) == (dataset, chemistry))
        return [cell for cell in alike if abs(cell.history.recent("charge_c_rate") / c_rate - 1) < 0.05]

    def life(cell: AgeingCell, c_rate: float) -> float:
        history = cell.history.take(cell.history.cycle <= _KNOWN_CYCLES)
        with TemporaryDirectory() as folder:
            plan = Path(folder) / "plan.csv"
            plan.write_text(f"charge_c_rate\n{c_rate}\n")
            return forecast(history, cell.kind, "--eol-soh", _LEVEL, "--plan", plan)["eol_cycle"] or np.inf

    for dataset, chemistry, old_c_rate, new_c_rate in _CHANGES:
        if cells := group(held_out, dataset, chemistry, old_c_rate):
            told = np.median([life(cell, new_c_rate) / life(cell, old_c_rate) for cell in cells])
            old, new = (
                np.median(
                    [_measured_life(cell.history) for cell in group(held_out + train, dataset, chemistry, c_rate)]
                )
                for c_rate in (old_c_rate, new_c_rate)
            )
            yield [
                f"{dataset} {chemistry}",
                f"{old_c_rate:g} to {new_c_rate:g} C",
                len(cells),
                f"{told:.2f}",
                f"{new / old:.2f}",
            ]
