"""Life forecasts for held-out cells by each model and by simple baselines, and live SoH and RUL over whole lives."""

import argparse
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import get_args

import numpy as np

from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.life import fade_modes
from bms_runtime.life.ensemble import MODELS, choose_networks, forecast_life
from bms_runtime.life.inputs import DEFAULT_EOL_SOH, age
from bms_runtime.loading import SHIPPED_LIFE, load_bundle
from bms_runtime.soh.history import MIN_MEASUREMENTS, History
from bms_training.data.corpus import AgeingCell, ageing_cells
from bms_training.data.splits import Role
from common import inside, parser, print_table
from life_baselines import Guess, straight_line, training_mean, variance_model
from life_live import LIVE_HEADER, live_rows
from life_plans import PLAN_HEADER, plan_rows

Method = Callable[[AgeingCell, History], Guess | None]
Networks = dict[str, OnnxNetwork]
_SCORES = ["Forecasts", "RMSE / cycles", "Mean error / %", "Median error / %", "Capacity MAPE / %", "In band"]
_KNEES = ["Case", "Cells", "With a knee", "Told right", "Median error of the knee / % of life"]


@dataclass(frozen=True)
class Case:
    label: str
    cells: list[AgeingCell]
    known_cycles: Callable[[float], float]  # From the cell's life.
    bare: bool = False
    times: tuple[int, ...] = (1,)  # Each cell is forecast from these multiples of its known cycles.

    def histories(self) -> Iterator[tuple[AgeingCell, History]]:
        for cell, times in product(self.cells, self.times):
            history = cell.history.take(cell.history.cycle <= times * self.known_cycles(cell.life_cycles))
            if len(history.cycle) >= MIN_MEASUREMENTS:
                yield cell, History.of(history.cycle, history.soh) if self.bare else history


def cases(cells: list[AgeingCell], left_out: str) -> list[Case]:
    severson = [cell for cell in cells if cell.dataset == "severson"]
    others = [cell for cell in cells if cell.dataset not in ("severson", "oxford", left_out)]
    return [
        Case("Severson, from 100 cycles", severson, lambda _: 100),
        Case("Severson, from 100 cycles of capacity alone", severson, lambda _: 100, bare=True),
        Case("Severson, from 20 cycles", severson, lambda _: 20),
        Case("Other sets, from a fifth of life", others, lambda life: life / 5),
        Case("Other sets, from half of life", others, lambda life: life / 2),
        Case(
            f"{left_out.title()}, left out whole, from half of life",
            [c for c in cells if c.dataset == left_out],
            lambda life: life / 2,
        ),
    ]


def by_networks(networks: Networks) -> Method:
    def guess(cell: AgeingCell, history: History) -> Guess:
        forecast = forecast_life(networks, history, cell.kind, DEFAULT_EOL_SOH)
        low, life, high = (np.inf if end is None else end for end in forecast.eol_cycles)
        return Guess(life, forecast.cycle, forecast.soh[1], (low, high))

    return guess


def scores(case: Case, method: Method) -> list[object] | None:
    rows = []
    for cell, history in case.histories():
        if (guess := method(cell, history)) is None:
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
        "" if np.isnan(low).all() else inside(life, low, high),
    ]


def knee_row(case: Case, accept: Networks) -> list[object]:
    """The true knee is found on the measured curve by the rule that ACCEPT applies to its own."""
    rows = []
    for cell, history in case.histories():
        curve = np.interp(np.linspace(0, cell.life_cycles, 200), cell.history.cycle, cell.history.smooth)
        (kneed,), (share,) = fade_modes.knee(curve[None])
        retrieval = forecast_life(accept, history, cell.kind, DEFAULT_EOL_SOH).members["accept"].retrieval
        assert retrieval
        found = retrieval.diagnose(history.settled[-1] - DEFAULT_EOL_SOH)
        cycle = np.inf if found.knee_ahead is None else history.cycle[-1] + age(history) * found.knee_ahead[1]
        rows.append([kneed, found.knee_chance, abs(cycle / cell.life_cycles - share)])
    kneed, chance, miss = np.array(rows).T
    right, error = np.mean((chance >= 0.5) == kneed), np.median(miss[kneed > 0]) if kneed.any() else np.nan
    return [case.label, len(rows), int(kneed.sum()), f"{100 * right:.0f} %", f"{100 * error:.1f}"]


def held_out_and_train(data: Path, role: Role, left_out: str) -> tuple[list[AgeingCell], list[AgeingCell]]:
    """Every cell of a set that was left out is held out, whatever its role."""
    by_role = {name: ageing_cells(data, name) for name in get_args(Role)}
    unseen = [cell for cells in by_role.values() for cell in cells if cell.dataset == left_out]
    held_out, train = ([cell for cell in by_role[name] if cell.dataset != left_out] for name in (role, "train"))
    return held_out + unseen * (role == "test" or left_out != "oxford"), train


def tables(given: argparse.Namespace) -> Iterator[tuple[list[str], Iterable[list[object]]]]:
    networks = load_bundle(given.bundle).networks
    cells, train = held_out_and_train(given.data, given.role, given.left_out)
    every = cases([cell for cell in cells if np.isfinite(cell.life_cycles)], given.left_out)
    methods = {name: by_networks(some) for name in MODELS if (some := choose_networks(networks, name))}
    methods |= {"training mean": training_mean(train), "straight line": straight_line}
    methods["variance model"] = variance_model(train)
    rows = ([case.label, name, *row] for case in every for name, one in methods.items() if (row := scores(case, one)))
    yield ["Case", "Method", *_SCORES], rows

    groups = {"Severson": every[0].cells, "Other sets": every[3].cells, given.left_out.title(): every[5].cells}
    tenths = [Case(name, own, lambda life: life / 10, times=tuple(range(1, 10))) for name, own in groups.items()]
    rows = ([case.label, *row] for case in tenths if (row := scores(case, methods["ensemble"])))
    yield ["From each tenth of life", *_SCORES], rows
    if "accept" in networks:
        yield _KNEES, (knee_row(case, {"accept": networks["accept"]}) for case in every[::3] if case.cells)
    yield PLAN_HEADER, plan_rows(choose_networks(networks, "ensemble"), cells, train)
    if not given.no_replays:
        yield LIVE_HEADER, live_rows(given.data, given.role)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--bundle", type=Path, default=SHIPPED_LIFE, help="other life networks, for the forecasts")
    options.add_argument("--left-out", default="oxford", help="the set that they were trained without")
    options.add_argument("--no-replays", action="store_true", help="skip the whole-life logs, which take minutes")
    for table in tables(options.parse_args()):
        print_table(*table)
        print()
