"""`bms forecast`."""

import json
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from bms_bridge import InputError
from bms_bridge.units import symbols
from bms_runtime import status
from bms_runtime.commands.errors import clear_errors, warn
from bms_runtime.commands.files import check_outputs
from bms_runtime.commands.flag_groups import flag_group
from bms_runtime.commands.forecast_text import forecast_text, forecast_warnings
from bms_runtime.commands.life_plots import plot_explanation, plot_forecast
from bms_runtime.commands.plots import check_plot
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.life.cycle_tables import (
    TableOptions,
    check_kind,
    read_candidates,
    read_curves,
    read_history,
    read_plan,
)
from bms_runtime.life.ensemble import ENSEMBLE, PLAN_READERS, check_eol_soh, choose_networks
from bms_runtime.life.explain import explain as explain_arcana
from bms_runtime.life.forecast import LifeForecast, forecast_life
from bms_runtime.life.inputs import DEFAULT_EOL_SOH, EARLY_CURVES
from bms_runtime.life.network import score_candidates
from bms_runtime.life.priors import decode_priors
from bms_runtime.life.qv_features import MIN_CURVES
from bms_runtime.life.rate_response import at_latest_rates
from bms_runtime.life.report import Report, banded_ends, diagnosis, trajectory
from bms_runtime.life.use import PACE, Plan
from bms_runtime.loading import SHIPPED_LIFE, load_bundle
from bms_runtime.soh.history import MIN_MEASUREMENTS, History
from bms_runtime.util.storage import read_bytes

Networks = dict[str, OnnxNetwork]
_PRIORS_FIX = "Give --priors a file that bms-train ageing wrote."
_TABLE_HELP = {
    "cycle_column": "The cycle's column: its name, or its number from 1.",
    "capacity_column": "The discharge capacity's column.",
    "capacity_unit": f"One of {symbols('charge')}.",
    "time_column": "The column of the cell's age.",
    "time_unit": f"One of {symbols('time')}.",
    "temperature_column": "The mean temperature's column.",
    "soc_column": "The mean SoC's column.",
    "decimal": "point or comma.",
}


def _table_flag(name: str) -> Any:
    return Annotated[str | None, typer.Option(help=_TABLE_HELP[name], rich_help_panel="Where the table does not say")]


@flag_group("table", TableOptions, {field.name: _table_flag(field.name) for field in fields(TableOptions)})
def forecast(
    cycles: Annotated[Path, typer.Argument(help="One cell's table: discharge_capacity_ah, by cycle or days or both.")],
    chemistry: Annotated[str, typer.Option(help="nmc, nca, lco, lmo, lfp, lead-acid or other.")],
    capacity: Annotated[float, typer.Option(help="The nominal capacity in Ah.")],
    qv: Annotated[Path | None, typer.Option(help="Q(V) curves: cycle, direction, q_000 to q_119.")] = None,
    plan: Annotated[
        Path | None, typer.Option(help="Future use, by cycle or days: C-rates, temperature_avg_c, soc_avg and more.")
    ] = None,
    candidates: Annotated[
        Path | None, typer.Option(help="Curves for ACCEPT to score: candidate, cycle, discharge_capacity_ah.")
    ] = None,
    model: Annotated[str, typer.Option(help="ensemble, accept, gru, arcana, early_curves or ageing.")] = ENSEMBLE,
    bundle: Annotated[Path | None, typer.Option(help="Take life networks from this folder.")] = None,
    priors: Annotated[Path | None, typer.Option(help="Take the ageing model's priors from this file.")] = None,
    eol_soh: Annotated[float, typer.Option(help="The SoH at which life ends.")] = DEFAULT_EOL_SOH,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with the trajectory.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the forecast to a PNG, SVG or PDF.")] = None,
    explain: Annotated[Path | None, typer.Option(help="Draw ARCANA's attention and saliency likewise.")] = None,
    *,
    table: TableOptions,
) -> None:
    """Forecast a cell's capacity and end of life from a table of its capacities."""
    with clear_errors():
        kind = check_kind(chemistry, capacity)
        check_eol_soh(eol_soh)
        check_outputs([plot, explain], [cycles, qv, plan, candidates, priors])
        check_plot(plot)
        check_plot(explain)
        at_hand = load_bundle(SHIPPED_LIFE).networks | (load_bundle(bundle).networks if bundle else {})
        networks = choose_networks(at_hand, model)
        own_priors = decode_priors(read_bytes(priors, _PRIORS_FIX), priors, _PRIORS_FIX) if priors else None
        history, warnings = _read(cycles, qv, capacity, table)
        use = read_plan(plan, history) if plan else None
        history = _with_planned_past(history, use) if use else history
        offered = read_candidates(candidates, capacity) if candidates else {}
        if explain and not history.cycled:
            raise InputError(f"There is no forecast to explain: ARCANA needs {MIN_MEASUREMENTS} different cycles.")
        by = partial(forecast_life, history=at_latest_rates(history), kind=kind, eol_soh=eol_soh, priors=own_priors)
        result = by(networks, plan=use)
        more = Report()
        if result:
            more = _details(by, networks, use, result)
            warnings += forecast_warnings(networks, history, kind, use, result)
        if result and result.ensemble and (accept := result.ensemble.members.get("accept")) and accept.retrieval:
            more |= diagnosis(history, accept.retrieval, capacity, eol_soh)
        if offered and history.cycled:
            more["candidates"] = score_candidates(at_hand["accept"], history, kind, offered)
        elif offered:
            warnings.append(f"The candidates were not scored: ACCEPT needs {MIN_MEASUREMENTS} different cycles.")
        if explain:
            plot_explanation(explain_arcana(at_hand["arcana"], history, kind), explain)
        report = {
            **banded_ends(result),
            "eol_soh": eol_soh,
            "last_cycle": float(history.cycle[-1]) if history.counted else None,
            "last_day": float(history.days[-1]) if history.timed else None,
            "soh": result and round(float(result.soh[1, 0]), 5),
            "status": next(iter(result.notes), "ok") if result else status.SHORT_HISTORY,
            "model": result.model if result else model,
            "warnings": warnings,
            **more,
            "trajectory": trajectory(history, result, capacity),
        }
        if plot:
            plot_forecast(history, capacity, report, plot)
    for warning in warnings:
        warn(warning)
    typer.echo(json.dumps(report) if as_json else forecast_text(report))


def _read(cycles: Path, qv: Path | None, capacity_ah: float, table: TableOptions) -> tuple[History, list[str]]:
    history, warnings = read_history(cycles, capacity_ah, table)
    if qv:
        history, dropped = read_curves(qv, history, capacity_ah)
        if dropped:
            warnings.append(f"{dropped} Q(V) rows with a missing number or an unknown direction were left out.")
        if history.curves is None:
            warnings.append(f"Q(V) was not used: it needs {MIN_CURVES} curves of one direction up to the last cycle.")
    return history, warnings


def _with_planned_past(history: History, plan: Plan) -> History:
    """A plan that starts in the past tells the conditions that the table lacks."""
    # A day's plan begins when that day's capacity has been measured.
    side: Any = "left" if plan.by_days else "right"
    row = np.searchsorted(plan.start, history.days if plan.by_days else history.cycle, side=side) - 1
    lacking = [name for name in plan.values if name != PACE and np.isnan(getattr(history, name)).all()]
    return history.having({name: np.where(row >= 0, plan.values[name][row], np.nan) for name in lacking})


def _details(
    by: Callable[..., LifeForecast | None], networks: Networks, plan: Plan | None, result: LifeForecast
) -> Report:
    """`by` forecasts the same cell by other networks, or under another plan."""
    details: Report = {"fade_sigmas": round(result.fade_sigmas, 1), "ageing_weight": 1.0}
    if ensemble := result.ensemble:
        heeding = {name: one for name, one in networks.items() if plan is None or name in PLAN_READERS} or networks
        if not ensemble.early_weight:
            heeding = {name: one for name, one in heeding.items() if name != EARLY_CURVES}
        details |= {
            "models": {name: banded_ends(by({name: one}, plan=plan)) for name, one in heeding.items()},
            "familiar": ensemble.in_distribution,
            "early_curve_weight": round(ensemble.early_weight, 2),
            "ageing_weight": round(ensemble.ageing_weight, 2),
        }
    if plan:
        details["without_plan"] = banded_ends(by(networks))
    return details
