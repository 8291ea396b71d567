"""How the whole SoC estimator does on a user's held-out runs, in words and as a plot."""

from dataclasses import dataclass, replace

from matplotlib.figure import Figure

from bms_runtime.cell.cell import Cell
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run
from bms_training.fitting.verdict import Verdict
from bms_training.soc_scoring import Score, in_the_field, score, soc_band

_MOST_PLOTTED = 3


@dataclass(frozen=True)
class Report:
    """By estimator, the scores as logged and in the field."""

    scores: dict[str, tuple[Score, Score]]
    runs: int
    plot: Figure

    def verdict(self) -> Verdict:
        """Both cases count alike: from a full start any estimator does well, so that alone says little."""
        errors = [(clean.error + field.error) / 2 for clean, field in self.scores.values()]
        return Verdict("soc", errors[0], errors[-1], self.runs)

    def text(self) -> str:
        lines = [f"{'Mean SoC error / points':28}{'as logged':>20}{'joined late, poor sensor':>28}"]
        for name, pair in self.scores.items():
            clean, field = (f"{100 * one.error:.2f} ({one.in_band:.0%} in band)" for one in pair)
            lines.append(f"{name:28}{clean:>20}{field:>28}")
        return "\n".join(lines)


def evaluate(fitted: Cell, unfitted: Cell, runs: dict[str, Run]) -> Report:
    """`runs` are by title. The first estimator in the report is the fitted one."""
    cells = {"after the fit": fitted}
    if fitted.networks:
        cells["... without its network"] = replace(fitted, networks={})
    cells["before the fit"] = unfitted
    cases = [list(runs.values()), [in_the_field(run, fitted.profile.nominal_capacity_ah) for run in runs.values()]]
    bands = {name: [[soc_band(cell, run) for run in case] for case in cases] for name, cell in cells.items()}
    after, *_, before = bands.values()
    scores = {name: (score(cases[0], clean), score(cases[1], field)) for name, (clean, field) in bands.items()}
    return Report(scores, len(runs), _plot(list(runs), cases, after, before))


def _plot(titles: list[str], cases: list[list[Run]], after: list[list[Array]], before: list[list[Array]]) -> Figure:
    titles = titles[:_MOST_PLOTTED]
    figure = Figure(figsize=(14, 0.6 + 3.2 * len(titles)), layout="constrained")
    figure.suptitle("Held-out runs, against the labels derived from the logs")
    for at, (title, axes) in enumerate(zip(titles, figure.subplots(len(titles), 3, squeeze=False), strict=True)):
        start_s = cases[0][at].time_s[0]
        hours = (cases[0][at].time_s - start_s) / 3600
        axes[0].plot(hours, 100 * cases[0][at].soc, "k", lw=2.5, label="label")
        axes[0].plot(hours, 100 * after[0][at][:, 1], "C0", label="after the fit")
        axes[0].set(title=title, ylabel="SoC / %")
        for case, (axis, name) in enumerate(zip(axes[1:], ("as logged", "joined late, poor sensor"), strict=True)):
            run = cases[case][at]
            hours, error = (run.time_s - start_s) / 3600, 100 * (after[case][at] - run.soc[:, None])
            axis.fill_between(hours, error[:, 0], error[:, 2], color="C0", alpha=0.2, lw=0, label="10-90 % band")
            axis.plot(hours, error[:, 1], "C0", label="after the fit")
            axis.plot(hours, 100 * (before[case][at][:, 1] - run.soc), "C1", lw=1, label="before the fit")
            axis.axhline(0, color="k", lw=0.6)
            axis.set(title=name, ylabel="Error / points")
        for axis in axes:
            axis.set_xlabel("Time / h")
            axis.legend(fontsize="small")
    return figure
