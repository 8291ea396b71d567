"""Capacity under a current that changes: Lu's two cells, and simulated ones whose response to the rates is known."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pandas as pd

from bms_hil.wear.ageing import Ageing
from bms_hil.wear.stress import RateStress
from bms_runtime.commands.plots import new_figure
from bms_runtime.soh.history import RATES, CellKind, History
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import ageing_cells
from life_command import forecast

RATE_HEADER = ["Cells", "Method", "Capacity error / points", "Error of the jumps / points", "In band"]
_LU_KNOWN_CYCLES = 20
_SIMULATED_CELLS = 30
_C_RATES = (0.5, 1.0, 2.0, 3.0)
_EOL_SOH = 0.5  # So that the trajectory is long enough.


class Trial(NamedTuple):
    record: History
    kind: CellKind
    known: int  # Rows.


def _simulated(rng: np.random.Generator, changed_before: bool) -> Trial:
    """It is known for a third of its life. Its rates then change every 25 cycles."""
    ageing = Ageing(rng.uniform(500, 1500), *rng.dirichlet([1, 1, 2])[:2])
    stress = RateStress.random(rng)
    cycle = np.arange(1.0, 0.7 * ageing.life_cycles)
    known = int(ageing.life_cycles / 3)
    c_rates = np.repeat(rng.choice(_C_RATES, (2, len(cycle) // 25 + 1)), 25, axis=1)[:, : len(cycle)]
    if not changed_before:
        c_rates[:, :known] = 1.0
    wear = stress.wear(*c_rates)
    hidden = np.array([stress.capacity_per_charge_c, stress.capacity_per_c]) @ (c_rates - 1)
    soh = ageing.capacity_ratio(np.cumsum(wear / wear[:known].mean())) - hidden + rng.normal(0, 5e-4, len(cycle))
    record = History.of(cycle, soh, **dict(zip(RATES, c_rates, strict=True)))
    return Trial(record.take(record.soh > _EOL_SOH + 0.1), CellKind("nmc", 5.0), known)


def _forecast_soh(trial: Trial, planned: bool, flags: tuple[object, ...]) -> Array:
    """The quantiles at each row that is not known."""
    record, kind, known = trial
    later = record.take(slice(known, None))
    with TemporaryDirectory() as folder:
        plan = Path(folder) / "plan.csv"
        pd.DataFrame({name: getattr(later, name) for name in ("cycle", *RATES)}).to_csv(plan, index=False)
        flags = (*flags, "--model", "gru", "--eol-soh", _EOL_SOH, *(("--plan", plan) if planned else ()))
        ahead = forecast(record.take(slice(known)), kind, *flags)["trajectory"]
    rows = [np.interp(later.cycle, ahead["cycle"], ahead[f"capacity{edge}_ah"]) for edge in ("_lo", "", "_hi")]
    return np.array(rows) / kind.nominal_capacity_ah


def _scores(trial: Trial, band: Array) -> list[float]:
    record, _, known = trial
    true = record.soh[known:]
    stepped = np.diff([getattr(record, name)[known - 1 :] for name in RATES]).any(axis=0)
    missed = np.diff(band[1] - true, prepend=0)[stepped]
    return [np.abs(band[1] - true).mean(), np.abs(missed).mean(), np.mean((band[0] <= true) & (true <= band[2]))]


def rate_rows(data: Path, flags: tuple[object, ...], plots: Path | None) -> Iterator[list[object]]:
    groups = {
        f"`{cell.name}`, {'trained on' if role == 'train' else 'never trained on'}": [
            Trial(cell.history, cell.kind, int(np.sum(cell.history.cycle <= _LU_KNOWN_CYCLES)))
        ]
        for role in ("train", "validation")
        for cell in ageing_cells(data, role)
        if cell.dataset == "lu"
    }
    for label, before in (("Simulated, at one rate so far", False), ("Simulated, with earlier changes", True)):
        rng = np.random.default_rng(7)
        groups[label] = [_simulated(rng, before) for _ in range(_SIMULATED_CELLS)]
    figure = new_figure(7)
    for axes, (label, trials) in zip(np.ravel(figure.subplots(2, 2)), groups.items(), strict=False):
        axes.plot(trials[0].record.cycle, trials[0].record.soh, "k.", markersize=2, label="measured")
        for method, planned in (("GRU with the plan", True), ("GRU without it", False)):
            bands = [_forecast_soh(trial, planned, flags) for trial in trials]
            error, jumps, held = 100 * np.mean(list(map(_scores, trials, bands)), axis=0)
            yield [label if planned else "", method, f"{error:.1f}", f"{jumps:.2f}", f"{held:.0f} %"]
            cycle = trials[0].record.cycle[trials[0].known :]
            axes.plot(cycle, bands[0][1], linewidth=1, label=method)
            if planned:
                axes.fill_between(cycle, bands[0][0], bands[0][2], alpha=0.25, linewidth=0)
        axes.set(title=label.replace("`", ""), xlabel="Cycle", ylabel="Capacity over the nominal")
    figure.axes[0].legend()
    if plots:
        plots.mkdir(parents=True, exist_ok=True)
        figure.savefig(plots / "rates.png", dpi=80)
