"""The manual's pictures of estimates against the truth. Their data's licences allow passing them on."""

from pathlib import Path
from typing import Any

import numpy as np

from bms_runtime import Estimator, load_cell
from bms_runtime.commands.plots import BAND_LABEL, new_figure
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run, ageing_cells
from bms_training.data.discharges import continued_plan, whole_drive
from bms_training.soc_scoring import in_the_field
from common import parser
from field_replay import Setup, field_packs, replay
from life_command import forecast
from soc_methods import counting, estimator

_PACK = "fault_cars/car4"
_DPI = 80


def _band(axes: Any, x: Array, band: Array) -> None:
    axes.fill_between(x, band[:, 0], band[:, 2], alpha=0.25, linewidth=0, label=BAND_LABEL)
    axes.plot(x, band[:, 1], linewidth=1, label="bms-edge")
    axes.grid(alpha=0.3)


def pack(data: Path, path: Path) -> None:
    done = replay(Setup(data, None, False, None), next(one for one in field_packs(data) if one.name == _PACK))
    rows = np.arange(len(done.soc))
    figure = new_figure(5)
    soc, soh = figure.subplots(2, sharex=True, height_ratios=(5, 2))
    _band(soc, rows, 100 * done.soc)
    soc.plot(100 * done.bms_soc, "k", linewidth=0.6, label="the car's own BMS")
    soc.set(ylabel="State of charge / %", ylim=(0, 105))
    soc.legend(loc="lower center", ncols=3)
    _band(soh, rows, 100 * done.soh)
    soh.set(
        ylabel="Health / %", xlabel="Row of the log: 85 days, with nothing logged while parked", xlim=(0, len(rows))
    )
    figure.suptitle("A real car, given only its chemistry, capacity and series count")
    figure.savefig(path, dpi=_DPI)


def soc(data: Path, path: Path) -> None:
    run = in_the_field(Run.read(data / "soc/lg_18650hg2/10C_US06.parquet"), 3.0)
    minutes = (run.time_s - run.time_s[0]) / 60
    cells = {
        "Its built-in profile": load_cell("lg-hg2"),
        "Only its chemistry": load_cell(chemistry="nmc", capacity_ah=3),
    }
    figure = new_figure(3.6)
    for axes, (title, cell) in zip(figure.subplots(1, 2, sharey=True), cells.items(), strict=True):
        _band(axes, minutes, 100 * estimator(cell, run))
        axes.plot(minutes, 100 * counting(cell, run)[:, 1], linewidth=0.8, label="counting")
        axes.plot(minutes, 100 * run.soc, "k", linewidth=0.8, label="truth")
        axes.set(title=title, xlabel="Time / min")
    figure.axes[0].set_ylabel("State of charge / %")
    figure.axes[0].legend()
    figure.savefig(path, dpi=_DPI)


def eod(data: Path, path: Path) -> None:
    run = Run.read(data / "soc/panasonic_18650pf/25C_US06.parquet")
    truth = whole_drive(run, 2.9)
    plans = {"With no plan": None, "With the plan": continued_plan(run, [truth], as_power=True)}
    run = run.take(run.time_s < truth.end_s)
    figure = new_figure(3.6)
    for axes, (title, plan) in zip(figure.subplots(1, 2, sharey=True), plans.items(), strict=True):
        estimates = map(Estimator(load_cell("panasonic-18650pf"), plan=plan).step, run.samples())
        _band(
            axes, run.time_s / 60, np.array([(one.eod_lo_s, one.eod_s, one.eod_hi_s) for one in estimates], float) / 60
        )
        axes.plot(run.time_s / 60, (truth.end_s - run.time_s) / 60, "k", linewidth=0.8, label="truth")
        axes.set(title=title, xlabel="Time / min", ylim=(0, truth.end_s / 35))
    figure.axes[0].set_ylabel("Time to go / min")
    figure.axes[1].legend()
    figure.savefig(path, dpi=_DPI)


def life(data: Path, path: Path) -> None:
    """Of each set, the test cell with the median life."""
    cells = [cell for cell in ageing_cells(data, "test") if np.isfinite(cell.life_cycles)]
    figure = new_figure(3.6)
    for axes, name in zip(figure.subplots(1, 3, sharey=True), ("hust", "tju", "xjtu"), strict=True):
        own = sorted((cell for cell in cells if cell.dataset == name), key=lambda cell: cell.life_cycles)
        cell = own[len(own) // 2]
        record = cell.history
        ahead = forecast(record.take(record.cycle <= cell.life_cycles / 5), cell.kind)["trajectory"]
        band = np.array([ahead[f"capacity{edge}_ah"] for edge in ("_lo", "", "_hi")]).T
        _band(axes, ahead["cycle"], 100 * band / cell.kind.nominal_capacity_ah)
        axes.plot(record.cycle, 100 * record.soh, "k", linewidth=0.8, label="truth")
        axes.set(title=f"{name.upper()}, {cell.kind.chemistry.upper()}", xlabel="Cycle", ylim=(72, 112))
    figure.axes[0].set_ylabel("Capacity / % of nominal")
    figure.axes[1].legend()
    figure.savefig(path, dpi=_DPI)


if __name__ == "__main__":
    options = parser(__doc__, roles=False)
    options.add_argument("--out", type=Path, default=Path("docs/pictures"), help="the folder to draw into")
    given = options.parse_args()
    for draw in (pack, soc, eod, life):
        draw(given.data, given.out / f"{draw.__name__}.png")
