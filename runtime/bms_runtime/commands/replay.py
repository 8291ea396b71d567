"""`bms replay`."""

import math
import sys
from collections.abc import Iterator
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from bms_bridge import InputError, LogOptions, read_log
from bms_runtime.commands.cell_flags import CellFlags, with_cell_flags
from bms_runtime.commands.errors import clear_errors, kept_warnings
from bms_runtime.commands.files import STDOUT, check_outputs, replacing
from bms_runtime.commands.history import write_cell_report, write_cycle_tables
from bms_runtime.commands.log_flags import with_log_flags
from bms_runtime.commands.plots import Trace, check_plot, plot_replay
from bms_runtime.commands.report import replay_report
from bms_runtime.commands.save_cell import check_saving, save_learned
from bms_runtime.commands.suggest import no_cell_error
from bms_runtime.commands.summary import Summary
from bms_runtime.eod.plan import LoadPlan
from bms_runtime.estimate import Estimate
from bms_runtime.estimator import Estimator
from bms_runtime.inference.backends import BACKENDS
from bms_runtime.life.ensemble import ENSEMBLE
from bms_runtime.life.inputs import DEFAULT_EOL_SOH
from bms_runtime.rows import HEADER, Thinner, row_of
from bms_runtime.util.storage import write_atomically


@with_log_flags
@with_cell_flags
def replay(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Cycler files, tables or CAN logs, in order.")],
    out: Annotated[Path | None, typer.Option(help="CSV of estimates. Default: stdout, if piped.")] = None,
    every: Annotated[float, typer.Option(help="Write at most one row per this many seconds.")] = 0.0,
    plan: Annotated[Path | None, typer.Option(help="The future current or power, on the log's clock.")] = None,
    initial_soc: Annotated[float | None, typer.Option(help="SoC at the first sample, from 0 to 1.")] = None,
    use_bms_soc: Annotated[
        bool, typer.Option("--bms-soc/--no-bms-soc", help="Use a BMS's own SoC as weak evidence.")
    ] = True,
    eol_soh: Annotated[float, typer.Option(help="The SoH at which life ends.")] = DEFAULT_EOL_SOH,
    life_model: Annotated[str, typer.Option(help="ensemble, accept, gru, arcana, early_curves or ageing.")] = ENSEMBLE,
    limit: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="A rating, such as max_discharge_a=20. Repeat for more."),
    ] = None,
    state: Annotated[Path | None, typer.Option(help="Resume from this file if it exists, and save to it.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the estimates to a PNG, SVG or PDF.")] = None,
    report: Annotated[Path | None, typer.Option(help="Write one HTML page of findings and charts.")] = None,
    cycles: Annotated[Path | None, typer.Option(help="Write the cycle summaries, for bms forecast.")] = None,
    qv: Annotated[Path | None, typer.Option(help="Write the early Q(V) curves, for bms forecast.")] = None,
    cells: Annotated[Path | None, typer.Option(help="Write how each cell compares with the others.")] = None,
    acknowledge: Annotated[bool, typer.Option("--acknowledge", help="Clear the thermal_event in --state.")] = False,
    save_cell: Annotated[Path | None, typer.Option(help="Write the learned cell to this folder, for --bundle.")] = None,
    backend: Annotated[str, typer.Option(help=f"What runs the networks: {', '.join(BACKENDS)}.")] = "cpu",
    backend_fallback: Annotated[bool, typer.Option("--backend-fallback", help="Else the CPU, with a warning.")] = False,
    *,
    cell: CellFlags,
    options: LogOptions,
) -> None:
    """Stream logs through the estimator, and write a row of estimates per sample."""
    with clear_errors(), kept_warnings() as warnings:
        if not 0 <= every < math.inf:
            raise InputError(f"--every takes a number of seconds, 0 or more, not {every:g}.")
        outputs = [out, state, plot, report, cycles, qv, cells]
        check_outputs(outputs, [*logs, plan, cell.ocv])
        check_plot(plot)
        if not cell.given:
            raise no_cell_error(logs[0], options)
        chosen = cell.load(backend, backend_fallback)
        if save_cell:
            check_saving(save_cell, chosen.profile, cell.bundle, outputs)
        estimator = Estimator(
            chosen,
            initial_soc=initial_soc,
            plan=LoadPlan.read(plan) if plan else None,
            eol_soh=eol_soh,
            life_model=life_model,
            limits=_limits(limit or []),
            use_bms_soc=use_bms_soc,
        )
        if state and state.exists():
            try:
                estimator.restore_state(state.read_bytes())
            except InputError as error:
                raise InputError(f"{state}: {error}") from error
        if acknowledge:
            estimator.acknowledge()
        for log in logs:  # A bad header in the last log should not wait for all the others.
            with closing(read_log(log, options)) as samples:
                next(samples)

        out = out or (None if report or sys.stdout.isatty() else STDOUT)
        summary, trace, thinner = Summary(chosen), Trace(), Thinner(every)
        with replacing(out) if out else nullcontext() as file:
            if file:
                file.write(HEADER)
            for estimate in _estimates(estimator, logs, options):
                summary.add(estimate)
                if plot or report:
                    trace.add(estimate)
                if file and thinner.keeps(estimate):
                    file.write(row_of(estimate))
            summary.check()
        if plot:
            plot_replay(trace, plot, f"{logs[0].name}: {chosen.profile.name}")
        if report:
            with replacing(report) as page:
                page.write(replay_report(logs[0].name, summary, trace, eol_soh, list(dict.fromkeys(warnings))))
        write_cycle_tables(estimator.pipeline.soh.health.history(), chosen.profile.nominal_capacity_ah, cycles, qv)
        if cells:
            write_cell_report(estimator.cell_report(), cells)
        if state:  # Last, so that a failed command can be repeated without counting its cycles twice.
            write_atomically(state, estimator.dump_state())
        typer.echo(summary.text() + ("" if out else "\n\nAdd --out FILE to keep the rows."), err=out == STDOUT)
        if save_cell:  # After the rest, which too little learning must not cost.
            typer.echo(save_learned(estimator, save_cell), err=True)


def _limits(pairs: list[str]) -> dict[str, float]:
    try:
        return {key.strip(): float(value) for key, _, value in (pair.partition("=") for pair in pairs)}
    except ValueError as error:
        raise InputError("--limit takes a key and a number, as in --limit max_discharge_a=20.") from error


def _estimates(estimator: Estimator, logs: list[Path], options: LogOptions) -> Iterator[Estimate]:
    console = Console(stderr=True)
    for log in logs:
        estimator.begin_log()
        with console.status("") if console.is_terminal else nullcontext() as progress:
            for count, sample in enumerate(read_log(log, options)):
                if progress and count % 10_000 == 0:
                    progress.update(f"{count:,} samples")
                yield estimator.step(sample)
