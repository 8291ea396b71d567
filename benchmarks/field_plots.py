"""A pack drawn against its BMS, by row number so that gaps take no room."""

from pathlib import Path
from typing import Any

import numpy as np

from bms_runtime.commands.plots import BAND_LABEL, new_figure
from bms_runtime.util.arrays import Array
from field_replay import Pack, Replay, from_bms

_OURS = {"color": "tab:blue", "linewidth": 0.8, "label": "estimate"}
_COUNTER = {"color": "tab:orange", "linewidth": 0.6, "label": "counter"}


def _draw_band(axes: Any, band: Array) -> None:
    low, value, high = 100 * band.T
    axes.fill_between(np.arange(len(value)), low, high, color="tab:blue", alpha=0.25, linewidth=0, label=BAND_LABEL)
    axes.plot(value, **_OURS)
    if np.isnan(value).all():
        axes.text(0.5, 0.6, "unknown throughout", ha="center", transform=axes.transAxes)


def plot_pack(folder: Path, pack: Pack, done: Replay, counted_soh: float | None) -> None:
    has_bms = bool(np.isfinite(done.bms_soc).any())
    figure = new_figure(9)
    panels: Any = figure.subplots(2 + has_bms, sharex=True)
    panels[0].plot(100 * done.counter_soc, **_COUNTER)
    _draw_band(panels[0], done.soc)
    panels[0].set_ylabel("SoC / %")
    if done.mismatch.any():
        rows = np.flatnonzero(done.mismatch)
        panels[0].plot(rows, np.full(len(rows), -3), "|", color="tab:red", label="model_mismatch")
    if has_bms:
        panels[0].plot(100 * done.bms_soc, color="black", linewidth=0.6, label="BMS")
        panels[1].axhline(0, color="black", linewidth=0.6)
        panels[1].plot(100 * from_bms(done.counter_soc, done.bms_soc, done.scored), **_COUNTER)
        panels[1].plot(100 * from_bms(done.soc[:, 1], done.bms_soc, done.scored), **_OURS)
        panels[1].set_ylabel("Less the BMS's, after the line / points")
    _draw_band(panels[-1], done.soh)
    if counted_soh is not None:
        panels[-1].axhline(100 * counted_soh, color="black", linestyle="--", linewidth=1, label="counted capacity")
    label = "Row; those right of the dotted line are scored" if has_bms else "Row"
    panels[-1].set(ylabel="SoH / %", xlabel=label, xlim=(0, len(done.soc)))
    for axes in panels:
        if has_bms:
            axes.axvline(done.scored.start, color="grey", linestyle=":")
        axes.grid(alpha=0.3)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.suptitle(f"{pack.name}: {pack.chemistry}, {pack.series} in series, {pack.capacity_ah:g} Ah")
    figure.savefig(folder / f"{pack.dataset}-{pack.pack}.png", dpi=130)
