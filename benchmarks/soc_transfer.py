"""The SoC thesis's transfer table: its decoder learns from one chemistry's FMU, and is fine-tuned on another's cell."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from bms_export.writer import export_bundle
from bms_runtime import Cell, load_cell
from bms_runtime.loading import load_bundle
from bms_runtime.util.arrays import Array
from bms_training.data.cells import SOC_CELLS
from bms_training.data.corpus import Run, soc_runs
from bms_training.data.splits import Role
from bms_training.recipes.soc_thesis import Teacher, fine_tune_on_cell, pretrain_on_fmus
from bms_training.soc_scoring import in_the_field, score
from common import parser, print_table
from soc_methods import counting, estimator, filter_alone, network_alone

_CELLS = {"NMC": "lg-hg2", "LFP": "a123-18650"}
_TEACHERS = {"NMC": ["NMC"], "LFP": ["LFP"], "both": ["NMC", "LFP"]}


def _with_network(cell: Cell, run: Path) -> Cell:
    if not (run / "bundle").exists():
        export_bundle([run], run / "bundle")
    return replace(cell, networks=cell.networks | load_bundle(run / "bundle").networks)


def _errors(cases: Iterable[list[Run]], method: Callable[[Cell, Run], Array], cell: Cell) -> str:
    return " / ".join(f"{100 * score(case, [method(cell, run) for run in case]).error:.2f}" for case in cases)


def rows(data: Path, role: Role, runs: Path, effort: float, teachers: list[str]) -> Iterator[list[object]]:
    for chemistry, name in _CELLS.items():
        cell = load_cell(name)
        clean = [run for entry, run in soc_runs(data, SOC_CELLS[name].dataset, role) if entry.kind == "drive"]
        cases = (clean, [in_the_field(run, cell.profile.nominal_capacity_ah) for run in clean])
        errors = partial(_errors, cases)
        label = f"{chemistry}, `{name}`"
        for teacher in teachers:
            base = runs / teacher
            tuned = runs / f"{teacher}-{name}"
            if not (base / "best.safetensors").exists():
                taught_by = [Teacher(load_cell(_CELLS[one]).profile) for one in _TEACHERS[teacher]]
                pretrain_on_fmus(taught_by, base, "edge", 0, effort)
            if not (tuned / "best.safetensors").exists():
                fine_tune_on_cell(data, cell.profile, base, tuned, 0, effort)
            before, after = (_with_network(cell, run) for run in (base, tuned))
            figures = [errors(network_alone, before), errors(network_alone, after), errors(estimator, after)]
            yield [label, f"decoder, from the FMU of {teacher}", *figures]
            label = ""
        yield ["", "the shipped LSTM", "", errors(network_alone, cell), errors(estimator, cell)]
        yield ["", "the filter with no network", "", "", errors(filter_alone, cell)]
        yield ["", "counting", "", errors(counting, cell), ""]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--runs", type=Path, default=Path("runs/transfer"), help="where the runs are kept")
    options.add_argument("--effort", type=float, default=1.0, help="as for bms-train thesis")
    options.add_argument("--teachers", nargs="+", choices=_TEACHERS, default=list(_TEACHERS), help="whose FMUs teach")
    given = options.parse_args()
    header = ["Measured cell", "Method", "Alone, before fine-tuning", "Alone", "In the estimator"]
    print_table(header, rows(given.data, given.role, given.runs, given.effort, given.teachers))
