"""`bms forecast`."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from bms_bridge import InputError
from bms_runtime import status
from bms_runtime.commands.errors import clear_errors, warn
from bms_runtime.commands.files import check_outputs
from bms_runtime.commands.forecast_text import forecast_text, forecast_warnings
from bms_runtime.commands.life_plots import plot_explanation, plot_forecast
from bms_runtime.commands.plots import check_plot
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.life.cycle_tables import check_kind, read_candidates, read_curves, read_history, read_rate_plan
from bms_runtime.life.ensemble import (
    ENSEMBLE,
    PLAN_READERS,
    LifeForecast,
    check_eol_soh,
    choose_networks,
    forecast_life,
)
from bms_runtime.life.explain import explain as explain_arcana
from bms_runtime.life.inputs import DEFAULT_EOL_SOH
from bms_runtime.life.network import score_candidates
from bms_runtime.life.qv_features import MIN_CURVES
from bms_runtime.life.report import Report, banded_cycles, diagnosis, life_status, trajectory
from bms_runtime.loading import SHIPPED_LIFE, load_bundle
from bms_runtime.soh.history import MIN_MEASUREMENTS, RATES, CellKind, History, RatePlan


def forecast(
    cycles: Annotated[Path, typer.Argument(help="One cell's table with cycle and discharge_capacity_ah.")],
    chemistry: Annotated[str, typer.Option(help="nmc, nca, lco, lfp or other.")],
    capacity: Annotated[float, typer.Option(help="The nominal capacity in Ah.")],
    qv: Annotated[Path | None, typer.Option(help="Q(V) curves: cycle, direction, q_000 to q_119.")] = None,
    plan: Annotated[Path | None, typer.Option(help="Future rates: cycle, charge_c_rate, discharge_c_rate.")] = None,
    candidates: Annotated[
        Path | None, typer.Option(help="Curves for ACCEPT to score: candidate, cycle, discharge_capacity_ah.")
    ] = None,
    model: Annotated[str, typer.Option(help="ensemble, accept, gru or arcana.")] = ENSEMBLE,
    bundle: Annotated[Path | None, typer.Option(help="Take life networks from this folder.")] = None,
    eol_soh: Annotated[float, typer.Option(help="The SoH at which life ends.")] = DEFAULT_EOL_SOH,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with the trajectory.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the forecast to a PNG, SVG or PDF.")] = None,
    explain: Annotated[Path | None, typer.Option(help="Draw ARCANA's attention and saliency likewise.")] = None,
) -> None:
    """Forecast a cell's capacity and end of life from its cycle summaries."""
    with clear_errors():
        kind = check_kind(chemistry, capacity)
        check_eol_soh(eol_soh)
        check_outputs([plot, explain], [cycles, qv, plan, candidates])
        check_plot(plot)
        check_plot(explain)
        at_hand = load_bundle(SHIPPED_LIFE).networks | (load_bundle(bundle).networks if bundle else {})
        networks = choose_networks(at_hand, model)
        history, warnings = _read(cycles, qv, capacity)
        rates = read_rate_plan(plan) if plan else None
        history = _with_past_rates(history, rates) if rates else history
        offered = read_candidates(candidates, capacity) if candidates else {}
        result, more = None, Report()
        if len(history.cycle) >= MIN_MEASUREMENTS:
            result = forecast_life(networks, history, kind, eol_soh, rates)
            more = _details(networks, history, kind, eol_soh, rates, result)
            warnings += forecast_warnings(networks, history, rates, result)
            if offered:
                more["candidates"] = score_candidates(at_hand["accept"], history, kind, offered)
            if explain:
                plot_explanation(explain_arcana(at_hand["arcana"], history, kind), explain)
        elif explain:
            raise InputError(f"There is no forecast to explain: {status.MEANINGS[status.SHORT_HISTORY]}.")
        report = {
            **banded_cycles("eol", result.eol_cycles if result else [None] * 3),
            "eol_soh": eol_soh,
            "last_cycle": float(history.cycle[-1]),
            "soh": result and round(float(result.soh[1, 0]), 5),
            "status": life_status(result) if result else status.SHORT_HISTORY,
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


def _read(cycles: Path, qv: Path | None, capacity_ah: float) -> tuple[History, list[str]]:
    history, dropped = read_history(cycles, capacity_ah)
    warnings = [f"{dropped} rows with no cycle number or no positive capacity were left out."] * bool(dropped)
    if qv:
        history, dropped = read_curves(qv, history, capacity_ah)
        warnings += [f"{dropped} Q(V) rows with a missing number or an unknown direction were left out."] * bool(
            dropped
        )
        if history.curves is None:
            warnings.append(f"Q(V) was not used: it needs {MIN_CURVES} curves of one direction up to the last cycle.")
    return history, warnings


def _with_past_rates(history: History, plan: RatePlan) -> History:
    """A plan that starts in the past tells the rates that the table lacks."""
    row = np.searchsorted(plan.cycle, history.cycle, side="right") - 1
    lacking = [name for name in RATES if np.isnan(history.recent(name))]
    past = {name: np.where(row >= 0, getattr(plan, name)[row], np.nan) for name in lacking}
    return replace(history, curves=history.curves, **past)


def _details(
    networks: dict[str, OnnxNetwork],
    history: History,
    kind: CellKind,
    eol_soh: float,
    plan: RatePlan | None,
    result: LifeForecast,
) -> Report:
    heeding = {name: one for name, one in networks.items() if plan is None or name in PLAN_READERS} or networks
    alone = {name: forecast_life({name: one}, history, kind, eol_soh, plan) for name, one in heeding.items()}
    details: Report = {
        "models": {name: banded_cycles("eol", one.eol_cycles) for name, one in alone.items()},
        "familiar": result.in_distribution,
        "early_curve_weight": round(result.early_weight, 2),
    }
    if plan:
        details["without_plan"] = banded_cycles("eol", forecast_life(networks, history, kind, eol_soh).eol_cycles)
    if (accept := result.members.get("accept")) and accept.retrieval:
        details |= diagnosis(history, accept.retrieval, kind.nominal_capacity_ah, eol_soh)
    return details
