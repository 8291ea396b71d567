"""How a learned profile does on held-out windows, in words and as a plot."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bms_runtime.cell.cell import Cell
from bms_runtime.cell.profile import CellProfile
from bms_runtime.util.arrays import Array
from bms_training.fitting.verdict import Verdict
from bms_training.fitting.windows import Window, error_v, predicted_v

_NAMES = ("after the fit", "before the fit")


@dataclass(frozen=True)
class WindowReport:
    """For each window, the fitted cell's and then the rival's."""

    windows: list[Window]
    voltages_v: list[list[Array]]
    errors_v: Array

    @staticmethod
    def of(fitted: Cell, rival: Cell, windows: list[Window]) -> "WindowReport":
        voltages_v = [[predicted_v(cell, window) for cell in (fitted, rival)] for window in windows]
        errors_v = [[error_v(window, one) for one in pair] for window, pair in zip(windows, voltages_v, strict=True)]
        return WindowReport(windows, voltages_v, np.array(errors_v))

    def verdict(self) -> Verdict:
        fitted_v, rival_v = self.errors_v.mean(axis=0).tolist()
        return Verdict("voltage_v", fitted_v, rival_v, len(self.windows))

    def text(self) -> str:
        lines = [f"{'Voltage error / mV a cell':28}{'mean':>10}{'worst':>10}{'better in':>14}"]
        for name, own, other in zip(_NAMES, self.errors_v.T, self.errors_v.T[::-1], strict=True):
            wins = f"{np.sum(own < other)} of {len(own)}"
            lines.append(f"{name:28}{1000 * own.mean():>10.1f}{1000 * own.max():>10.1f}{wins:>14}")
        return "\n".join(lines)

    def plot(self, learned: CellProfile, start: CellProfile) -> Figure:
        figure = Figure(figsize=(14, 7.5), layout="constrained")
        figure.suptitle("The learned cell, and the voltage predicted by counting over held-out windows")
        axes = figure.subplot_mosaic("AAABBB;CCDDEE")
        _plot_curves(axes["A"], learned, start)
        numbers = np.arange(1, len(self.windows) + 1)
        for name, shift, errors_v in zip(_NAMES, (-0.2, 0.2), self.errors_v.T, strict=True):
            axes["B"].bar(numbers + shift, 1000 * errors_v, 0.4, label=name)
        axes["B"].set(title="Each window", xlabel="Window", ylabel="Median error / mV a cell", xticks=numbers)
        ranked = np.argsort(self.errors_v[:, 0]).tolist()
        for key, rank, place in (("C", "Best", 0), ("D", "Middle", len(ranked) // 2), ("E", "Worst", -1)):
            self._plot_window(axes[key], rank, ranked[place])
        for axis in axes.values():
            axis.legend(fontsize="small")
        return figure

    def _plot_window(self, axis: Axes, rank: str, at: int) -> None:
        window = self.windows[at]
        run = window.run
        hours = (run.time_s - run.time_s[0]) / 3600
        axis.axvspan(0, hours[window.shown_rows], color="0.92", label="shown to the estimator")
        axis.plot(hours, run.voltage_v, "k.", ms=3, label="logged")
        for name, voltage_v, order in zip(_NAMES, self.voltages_v[at], (3, 2), strict=True):
            axis.plot(hours, voltage_v, lw=0.9, zorder=order, label=name)
        title = f"{rank}: window {at + 1}\n{window.log.name} at {run.time_s[0]:.0f} s"
        axis.set(title=title, xlabel="Time / h", ylabel="Voltage / V a cell")


def _plot_curves(axis: Axes, learned: CellProfile, start: CellProfile) -> None:
    soc = np.linspace(0, 1, 201)
    for name, profile in zip(_NAMES, (learned, start), strict=True):
        axis.plot((1 - soc) * profile.slow_capacity_ah, profile.circuit.ocv_at_v(soc), label=name)
    axis.set(title="Open-circuit voltage", xlabel="Charge drawn since full / Ah", ylabel="Voltage / V a cell")
