"""`bms discharge`."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
import typer

from bms_bridge import InputError, LogOptions, read_log
from bms_runtime import status
from bms_runtime.commands.cell_flags import CellFlags, with_cell_flags
from bms_runtime.commands.errors import clear_errors
from bms_runtime.commands.files import STDOUT, check_outputs, replacing
from bms_runtime.commands.log_flags import with_log_flags
from bms_runtime.commands.plots import check_plot, plot_voltage_curve
from bms_runtime.eod.plan import LoadPlan
from bms_runtime.loading import load_profile
from bms_runtime.voltage_curve import VoltageCurve, predict_discharge

_COLUMNS = ("time_s", "voltage_v", "voltage_lo_v", "voltage_hi_v")


@with_log_flags
@with_cell_flags
def discharge(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="It is read up to 400 s after the load begins.")],
    plan: Annotated[Path, typer.Option(help="The future current or power, on the log's clock.")],
    out: Annotated[Path | None, typer.Option(help="CSV of the curve. Default: stdout, unless a terminal.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the end and the curve as JSON.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the curve to a PNG, SVG or PDF.")] = None,
    *,
    cell: CellFlags,
    options: LogOptions,
) -> None:
    """Predict a whole discharge, with its band and its end, from its first 400 s and a planned load.

    With no cell, it is a full 2.1 Ah 18650 of any age.
    """
    with clear_errors():
        check_outputs([out, plot], [log, plan, cell.ocv])
        check_plot(plot)
        if as_json and out == STDOUT:
            raise InputError("--json and the CSV cannot share stdout. Give --out a file name.")
        if cell.reserve_soc:
            raise InputError("A voltage curve runs to the cut-off. For the time to a reserve, use bms replay --plan.")
        samples, load = read_log(log, options), LoadPlan.read(plan)
        if replace(cell, bundle=None, cutoff=None) != CellFlags() or (cell.bundle and load_profile(cell.bundle)):
            curve = predict_discharge(samples, load, cell.load())
        else:
            curve = predict_discharge(samples, load, cutoff_v=cell.cutoff, bundle=cell.bundle)
        out = out or (None if as_json or sys.stdout.isatty() else STDOUT)
        if out:
            with replacing(out) as file:
                table = np.column_stack([getattr(curve, name) for name in _COLUMNS])
                np.savetxt(file, table, ["%.3f", "%.4f", "%.4f", "%.4f"], ",", header=",".join(_COLUMNS), comments="")
        if plot:
            plot_voltage_curve(curve, plot, log.name)
        if as_json:
            typer.echo(msgspec.json.encode(curve, enc_hook=lambda values: values.round(4).tolist()))
        else:
            typer.echo(_summary(curve), err=out == STDOUT)


def _summary(curve: VoltageCurve) -> str:
    low, value, high = (
        "beyond the plan" if s is None else f"{s:.0f} s" for s in (curve.eod_lo_s, curve.eod_s, curve.eod_hi_s)
    )
    lines = [f"EoD at {curve.cutoff_v:g} V, from {curve.now_s:.0f} s on the log's clock: {value} ({low} to {high})"]
    if curve.mobile_charge_ah is not None:
        lines.append(
            f"Ageing: mobile charge {curve.mobile_charge_ah:.2f} Ah, resistance {curve.resistance_ohm:.3f} ohm"
        )
    if curve.method:
        lines.append(f"Method: {curve.method}")
    if curve.status != "ok":
        lines.append(f"{curve.status}: {status.MEANINGS[curve.status]}")
    return "\n".join(lines)
