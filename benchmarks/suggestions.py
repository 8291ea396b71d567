"""What `bms inspect` suggests for logs whose cell is known."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from bms_bridge.batch import Batch
from bms_runtime import LogOptions
from bms_runtime.commands.suggest import suggestion_for
from bms_runtime.suggestion import Suggestion, suggest_cell
from common import parser, print_table
from field_cells import TYPES, cell_type, scored_runs
from field_replay import field_packs

_FAMILIES = {"nca": "nmc", "lco": "nmc", "lmo": "nmc"}
Case = tuple[Suggestion | None, str, int, float]


def _bare(path: Path) -> Suggestion | None:
    columns = pd.read_parquet(path, columns=["Test Time / s", "Voltage / V", "Current / A"]).dropna().to_numpy(float).T
    return suggest_cell([Batch(columns[0], columns[1], columns[2], columns[2] * np.nan)])


def _row(label: str, cases: list[Case]) -> list[object]:
    right = [case for case in cases if case[0] and case[0].chemistry == _FAMILIES.get(case[1], case[1])]
    series = np.array([abs(found.series / true - 1) for found, _, true, _ in right if found])
    sizes = np.array([abs(found.capacity_ah / ah - 1) for found, _, _, ah in right if found and found.capacity_ah])
    counts = [len(cases), len(right), np.sum(series == 0), np.sum(series <= 0.05), len(sizes)]
    return [label, *counts, f"{100 * np.median(sizes):.0f} / {100 * sizes.max():.0f}"]


def rows(data: Path) -> Iterator[list[object]]:
    packs = field_packs(data)
    packs = [pack for pack in packs if pack.dataset != "cmu_drone"] + [p for p in packs if p.dataset == "cmu_drone"][:1]
    for label, suggest in (
        ("Packs, with all their columns", lambda path: suggestion_for(path, LogOptions())),
        ("Packs, from voltage and current alone", _bare),
    ):
        yield _row(label, [(suggest(data / "field" / p.file), p.chemistry, p.series, p.capacity_ah) for p in packs])
    kinds = [cell_type(data, name) for name in TYPES]
    cases: list[Case] = [
        (
            suggest_cell([Batch(run.time_s, run.voltage_v, run.current_a, run.temperature_c)]),
            kind.chemistry,
            1,
            kind.capacity_ah,
        )
        for kind in kinds
        for run in scored_runs(kind)
    ]
    yield _row("Four hours of cell types left out", cases)


if __name__ == "__main__":
    header = ["Logs", "Count", "Right chemistry", "Right series count", "Within 5 %", "With a capacity"]
    print_table([*header, "Its error / %, median / worst"], rows(parser(__doc__, roles=False).parse_args().data))
