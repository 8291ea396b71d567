"""The life that real packs are told. None has a known end, but a healthy one must not be told that its end is near."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bms_runtime import Estimator, Sample, read_log, status
from bms_runtime.commands.plots import new_figure
from bms_runtime.life.priors import YEAR_DAYS
from bms_runtime.util.arrays import Array
from bms_runtime.util.wording import banded, whole
from field_packs import IN_SERVICE
from field_replay import Pack, field_packs

FIELD_HEADER = [
    *("Pack", "Last SoH / %", "Rows with a life", "`rul_prior`", "Under 150 cycles", "By a straight line"),
    *("`rul_end_of_life`", "Fewest cycles", "Last cycles left", "Last years left"),
]
_FEW_CYCLES = 150
_FIELDS = ("time_s", "cycles", "soh_lo", "soh", "soh_hi", "rul_lo_cycles", "rul_cycles", "rul_hi_cycles")


def _line_left(estimator: Estimator) -> float:
    """The rival: a straight line through the record, to 80 %."""
    records = estimator.pipeline.soh.health.records
    if len(records) < 5:
        return np.nan
    slope, level = np.polyfit([one.cycles for one in records], [one.soh for one in records], 1)
    return (0.8 - level) / slope - records[-1].cycles if slope < 0 else np.inf


def _row(data: Path, pack: Pack, plots: Path | None) -> list[object]:
    estimator = Estimator(pack.cell())
    rows = []
    lines: dict[int, float] = {}
    for sample in read_log(data / "field" / pack.file):
        now = estimator.step(Sample(*sample))
        count = len(estimator.pipeline.soh.health.records)
        if count not in lines:
            lines[count] = _line_left(estimator)
        notes = (status.LIFE_PRIOR in now.status, status.END_OF_LIFE in now.status)
        rows.append([*(getattr(now, name) for name in _FIELDS), lines[count], *notes])
    table = np.array(rows, float)
    if plots:
        _plot(table, plots / f"life-{pack.dataset}-{pack.pack}.png")
    left, line, prior, ended = table[:, [6, 8, 9, 10]].T
    shares = (np.isfinite(left), prior, left < _FEW_CYCLES, line < _FEW_CYCLES, ended)
    years = (days and days / YEAR_DAYS for days in (now.rul_days, now.rul_lo_days, now.rul_hi_days))
    return [
        f"`{pack.name}`",
        banded(now.soh, now.soh_lo, now.soh_hi, lambda soh: whole(100 * soh)),
        *(f"{100 * np.mean(share):.0f} %" for share in shares),
        whole(np.nanmin(left)) if np.isfinite(left).any() else "",
        banded(now.rul_cycles, now.rul_lo_cycles, now.rul_hi_cycles, whole),
        banded(next(years), next(years), next(years), "{:.1f}".format),
    ]


def _plot(table: Array, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure = new_figure(5)
    days = table[:, 0] / 86_400
    for place, (label, first) in enumerate((("SoH", 2), ("Cycles left", 5)), 1):
        axes = figure.add_subplot(2, 1, place, ylabel=label, xlabel="Day")
        axes.plot(days, table[:, first + 1])
        axes.fill_between(days, table[:, first], table[:, first + 2], alpha=0.3)
    figure.savefig(path)


def field_rows(data: Path, plots: Path | None) -> Iterator[list[object]]:
    return (_row(data, pack, plots) for pack in field_packs(data) if pack.dataset in IN_SERVICE)
