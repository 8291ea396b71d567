"""Life forecasts for held-out cells beside simple baselines, and live SoH and RUL over whole lives and in the field."""

import argparse
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import get_args

import numpy as np

from bms_runtime.life.ensemble import AGEING, ENSEMBLE, MODELS
from bms_runtime.life.inputs import DEFAULT_EOL_SOH, EARLY_CURVES, NETWORKS
from bms_runtime.loading import load_bundle
from bms_runtime.soh.history import Curves, History
from bms_runtime.util.arrays import first_crossing
from bms_runtime.util.storage import encode
from bms_training.data.corpus import AgeingCell, ageing_cells
from bms_training.data.splits import Role
from bms_training.priors.ageing import ageing_priors
from common import parser, print_table
from life_baselines import Guess, straight_line, training_mean, variance_model
from life_command import BAND_HEADER, band_scores, forecast
from life_diagnosis import KNEE_HEADER, SPLIT_HEADER, knee_row, split_rows
from life_field import FIELD_HEADER, field_rows
from life_live import LIVE_HEADER, live_rows
from life_plans import PLAN_HEADER, plan_rows
from life_rates import RATE_HEADER, rate_rows
from life_sodium import SODIUM_HEADER, sodium_rows
from life_storage import STORAGE_HEADER, storage_rows

Method = Callable[[AgeingCell, History, float], Guess | None]
Table = tuple[list[str], Iterable[list[object]]]
_SCORES = ["Forecasts", "RMSE / cycles", "Mean error / %", "Median error / %", "Capacity MAPE / %", *BAND_HEADER]
_SEVERSON_CURVES = 99
_GESLIN_EOL_SOH = 0.85  # Most of those tests stopped short of 80 %.
_LEAST_ROWS = 3


@dataclass(frozen=True)
class Case:
    label: str
    cells: list[AgeingCell]
    known_cycles: Callable[[float], float]  # From the cell's life.
    bare: bool = False
    times: tuple[int, ...] = (1,)  # Each cell is forecast from these multiples of its known cycles.
    eol_soh: float = DEFAULT_EOL_SOH

    def histories(self) -> Iterator[tuple[AgeingCell, History]]:
        for cell, times in product(self.cells, self.times):
            history = cell.history.take(cell.history.cycle <= times * self.known_cycles(cell.life_cycles))
            if history.cycled or (len(history.cycle) >= _LEAST_ROWS and cell.dataset == "geslin"):
                yield cell, History.of(history.cycle, history.soh) if self.bare else history


def ended(data: Path, role: Role, corpus: str = "life") -> list[AgeingCell]:
    return [cell for cell in ageing_cells(data, role, corpus) if np.isfinite(cell.life_cycles)]


def geslin(data: Path) -> list[AgeingCell]:
    cells = [cell for cell in ageing_cells(data, "test", "more/life") if cell.dataset == "geslin"]
    lives = [first_crossing(cell.history.cycle, cell.history.soh, _GESLIN_EOL_SOH) for cell in cells]
    return [replace(cell, life_cycles=life) for cell, life in zip(cells, lives, strict=True) if life]


def cases(data: Path, role: Role) -> list[Case]:
    cells = ended(data, role)
    severson = [cell for cell in cells if cell.dataset == "severson"]
    others = [cell for cell in cells if cell.dataset not in ("severson", "oxford")]
    oxford = [cell for cell in cells if cell.dataset == "oxford"]
    driven = geslin(data) if role == "test" else []
    return [
        Case("Severson, from 100 cycles", severson, lambda _: 100),
        Case("Severson, from 100 cycles of capacity alone", severson, lambda _: 100, bare=True),
        Case("Severson, from 20 cycles", severson, lambda _: 20),
        Case("Other sets, from a fifth of life", others, lambda life: life / 5),
        Case("Other sets, from half of life", others, lambda life: life / 2),
        Case("Oxford, left out whole, from half of life", oxford, lambda life: life / 2),
        Case(
            "Geslin, left out whole, from half of life to 85 %", driven, lambda life: life / 2, eol_soh=_GESLIN_EOL_SOH
        ),
    ]


def by_command(*flags: object) -> Method:
    def guess(cell: AgeingCell, history: History, eol_soh: float) -> Guess | None:
        report = forecast(history, cell.kind, "--eol-soh", eol_soh, *flags)
        if EARLY_CURVES in flags and (history.curves is None or cell.dataset != "severson"):
            return None
        if report["soh"] is None:  # It is 100 % off, and outside its band.
            return Guess(0.0, history.cycle, history.soh, (0.0, 0.0))
        low, life, high = (report[f"eol{edge}_cycle"] or np.inf for edge in ("_lo", "", "_hi"))
        ahead = report["trajectory"]
        soh = np.array(ahead["capacity_ah"]) / cell.kind.nominal_capacity_ah
        return Guess(life, np.array(ahead["cycle"]), soh, (low, high))

    return guess


def scores(case: Case, method: Method) -> list[object] | None:
    rows = []
    for cell, history in case.histories():
        if (guess := method(cell, history, case.eol_soh)) is None:
            return None
        ahead = (cell.history.cycle > history.cycle[-1]) & (cell.history.cycle <= cell.life_cycles)
        ratio = np.interp(cell.history.cycle[ahead], guess.cycle, guess.soh) / cell.history.soh[ahead]
        rows.append(
            [cell.life_cycles, guess.life_cycles, np.mean(np.abs(ratio - 1)) if ahead.any() else np.nan, *guess.band]
        )
    if not rows:
        return None
    life, guessed, capacity, low, high = np.array(rows).T
    errors = np.abs(guessed / life - 1)
    return [
        len(life),
        f"{np.sqrt(np.mean((guessed - life) ** 2)):.0f}",
        *(f"{100 * error:.1f}" for error in (errors.mean(), np.median(errors))),
        f"{100 * np.nanmean(capacity):.2f}",
        *(["", ""] if np.isnan(low).all() else band_scores(life, low, high)),
    ]


def _compared(every: list[Case], methods: dict[str, Method]) -> Iterator[list[object]]:
    for case in every:
        rows = [[name, *row] for name, method in methods.items() if (row := scores(case, method))]
        yield from (["" if at else case.label, *row] for at, row in enumerate(rows))


def _rivals(train: list[AgeingCell]) -> dict[str, Method]:
    return {
        "training mean": training_mean(train),
        "straight line": straight_line,
        "variance model": variance_model(train),
    }


def summaries(given: argparse.Namespace) -> Iterator[Table]:
    every = cases(given.data, given.role)
    flags = _flags(given)
    methods = {name: by_command("--model", name, *flags) for name in MODELS} | _rivals(ended(given.data, "train"))
    yield ["Case", "Method", *_SCORES], _compared(every, methods)
    groups = {"Severson": every[0].cells, "Other sets": every[3].cells, "Oxford": every[5].cells}
    fifths = [Case(name, own, lambda life: life / 10, times=(1, 3, 5, 7, 9)) for name, own in groups.items()]
    rows = ([case.label, *row] for case in fifths if (row := scores(case, methods[ENSEMBLE])))
    yield ["From 10, 30, ... 90 % of life", *_SCORES], rows


def _flags(given: argparse.Namespace) -> tuple[object, ...]:
    return ("--bundle", given.bundle) if given.bundle else ()


def curves(given: argparse.Namespace) -> Iterator[Table]:
    """Whether the GRU reads its Q(V) matrix."""
    case = cases(given.data, given.role)[0]
    known = [cell.history.curves for cell in ended(given.data, "train") if cell.dataset == "severson"]
    mean = np.mean([one.charge for one in known if one and len(one.cycle) == _SEVERSON_CURVES], axis=0)
    gru = by_command("--model", "gru", *_flags(given))

    def given_instead(others: Curves | None) -> Method:
        return lambda cell, history, eol_soh: gru(cell, replace(history, curves=others), eol_soh)

    methods = {
        "GRU with its own curves": gru,
        "with the training cells' mean": given_instead(Curves(np.arange(2.0, 2 + _SEVERSON_CURVES), mean, True)),
        "with none": given_instead(None),
    }
    yield ["Case", "Method", *_SCORES], _compared([case], methods)


def diagnosis(given: argparse.Namespace) -> Iterator[Table]:
    every = cases(given.data, given.role)
    chosen = [every[at] for at in (0, 3, 4, 5) if every[at].cells]
    yield KNEE_HEADER, (knee_row(case.label, case.histories(), _flags(given)) for case in chosen)
    yield SPLIT_HEADER, split_rows(_flags(given))


def left_out(given: argparse.Namespace) -> Iterator[Table]:
    """Each held-out cell by the networks, the priors and the baselines that never met its batch or its set."""
    cells = ended(given.data, given.role)
    train = ended(given.data, "train")
    by_batch: dict[str, dict[str, Method]] = {}
    with TemporaryDirectory() as folder:
        for at, bundle in enumerate(given.folds):
            networks = load_bundle(bundle).networks
            groups = next(iter(networks.values())).card.left_out
            priors = Path(folder) / f"{at}.json"
            priors.write_bytes(encode(ageing_priors(given.data, groups)))
            # A network that the bundle lacks would join the ensemble from the shipped ones, which left nothing out.
            models = [name for name in MODELS if name in (*networks, AGEING) or set(networks) == set(NETWORKS)]
            methods = {name: by_command("--model", name, "--bundle", bundle, "--priors", priors) for name in models}
            methods |= _rivals([cell for cell in train if not cell.is_in(groups)])
            by_batch |= {cell.batch: methods for cell in cells if cell.is_in(groups)}

        def by_own_fold(name: str) -> Method:
            return lambda cell, history, eol_soh: by_batch[cell.batch][name](cell, history, eol_soh)

        severson = [cell for cell in cells if cell.batch in by_batch and cell.dataset == "severson"]
        others = [cell for cell in cells if cell.batch in by_batch and cell.dataset != "severson"]
        every = [
            Case("Severson, batch left out, from 100 cycles", severson, lambda _: 100),
            Case("Other sets, left out, from a fifth of life", others, lambda life: life / 5),
            Case("Other sets, left out, from half of life", others, lambda life: life / 2),
        ]
        if by_batch:
            names = next(iter(by_batch.values()))
            yield ["Case", "Method", *_SCORES], list(_compared(every, {name: by_own_fold(name) for name in names}))


def plans(given: argparse.Namespace) -> Iterator[Table]:
    by_role = {role: ageing_cells(given.data, role) for role in get_args(Role)}
    yield PLAN_HEADER, plan_rows(by_role[given.role], by_role["train"])


PARTS: dict[str, Callable[[argparse.Namespace], Iterable[Table]]] = {
    "summaries": summaries,
    "curves": curves,
    "diagnosis": diagnosis,
    "rates": lambda given: [(RATE_HEADER, rate_rows(given.data, _flags(given), given.plots))],
    "sodium": lambda given: [(SODIUM_HEADER, sodium_rows(given.data, given.plots))],
    "left-out": left_out,
    "storage": lambda given: [(STORAGE_HEADER, storage_rows(given.data, given.role))],
    "plans": plans,
    "whole-lives": lambda given: [(LIVE_HEADER, live_rows(given.data, given.role))],
    "field": lambda given: [(FIELD_HEADER, field_rows(given.data, given.plots))],
}

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="the tables to print")
    options.add_argument("--bundle", type=Path, help="other life networks")
    options.add_argument("--folds", nargs="*", type=Path, default=[], help="bundles from `make life-folds`")
    options.add_argument("--plots", type=Path, help="a folder for the pictures")
    arguments = options.parse_args()
    for part in arguments.only:
        for table in PARTS[part](arguments):
            print_table(*table)
            print()
