"""`bms-train adapt` on a real new chemistry: sodium-ion cells, each forecast by a network that never met it."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import get_args

import numpy as np
from typer.testing import CliRunner

from bms_export.writer import export_bundle
from bms_runtime.commands.plots import new_figure
from bms_runtime.soh.history import MIN_MEASUREMENTS, History
from bms_runtime.util.arrays import Array
from bms_runtime.util.storage import encode
from bms_training.cli import app
from bms_training.data.corpus import AgeingCell, ageing_cells
from bms_training.data.life import LEAST_ROWS
from bms_training.data.splits import Role
from bms_training.priors.ageing import ageing_priors
from life_baselines import straight_line
from life_command import forecast, table_of

SODIUM_HEADER = ["Method", "All cells", "Full window", "Narrow window", "In band"]
_SET = "tum_sodium"
_FOLDS = 4
_KNOWN_SHARES = (0.35, 0.6)  # Of a cell's check-ups.
_LOWEST_SOH = 0.5  # It is scored down to this.


def _adapted(cells: list[AgeingCell], folder: Path) -> Path:
    folder.mkdir()
    tables = [folder / f"{cell.name}.csv" for cell in cells]
    for cell, path in zip(cells, tables, strict=True):
        table_of(cell.history, cell.kind).to_csv(path, index=False)
    kind = ("--chemistry", "other", "--capacity", cells[0].kind.nominal_capacity_ah)
    result = CliRunner().invoke(app, ["adapt", *map(str, (*tables, *kind, "--out", folder / "run"))])
    if result.exit_code:
        raise RuntimeError(result.output)
    export_bundle([folder / "run"], folder / "bundle")
    return folder / "bundle"


def _band(cell: AgeingCell, history: History, cycle: Array, flags: tuple[object, ...] | None) -> Array:
    if flags is None:
        line = straight_line(cell, history, _LOWEST_SOH)
        return np.interp(cycle, line.cycle, line.soh) * np.array([[np.nan], [1], [np.nan]])
    ahead = forecast(history, cell.kind, "--eol-soh", _LOWEST_SOH, *flags)["trajectory"]
    rows = [np.interp(cycle, ahead["cycle"], ahead[f"capacity{edge}_ah"]) for edge in ("_lo", "", "_hi")]
    return np.array(rows) / cell.kind.nominal_capacity_ah


def sodium_rows(data: Path, plots: Path | None) -> Iterator[list[object]]:
    """The mean error of the later check-ups, in points of the nominal capacity."""
    cells = [cell for role in get_args(Role) for cell in ageing_cells(data, role, "more/life") if cell.dataset == _SET]
    cells = sorted((one for one in cells if len(one.history.cycle) >= LEAST_ROWS), key=lambda one: one.history.soh[-1])
    found: dict[str, list[list[float]]] = {}
    figure = new_figure(8)
    panels = np.ravel(figure.subplots(3, -(-len(cells) // 3)))
    with TemporaryDirectory() as scratch:
        priors = Path(scratch) / "priors.json"
        priors.write_bytes(encode(ageing_priors(data, _SET)))
        bundles = [
            _adapted([cell for at, cell in enumerate(cells) if at % _FOLDS != fold], Path(scratch) / str(fold))
            for fold in range(_FOLDS)
        ]
        for at, (cell, axes) in enumerate(zip(cells, panels, strict=False)):
            record = cell.history
            methods = {
                "ARCANA before": ("--priors", priors, "--model", "arcana"),
                "ARCANA after `adapt`": ("--priors", priors, "--bundle", bundles[at % _FOLDS]),
                "ageing model": ("--priors", priors, "--model", "ageing"),
                "straight line": None,
            }
            scored = record.take(record.soh > _LOWEST_SOH)
            axes.plot(scored.cycle, scored.soh, "k.")
            axes.set(title=cell.name, ylim=(_LOWEST_SOH if scored.soh[-1] < 0.8 else 0.78, 0.97))
            for share in _KNOWN_SHARES:
                known = max(round(share * len(scored.cycle)), MIN_MEASUREMENTS)
                later = scored.take(slice(known, None))
                for name, flags in methods.items():
                    low, soh, high = _band(cell, record.take(slice(known)), later.cycle, flags)
                    held = np.mean((low <= later.soh) & (later.soh <= high)) if flags else np.nan
                    found.setdefault(name, []).append([np.abs(soh - later.soh).mean(), held, later.soh[-1] < 0.8])
                    if share == _KNOWN_SHARES[0]:
                        axes.plot(later.cycle, soh, linewidth=1, label=name.replace("`", ""))
    if plots:
        plots.mkdir(parents=True, exist_ok=True)
        panels[0].legend(fontsize="small")
        for spare in panels[len(cells) :]:
            spare.remove()
        figure.supxlabel("Cycle")
        figure.supylabel("Capacity over the nominal")
        figure.savefig(plots / "sodium.png", dpi=80)
    for name, rows in found.items():
        error, held, full = np.array(rows).T
        errors = (f"{100 * own.mean():.1f}" for own in (error, error[full > 0], error[full == 0]))
        yield [name, *errors, "" if np.isnan(held).all() else f"{100 * held.mean():.0f} %"]
