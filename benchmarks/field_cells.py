"""Cell types left out of everything: known by chemistry and capacity alone, then after a few of their own logs."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bms_runtime import Cell, Estimator, InputError, load_cell
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run
from bms_training.soc_scoring import in_the_field, score
from common import print_table
from field_counter import counted_soc
from field_replay import Setup, manifest

# By data set: its folder, and the chemistry that it is given as.
TYPES = {
    "plett_atl": ("more/soc", "lfp"),
    "plett_p14": ("more/soc", "nmc"),
    "shi_lfp": ("more/soc", "lfp"),
    "tran_lfp": ("more/soc", "lfp"),
    "lg_m50t": ("more/soc", "nmc"),
    "ornl_leaf": ("more/soc", "nmc"),  # Not as lmo, whose prior comes from this very cell.
    "turnigy_graphene": ("soc", "lco"),
}
_SCORED_KINDS = ("drive", "hppc")
_SCORED_S = 4 * 3600
_MOST_EARLIER = 4
_ROOM_C = 25.0


class CellType(NamedTuple):
    """`earlier` has, for each run that is scored, the other runs that the estimator learns from."""

    name: str
    chemistry: str
    capacity_ah: float
    earlier: dict[Path, tuple[Path, ...]]


class Scores(NamedTuple):
    """Each has the rows clean and in the field, and the columns error and share in the band."""

    cell_type: CellType
    counter: Array
    before: Array
    after: Array | None  # None for a type that has no other run.


def _ambient_c(row: Any) -> float:
    return _ROOM_C if np.isnan(row.ambient_c) else row.ambient_c


def cell_type(data: Path, name: str) -> CellType:
    """Score the run nearest room temperature and the coldest other, with drives before pulse tests."""
    folder = data / TYPES[name][0]
    rows = [row for row in manifest(folder) if row.dataset == name]
    # Slow tests come last, as a pack in service has none to learn from.
    rows.sort(key=lambda row: (row.kind not in _SCORED_KINDS, abs(_ambient_c(row) - _ROOM_C), not row.starts_full))
    eligible = [row for row in rows if row.kind in _SCORED_KINDS and _ambient_c(row) >= 0]
    if not eligible:
        raise InputError(f"{folder} has no drive or pulse test of {name} at 0 degC and up. Leave it out with --only.")
    first, *rest = sorted(eligible, key=lambda row: row.kind != "drive")
    rest.sort(key=lambda row: (row.kind != "drive", _ambient_c(row)))
    scored = [folder / row.file for row in (first, *rest[:1])]
    # A run that is scored serves the other only where runs are few, so most types are learned once for both.
    unscored = [folder / row.file for row in rows if _ambient_c(row) >= 0 and folder / row.file not in scored]
    earlier = {path: tuple(other for other in unscored + scored if other != path)[:_MOST_EARLIER] for path in scored}
    return CellType(name, TYPES[name][1], first.nominal_capacity_ah, earlier)


def _estimator(cell: Cell, state: bytes | None) -> Estimator:
    """As `bms replay --state` begins a log."""
    estimator = Estimator(cell)
    if state is not None:
        estimator.restore_state(state)
    estimator.begin_log()
    return estimator


def _learned(setup: Setup, cell: Cell, paths: tuple[Path, ...]) -> bytes | None:
    state = None
    for path in paths:
        estimator = _estimator(cell, state)
        for sample in Run.read(path).take(slice(setup.rows)).samples():
            estimator.step(sample)
        state = estimator.dump_state()
    return state


def _band(cell: Cell, run: Run, state: bytes | None) -> Array:
    estimates = map(_estimator(cell, state).step, run.samples())
    return np.array([(estimate.soc_lo, estimate.soc, estimate.soc_hi) for estimate in estimates], float)


def scored_runs(kind: CellType, rows: int | None = None) -> list[Run]:
    whole = [Run.read(path).take(slice(rows)) for path in kind.earlier]
    return [run.take(run.time_s - run.time_s[0] <= _SCORED_S) for run in whole]


def type_scores(setup: Setup, kind: CellType) -> Scores:
    cell = load_cell(chemistry=kind.chemistry, capacity_ah=kind.capacity_ah)
    clean = scored_runs(kind, setup.rows)
    cases = (clean, [in_the_field(run, kind.capacity_ah) for run in clean])

    def counted(run: Run) -> Array:
        return np.repeat(counted_soc(run, kind.chemistry, kind.capacity_ah)[:, None], 3, axis=1)

    def estimated(states: list[bytes | None]) -> Array:
        bands = ([_band(cell, run, state) for run, state in zip(runs, states, strict=True)] for runs in cases)
        return np.array(list(map(score, cases, bands)))

    counter = np.array([score(runs, list(map(counted, runs))) for runs in cases])
    learned = {paths: _learned(setup, cell, paths) for paths in set(kind.earlier.values())}
    after = estimated([learned[paths] for paths in kind.earlier.values()]) if all(learned) else None
    return Scores(kind, counter, estimated([None] * len(clean)), after)


def _errors(scores: Array) -> str:
    return " / ".join(f"{100 * error:.1f}" for error in scores[:, 0])


def _figures(scores: Array | None) -> list[str]:
    if scores is None:
        return ["", ""]
    return [_errors(scores), " / ".join(f"{100 * share:.0f}" for share in scores[:, 1]) + " %"]


def _rows(types: list[Scores]) -> Iterator[list[object]]:
    for kind, counter, before, after in types:
        runs = ", ".join(path.stem for path in kind.earlier)
        others = max(map(len, kind.earlier.values()))
        yield [
            f"`{kind.name}` as {kind.chemistry}",
            runs,
            _errors(counter),
            *_figures(before),
            others,
            *_figures(after),
        ]
    learned = [one.after for one in types if one.after is not None]
    yield [
        f"**mean of {len(types)} types**",
        "",
        _errors(np.mean([one.counter for one in types], axis=0)),
        *_figures(np.mean([one.before for one in types], axis=0)),
        f"{len(learned)} types have some",
        *_figures(np.mean(learned, axis=0) if learned else None),
    ]
    yield ["**target**", "", "", "5 / 7", "70 to 92 %", "2 to 4", "2 / 3", "70 to 92 %"]


def print_types(types: list[Scores]) -> None:
    header = ["Cell type", "Scored runs", "Counter", "Error", "In band", "Other runs", "Error after them", "In band"]
    print_table(header, _rows(types))
