"""What a fit is asked for, and the cell that it starts from."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bms_bridge import InputError, LogOptions, read_log
from bms_runtime.cell.cell import Cell
from bms_runtime.cell.chemistry import CHEMISTRIES
from bms_runtime.cell.generic import with_curve, with_full
from bms_runtime.cell.profile import CellProfile
from bms_runtime.loading import check_counts, check_ratings, load_cell, unfitted, with_cutoff
from bms_runtime.signals.tuning import CELL_RANGE_V


@dataclass(frozen=True)
class FitJob:
    """`start` is the cell as it is known without a fit, and `curve_log` the log that gave it its curve, if one did."""

    logs: list[Path]
    start: Cell
    cutoff_v: float | None
    base: Path
    seed: int = 0
    effort: float = 1.0
    options: LogOptions | None = None
    curve_log: Path | None = None


def starting_cell(
    logs: list[Path],
    options: LogOptions,
    *,
    chemistry: str,
    capacity_ah: float,
    series: int,
    parallel: int,
    cutoff_v: float | None,
    full_v: float | None,
) -> tuple[Cell, Path | None]:
    """As `load_cell` gives it. A chemistry with no curve takes one from the log that is returned beside it."""
    chemistry, capacity_ah = check_ratings(chemistry, capacity_ah)
    traits = CHEMISTRIES[chemistry]
    if traits.curves:
        cell = load_cell(
            chemistry=chemistry,
            capacity_ah=capacity_ah,
            series=series,
            parallel=parallel,
            cutoff_v=cutoff_v,
            full_v=full_v,
        )
        return cell, None
    check_counts(series, parallel)
    blank = unfitted(chemistry, capacity_ah, None, traits.donors).profile
    assert blank is not None
    profile, log = _with_best_curve(blank, logs, options, series, parallel)
    if cutoff_v is not None:
        profile = with_cutoff(profile, cutoff_v)
    if full_v is not None:
        profile = with_full(profile, full_v)
    return Cell(profile, {}, series, parallel, full_given=full_v is not None), log


def _with_best_curve(
    blank: CellProfile, logs: list[Path], options: LogOptions, series: int, parallel: int
) -> tuple[CellProfile, Path]:
    found = []
    for log in logs:
        table = np.fromiter((sample[:3] for sample in read_log(log, options)), (float, 3)) / (1, series, parallel)
        try:
            found.append((with_curve(blank, table[np.isfinite(table).all(axis=1)].T, log), log))
        except InputError:
            continue
    # A pack taken for one cell has a curve too, but far above any cell's.
    found = [(profile, log) for profile, log in found if profile.full_v < CELL_RANGE_V[1]]
    if not found:
        raise InputError(
            f"Chemistry '{blank.chemistry}' has no curve to start from, and no log has a slow discharge of a "
            f"{blank.nominal_capacity_ah:g} Ah cell to take one from. Add an unbroken one from full to empty at C/5 or "
            "slower, or check --capacity, --series, --parallel and --sign."
        )
    return max(found, key=lambda pair: pair[0].slow_capacity_ah)
