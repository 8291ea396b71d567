"""What ACCEPT says beside the life: whether a knee comes, and how the fade splits into lithium and material."""

from collections.abc import Iterable, Iterator

import numpy as np

from bms_runtime.life import fade_modes
from bms_runtime.life.inputs import DEFAULT_EOL_SOH
from bms_runtime.soh.history import CellKind, History
from bms_runtime.util.arrays import first_crossing
from bms_training.data.corpus import AgeingCell
from life_command import forecast

KNEE_HEADER = ["Case", "With a knee: found", "Without: told so", "Told right", "Always yes", "Knee's error / % of life"]
SPLIT_HEADER = ["Simulated cells", "Known share of life", "ACCEPT", "Always the mean", "Correlation"]
_CELLS = 60
_POINTS = 200


def knee_row(label: str, histories: Iterable[tuple[AgeingCell, History]], flags: tuple[object, ...]) -> list[object]:
    """The true knee is found on the measured curve by the rule that ACCEPT applies to its own."""
    rows = []
    for cell, history in histories:
        curve = np.interp(np.linspace(0, cell.life_cycles, _POINTS), cell.history.cycle, cell.history.smooth)
        (kneed,), (share,) = fade_modes.knee(curve[None])
        report = forecast(history, cell.kind, "--model", "accept", *flags)
        cycle = report.get("knee_cycle") or np.inf
        rows.append([kneed, report.get("knee_chance", 0.0) >= 0.5, abs(cycle / cell.life_cycles - share)])
    kneed, told, miss = np.array(rows).T
    kneed = kneed > 0
    right = told == kneed
    counts = [f"{right[own].sum()} of {own.sum()}" for own in (kneed, ~kneed)]
    error = f"{100 * np.median(miss[kneed]):.1f}" if kneed.any() else ""
    return [label, *counts, f"{100 * right.mean():.0f} %", f"{100 * kneed.mean():.0f} %", error]


def _cell(rng: np.random.Generator, plates: bool) -> tuple[History, float, float]:
    """By ACCEPT's own equations, the easiest case. With its life, and the material's share of the fade then."""
    steady = rng.uniform(0.04, 0.12) if plates else 0.25
    share = rng.random()
    knee = [rng.uniform(0.3, 0.8) if plates else 0.0, rng.uniform(3, 15), rng.uniform(0.4, 0.8)]
    parameters = np.array([[steady * share, steady * (1 - share), *knee]])
    cycle = np.arange(1.0, rng.uniform(900, 2500))
    time = 2 * cycle / cycle[-1]
    soh = fade_modes.capacity(parameters, time)[0]
    life = first_crossing(cycle, soh, DEFAULT_EOL_SOH)
    assert life
    material, lithium = 1 - np.ravel(fade_modes.remaining(parameters, np.array([2 * life / cycle[-1]])))
    return History.of(cycle, soh + rng.normal(0, 3e-4, len(cycle))), life, material / (material + lithium)


def split_rows(flags: tuple[object, ...]) -> Iterator[list[object]]:
    """The mean error of the material's share of the fade at the end of life, in points."""
    rng = np.random.default_rng(7)
    cells = [_cell(rng, plates=at % 2 == 0) for at in range(_CELLS)]
    true = np.array([share for _, _, share in cells])
    for known in (0.3, 0.9):
        reports = (
            forecast(record.take(record.cycle <= known * life), CellKind("nmc", 5.0), "--model", "accept", *flags)
            for record, life, _ in cells
        )
        told = np.array([report["fade_split"]["at_eol"]["lam"] for report in reports])
        for label, own in (("all", slice(None)), ("with plating", slice(0, None, 2)), ("without", slice(1, None, 2))):
            errors = (f"{100 * np.abs(guess - true[own]).mean():.0f}" for guess in (told[own], true[own].mean()))
            yield [label, f"{known:g}", *errors, f"{np.corrcoef(told[own], true[own])[0, 1]:.2f}"]
