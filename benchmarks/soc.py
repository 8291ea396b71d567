"""State-of-charge error on held-out drives, start unknown: built-in cells, then each as a cell never seen."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from bms_runtime import Cell, load_cell
from bms_training.data.cells import SOC_CELLS
from bms_training.data.corpus import Run, soc_runs
from bms_training.data.splits import Role
from bms_training.soc_scoring import Score, in_the_field, score
from common import parser, print_table
from soc_methods import METHODS
from soc_unseen import fitted, left_out

# By method, the scores clean and in the field.
Scores = list[tuple[Score, Score]]
BUILT_IN = {
    "built-in LG and Samsung": (("lg-hg2", "samsung-30t"), "0.4 / 0.5"),
    "built-in Panasonic": (("panasonic-18650pf",), "1.0 / 1.5"),
    "built-in LFP": (("a123-26650", "a123-18650"), "0.8 / 2.0"),
}
CASES = ("built-in", "curve", "fit")


def drives(data: Path, dataset: str, role: Role, coldest_c: float) -> list[Run]:
    return [run for row, run in soc_runs(data, dataset, role) if row.kind == "drive" and row.ambient_c >= coldest_c]


def scores(cell: Cell, runs: list[Run]) -> Scores:
    field = [in_the_field(run, cell.profile.nominal_capacity_ah) for run in runs]
    return [
        (score(runs, [method(cell, run) for run in runs]), score(field, [method(cell, run) for run in field]))
        for method in METHODS
    ]


def row(label: str, target: str, count: int, table: Scores) -> list[object]:
    errors = [f"{100 * clean.error:.2f} / {100 * field.error:.2f}" for clean, field in table]
    in_band = " / ".join(f"{100 * one.in_band:.0f}" for one in table[0]) + " %"
    return [label, count, target, errors[0], in_band, *errors[1:]]


def group(
    label: str, target: str, cells: dict[str, Callable[[], Cell]], runs: dict[str, list[Run]]
) -> Iterator[list[object]]:
    """The mean over the cells, each counting alike, and then each by itself."""
    tables = {name: scores(cell(), runs[name]) for name, cell in cells.items()}
    mean = [(Score(*clean), Score(*field)) for clean, field in np.mean(list(tables.values()), axis=0)]
    yield row(f"**{label}**", target, sum(len(runs[name]) for name in cells), mean)
    if len(tables) > 1:
        yield from (row(f"`{name}`", "", len(runs[name]), table) for name, table in tables.items())


def rows(data: Path, role: Role, store: Path, cases: list[str]) -> Iterator[list[object]]:
    if "built-in" in cases:
        runs = {name: drives(data, source.dataset, role, -np.inf) for name, source in SOC_CELLS.items()}
        for label, (names, target) in BUILT_IN.items():
            yield from group(label, target, {name: partial(load_cell, name) for name in names}, runs)
    runs = {name: drives(data, source.dataset, role, 0) for name, source in SOC_CELLS.items()}
    if "curve" in cases:
        cells = {name: partial(left_out, data, store, name, True) for name in SOC_CELLS}
        yield from group("unseen, given its OCV curve", "1.5 / 2.5", dict(cells), runs)
    if "fit" in cases:
        cells = {name: partial(fitted, data, store, name) for name in SOC_CELLS}
        yield from group("unseen, after `fit`", "0.8 / 1.2", dict(cells), runs)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--runs", type=Path, default=Path("runs"), help="keeps what is trained without each cell")
    options.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    given = options.parse_args()
    header = ["Case", "Drives", "Target", "Estimator", "In band", "Counting", "Filter alone", "Network alone"]
    print_table(header, rows(given.data, given.role, given.runs, given.cases))
