"""End-of-life forecasts for held-out cells, beside a straight line through the later half of the history."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from bms_runtime.bundle import SHIPPED_LIFE, load_bundle
from bms_runtime.features.life import MIN_MEASUREMENTS, History
from bms_runtime.life import DEFAULT_EOL_SOH, forecast_life
from bms_training.data.corpus import AgeingCell, ageing_cells
from bms_training.data.splits import Role
from common import arguments, inside, print_table

NETWORK = load_bundle(SHIPPED_LIFE).networks["life"]


def straight_line(history: History) -> float:
    later = history.take(slice(len(history.cycle) // 2, None))
    slope, level = np.polyfit(later.cycle, later.soh, 1)
    return (DEFAULT_EOL_SOH - level) / slope if slope < 0 else np.inf


def row(label: str, cells: list[AgeingCell], known: Callable[[float], float], bare: bool = False) -> list[object]:
    results = []
    for cell in cells:
        history = cell.history.take(cell.history.cycle <= known(cell.life_cycles))
        history = History.of(history.cycle, history.soh) if bare else history
        if len(history.cycle) >= MIN_MEASUREMENTS:
            ends = forecast_life(NETWORK, history, cell.lfp, DEFAULT_EOL_SOH).eol_cycles
            results.append([cell.life_cycles, straight_line(history), *(np.inf if x is None else x for x in ends)])
    life, line, low, end, high = np.array(results).T
    errors = [f"{100 * np.median(np.abs(guess / life - 1)):.1f} %" for guess in (end, line)]
    return [
        label,
        len(life),
        errors[0],
        f"{np.sqrt(np.mean((end - life) ** 2)):.0f}",
        inside(life, low, high),
        errors[1],
    ]


def rows(data: Path, role: Role) -> Iterator[list[object]]:
    cells = [cell for cell in ageing_cells(data, role) if np.isfinite(cell.life_cycles)]
    severson = [cell for cell in cells if cell.dataset == "severson"]
    others = [cell for cell in cells if cell.dataset not in ("severson", "oxford")]
    yield row("Severson, from 100 cycles, with Q(V)", severson, lambda _: 100)
    yield row("Severson, from 100 cycles, capacity alone", severson, lambda _: 100, bare=True)
    yield row("Other sets, from a fifth of life", others, lambda life: life / 5)
    yield row("Other sets, from half of life", others, lambda life: life / 2)
    if oxford := [cell for cell in cells if cell.dataset == "oxford"]:
        yield row("Oxford, a set left out whole, from half of life", oxford, lambda life: life / 2)


if __name__ == "__main__":
    given = arguments(__doc__)
    header = ["Case", "Cells", "Median life error", "RMSE / cycles", "In band", "Straight line's error"]
    print_table(header, rows(given.data, given.role))
