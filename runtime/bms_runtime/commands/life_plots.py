"""Pictures of a life forecast, and of what ARCANA based it on."""

from pathlib import Path
from typing import Any

import numpy as np

from bms_runtime.commands.plots import BAND_LABEL, new_figure
from bms_runtime.life.explain import Explanation
from bms_runtime.life.report import Report
from bms_runtime.soh.history import History

# The label, the history's column, and the trajectory's key, where {} stands for _lo, _hi or nothing.
_OTHERS = (
    ("Coulombic efficiency", "efficiency", "efficiency{}"),
    ("Relaxation drop / V", "relaxation_drop_v", "relaxation_drop{}_v"),
)


def plot_forecast(history: History, capacity_ah: float, report: Report, path: Path) -> None:
    ahead = report["trajectory"]
    eol_ah = report["eol_soh"] * capacity_ah
    # By cycle only if the cell has been cycling and goes on so.
    by_days = history.timed and not (history.cycled and (np.diff(ahead["cycle"]) >= 1).all())
    past = history.days if by_days else history.cycle
    future = ahead["days" if by_days else "cycle"]
    others = [other for other in _OTHERS if other[2].format("") in ahead]
    figure = new_figure(5.5 + 2 * len(others))
    panels: Any = figure.subplots(1 + len(others), sharex=True, squeeze=False, height_ratios=[2.5] + [1] * len(others))
    drawn = [("Discharge capacity / Ah", history.soh * capacity_ah, "capacity{}_ah")]
    drawn += [(label, getattr(history, column), lists) for label, column, lists in others]
    for (axes,), (label, measured, lists) in zip(panels, drawn, strict=True):
        low, median, high = (ahead[lists.format(edge)] for edge in ("_lo", "", "_hi"))
        axes.plot(past, measured, ".", color="0.3", markersize=3, label="measured")
        axes.plot(future, median, label=f"forecast by {report['model']}", zorder=3)
        axes.fill_between(future, low, high, alpha=0.3, linewidth=0, label=BAND_LABEL)
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    axes = panels[0, 0]
    accept = {} if "without_plan" in report or by_days else report  # ACCEPT reads no plan and no days.
    for rank, one in enumerate(accept.get("top_paths", ())):
        label = "" if rank else "ACCEPT's likeliest paths"
        axes.plot(one["cycle"], one["capacity_ah"], color="tab:green", linewidth=0.6, alpha=0.7, label=label)
    if accept.get("knee_chance", 0) >= 0.5:
        axes.axvline(
            report["knee_cycle"], color="0.5", linestyle=":", label=f"knee, {report['knee_chance']:.0%} likely"
        )
    axes.axhline(eol_ah, color="tab:red", linestyle="--", linewidth=1, label="end of life")
    axes.set_ylim(bottom=0.85 * min(eol_ah, float(np.median(history.soh[-5:])) * capacity_ah))
    axes.set_xlim(right=max(future, default=None))
    axes.legend()
    panels[-1, 0].set_xlabel("Day" if by_days else "Cycle")
    figure.savefig(path)


def plot_explanation(found: Explanation, path: Path) -> None:
    figure = new_figure(11)
    upper, lower, others = figure.subplots(3, height_ratios=(3, 3, 4))
    upper.sharex(lower)
    steps, names = np.arange(len(found.future_cycles)), list(found.saliency)
    mesh = upper.pcolormesh(found.past_edges, np.append(steps, len(steps)) - 0.5, found.attention, vmin=0)
    ticks = steps[:: 1 + len(steps) // 10]
    upper.set_yticks(ticks, [f"{cycle:.0f}" for cycle in found.future_cycles[ticks]])
    upper.set(title="Attention", ylabel="Cycle being forecast")
    figure.colorbar(mesh, label="Weight")
    mesh = lower.pcolormesh(found.past_edges, np.arange(len(names) + 1) - 0.5, list(found.saliency.values()), vmin=0)
    lower.set_yticks(range(len(names)), names)
    lower.set(title="Saliency", xlabel="Cycle of the record")
    figure.colorbar(mesh, label="Change in log life left per unit of input")
    others.barh(list(found.other_saliency), list(found.other_saliency.values()))
    others.invert_yaxis()
    others.set(title="Saliency of the other inputs", xlabel="Change in log life left per unit of input")
    figure.savefig(path)
