"""Pictures of a replay and of a voltage curve, and what all pictures share."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bms_bridge.errors import InputError, needs_extra
from bms_runtime.estimate import Estimate
from bms_runtime.util.arrays import Array
from bms_runtime.voltage_curve import VoltageCurve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_POINTS = 20_000
_SUFFIXES = (".png", ".svg", ".pdf")
BAND_LABEL = "10-90 % band"
# A label, a scale, and the fields of the line and its band.
PANELS = (
    ("Voltage / V", 1.0, ("voltage_v",)),
    ("Current / A", 1.0, ("current_a",)),
    ("SoC / %", 100.0, ("soc", "soc_lo", "soc_hi")),
    ("EoD / min", 1 / 60, ("eod_s", "eod_lo_s", "eod_hi_s")),
    ("SoH / %", 100.0, ("soh", "soh_lo", "soh_hi")),
    ("RUL / cycles", 1.0, ("rul_cycles", "rul_lo_cycles", "rul_hi_cycles")),
)
_FIELDS = [*(name for _, _, names in PANELS for name in names), "bms_soc"]
_LONGEST_DRAWN_STEP_S = 1800.0


class Trace:
    """An evenly thinned copy of the estimates, so that a plot needs bounded memory."""

    def __init__(self) -> None:
        self.rows: list[list[float | None]] = []
        self._seen, self._stride = 0, 1
        self._time_s: float | None = None
        self._logged_s = 0.0

    def add(self, estimate: Estimate) -> None:
        if estimate.time_s is None:
            return
        step_s = 0.0 if self._time_s is None else estimate.time_s - self._time_s
        self._time_s = estimate.time_s
        self._logged_s += step_s if 0 <= step_s <= _LONGEST_DRAWN_STEP_S else 0.0
        if self._seen % self._stride == 0:
            self.rows.append([self._logged_s, *(getattr(estimate, name) for name in _FIELDS)])
        self._seen += 1
        if len(self.rows) > _MAX_POINTS:
            self.rows, self._stride = self.rows[::2], 2 * self._stride

    def columns(self) -> tuple[Array, dict[str, Array]]:
        """The logged time without its gaps, and the fields by name."""
        logged_s, *columns = np.array(self.rows, dtype=float).T
        return logged_s, dict(zip(_FIELDS, columns, strict=True))


def check_plot(path: Path | None) -> None:
    if path is not None:
        if path.suffix.lower() not in _SUFFIXES:
            raise InputError(f"Cannot draw to {path}. End its name in {', '.join(_SUFFIXES)}.")
        new_figure(1)


def new_figure(height: float) -> "Figure":
    with needs_extra("plot", "--plot"):
        from matplotlib.figure import Figure
    return Figure(figsize=(11, height), layout="constrained")


def plot_replay(trace: Trace, path: Path, title: str) -> None:
    logged_s, values = trace.columns()
    unit_s, unit = (3600, "h") if logged_s[-1] > 3 * 3600 else (60, "min")
    figure = new_figure(11)
    panels: Any = figure.subplots(len(PANELS), sharex=True)
    for axes, (label, scale, names) in zip(panels, PANELS, strict=True):
        line, *band = (values[name] * scale for name in names)
        axes.plot(logged_s / unit_s, line, linewidth=0.8, label="estimate")
        if band:
            axes.fill_between(logged_s / unit_s, *band, alpha=0.3, linewidth=0, label=BAND_LABEL)
        if np.isnan(line).all():
            axes.text(0.5, 0.5, "unknown throughout; see the status", ha="center", transform=axes.transAxes)
            axes.set_yticks([])
        elif names[0] == "eod_s":  # The first seconds of a light load would flatten the rest.
            axes.set_ylim(0, 1.5 * np.nanquantile(line, 0.95) + 1)
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    panels[2].legend(loc="upper right")
    panels[-1].set_xlabel(f"Logged time, without gaps / {unit}")
    figure.suptitle(title, parse_math=False)
    figure.savefig(path)


def plot_voltage_curve(curve: VoltageCurve, path: Path, title: str) -> None:
    figure = new_figure(5.5)
    axes, minutes = figure.subplots(), (curve.time_s - curve.now_s) / 60
    axes.plot(minutes, curve.voltage_v, linewidth=1, label="prediction")
    axes.fill_between(minutes, curve.voltage_lo_v, curve.voltage_hi_v, alpha=0.3, linewidth=0, label=BAND_LABEL)
    axes.axhline(curve.cutoff_v, color="tab:red", linestyle="--", linewidth=1, label="cut-off")
    axes.set(xlabel="Time from now / min", ylabel="Voltage / V")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.suptitle(title, parse_math=False)
    figure.savefig(path)
