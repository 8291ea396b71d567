"""`bms forecast`."""

import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from bms_bridge import InputError
from bms_runtime import status
from bms_runtime.bundle import SHIPPED_LIFE, load_bundle
from bms_runtime.cell import check_ratings
from bms_runtime.commands.errors import clear_errors
from bms_runtime.commands.files import check_outputs
from bms_runtime.commands.plots import check_plot, plot_forecast
from bms_runtime.cycle_tables import read_curves, read_history, read_rate_plan
from bms_runtime.features.life import MIN_MEASUREMENTS, History, RatePlan
from bms_runtime.life import DEFAULT_EOL_SOH, LifeForecast, check_eol_soh, forecast_life
from bms_runtime.networks import OnnxNetwork
from bms_runtime.wording import banded, percent, whole

_MAX_POINTS = 20_000
_CURVES = ("capacity_lo_ah", "capacity_ah", "capacity_hi_ah")


def forecast(
    cycles: Annotated[Path, typer.Argument(help="One cell's table with cycle and discharge_capacity_ah.")],
    chemistry: Annotated[str, typer.Option(help="nmc, nca, lco or lfp.")],
    capacity: Annotated[float, typer.Option(help="The nominal capacity in Ah.")],
    qv: Annotated[Path | None, typer.Option(help="Q(V) curves: cycle, direction, q_000 to q_119.")] = None,
    plan: Annotated[Path | None, typer.Option(help="Future rates: cycle, charge_c_rate, discharge_c_rate.")] = None,
    model: Annotated[str, typer.Option(help="arcana, or ensemble for every life model at hand.")] = "ensemble",
    bundle: Annotated[Path | None, typer.Option(help="Take the life network from this folder.")] = None,
    eol_soh: Annotated[float, typer.Option(help="The SoH at which life ends.")] = DEFAULT_EOL_SOH,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with the trajectory.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the forecast to a PNG, SVG or PDF.")] = None,
) -> None:
    """Forecast a cell's capacity and end of life from its cycle summaries."""
    with clear_errors():
        lfp = check_ratings(chemistry, capacity)[0] == "lfp"
        check_eol_soh(eol_soh)
        check_outputs([plot], [cycles, qv, plan])
        check_plot(plot)
        network = _network(bundle, model)
        history, dropped = read_history(cycles, capacity)
        history, dropped_curves = read_curves(qv, history, capacity) if qv else (history, 0)
        left_out = {
            "rows with no cycle number or no positive capacity": dropped,
            "Q(V) rows with a missing number or an unknown direction": dropped_curves,
        }
        rates = read_rate_plan(plan) if plan else None
        result = (
            forecast_life(network, history, lfp, eol_soh, rates) if len(history.cycle) >= MIN_MEASUREMENTS else None
        )
        report = _report(history, result, capacity, eol_soh) | {
            "model": network.card.architecture,
            "warnings": _warnings(network, result, rates, left_out),
        }
        if plot:
            plot_forecast(history.cycle, history.soh * capacity, report["trajectory"], eol_soh * capacity, plot)
    for warning in report["warnings"]:
        typer.echo(f"warning: {warning}", err=True)
    typer.echo(json.dumps(report) if as_json else _text(report))


def _network(bundle: Path | None, model: str) -> OnnxNetwork:
    own = load_bundle(bundle).networks if bundle else {}
    network = own.get("life") or load_bundle(SHIPPED_LIFE).networks["life"]
    if model not in ("ensemble", network.card.architecture):
        raise InputError(f"There is no life model '{model}' at hand. Choose {network.card.architecture} or ensemble.")
    return network


def _report(history: History, result: LifeForecast | None, capacity_ah: float, eol_soh: float) -> dict[str, Any]:
    low, eol, high = [None] * 3 if result is None else [x if x is None else round(x) for x in result.eol_cycles]
    trajectory: dict[str, list] = {name: [] for name in ("cycle", *_CURVES)}
    note = status.SHORT_HISTORY
    if result is not None:
        note = status.END_OF_LIFE if result.reached else status.BEYOND_HORIZON if high is None else "ok"
        note = status.LIFE_NETWORK_RANGE if note == "ok" and result.outside else note
        now = int(history.cycle[-1])
        last = int(min(result.cycle[-1], 1.1 * max(result.cycle[-1] if high is None else high, now) + 10))
        cycle = np.arange(now + 1, last + 1, 1 + (last - now) // _MAX_POINTS)
        trajectory["cycle"] = cycle.tolist()
        for name, soh in zip(_CURVES, result.soh, strict=True):
            trajectory[name] = (np.interp(cycle, result.cycle, soh) * capacity_ah).round(7).tolist()
    return {
        "eol_cycle": eol,
        "eol_lo_cycle": low,
        "eol_hi_cycle": high,
        "eol_soh": eol_soh,
        "last_cycle": float(history.cycle[-1]),
        "soh": None if result is None else round(float(result.soh[1, 0]), 5),
        "status": note,
        "trajectory": trajectory,
    }


def _warnings(
    network: OnnxNetwork, result: LifeForecast | None, plan: RatePlan | None, left_out: dict[str, int]
) -> list[str]:
    warnings = [f"{count} {what} were left out." for what, count in left_out.items() if count]
    outside = set(result.outside if result else [])
    if plan is not None:
        warnings.append("The effect of a plan was learned across cells at fixed rates; take it as a rough guide.")
        for charge_c, discharge_c in zip(plan.charge_rate_c, plan.discharge_rate_c, strict=True):
            outside.update(network.card.outside(charge_rate_c=charge_c, discharge_rate_c=discharge_c))
    for name in sorted(outside):
        low, high = network.card.training_ranges[name]
        warnings.append(f"{name} is outside the trained range of {low:.4g} to {high:.4g}; the band may be too narrow.")
    return warnings


def _text(report: dict[str, Any]) -> str:
    now = report["last_cycle"]
    ends = [report[name] for name in ("eol_cycle", "eol_lo_cycle", "eol_hi_cycle")]
    left = [end if end is None else max(end - now, 0) for end in ends]
    facts = {
        "Last cycle": whole(now),
        "State of health": "unknown" if report["soh"] is None else percent(report["soh"]),
        "Life ends at cycle": banded(ends[0], ends[1], ends[2], whole),
        "Cycles left": banded(left[0], left[1], left[2], whole),
        "Status": status.MEANINGS.get(report["status"], "ok"),
    }
    title = f"Forecast by {report['model']} to {percent(report['eol_soh'])} SoH, with 10-90 % bands:"
    return "\n".join([title, *(f"  {name:<20}{value}" for name, value in facts.items())])
