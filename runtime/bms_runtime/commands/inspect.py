"""`bms inspect`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from bms_bridge import InputError, LogOptions
from bms_bridge.audit import Audit
from bms_bridge.logs import open_log
from bms_runtime.commands.errors import clear_errors
from bms_runtime.commands.log_flags import with_log_flags
from bms_runtime.commands.suggest import CHECK, flags_of
from bms_runtime.commands.watch import watch
from bms_runtime.suggestion import Suggestion, suggest_cell
from bms_runtime.util.wording import duration, printable

_LIVE = "A live port"


@with_log_flags
def inspect(
    target: Annotated[str, typer.Argument(metavar="LOG", help="A log; with --source, a port or a channel.")],
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object; from a port, one per line.")] = False,
    source: Annotated[
        str | None, typer.Option(help="Such as jbd, jk, daly, pace, modbus-tcp or can.", rich_help_panel=_LIVE)
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A setting, such as baud=9600.", rich_help_panel=_LIVE),
    ] = None,
    seconds: Annotated[
        float | None, typer.Option(help="How long to watch. Default: until Ctrl-C.", rich_help_panel=_LIVE)
    ] = None,
    *,
    options: LogOptions,
) -> None:
    """Show how a log is read, with its totals and any warnings; or what a live port sends."""
    with clear_errors():
        if source:
            return watch(source, target, settings or [], options, seconds, as_json)
        if settings or seconds is not None:
            raise InputError("--set and --seconds are for a live port. Name its kind with --source.")
        report = _report(Path(target), options)
        typer.echo(json.dumps(report, indent=1) if as_json else "\n".join(map(printable, _text(report))))


def _report(path: Path, options: LogOptions) -> dict[str, Any]:
    audit = Audit()
    with open_log(path, options, every_frame=True) as log:
        batches = audit.tidied(log.batches)
        suggested = suggest_cell(batches)
        for _ in batches:
            pass
    if not audit.rows and not log.facts.get("frames"):
        read = ", ".join(map(repr, log.columns.values()))
        flaw = "".join(f" The first flaw is at {place}." for place in log.flaws)
        advice = " ".join([f"Check {read or 'the file'}.", *log.warnings])
        raise InputError(f"{path} has no row with a readable time, voltage and current.{flaw} {advice}")
    totals = audit.totals() if audit.rows else dict.fromkeys(audit.totals()) | {"rows": 0}
    how = {"vendor": log.vendor, "format": log.container, "columns": log.columns, "units": log.units, "sign": log.sign}
    remarks = {"notes": log.notes, "warnings": log.warnings + audit.warnings(log)}
    return {"file": str(path), **how, **totals, **log.facts, "suggested": suggested and asdict(suggested), **remarks}


def _text(report: dict[str, Any]) -> list[str]:
    def span(low: str, high: str, unit: str) -> str | None:
        return None if report[low] is None else f"{report[low]:.6g} to {report[high]:.6g} {unit}"

    def counted(count: str, values: str | None) -> str:
        return ", ".join(filter(None, (str(report[count] or ""), values)))

    units, identifiers = report["units"], report.get("identifiers")
    facts = {
        "Format": f"{report['vendor']} ({report['format']})",
        "Frames": identifiers and f"{report['frames']:,}, with identifiers {' '.join(identifiers)}",
        "Rows": f"{report['rows']:,}",
        "Duration": report["duration_s"] and duration(report["duration_s"]),
        "Gaps": report["gaps"] and f"{report['gaps']:,}, of {duration(report['gap_s'])} in all, with no charge counted",
        "Voltage": span("v_min", "v_max", "V"),
        "Current": span("i_min_a", "i_max_a", "A (positive charges)"),
        "Temperature": span("temperature_min_c", "temperature_max_c", "degC"),
        "Probes": counted("probe_count", span("probe_min_c", "probe_max_c", "degC")),
        "Cells": counted("cell_count", span("cell_min_v", "cell_max_v", "V")),
        "Tripped": report["tripped"] is not None and (", ".join(report["tripped"]) or "nothing"),
        "BMS SoC": span("bms_soc_min", "bms_soc_max", "(1 is full)"),
        "Charged": report["charge_ah"] is not None and f"{report['charge_ah']:.6g} Ah",
        "Discharged": report["discharge_ah"] is not None and f"{report['discharge_ah']:.6g} Ah",
        "File's sign": report["sign"],
    }
    return [
        report["file"],
        *(f"  {name:<13}{value}" for name, value in facts.items() if value),
        *["", "Read from:"] * bool(report["columns"]),
        *(
            f"  {role:<13}'{name}'" + f" as {units.get(role)}" * (role in units)
            for role, name in report["columns"].items()
        ),
        "",
        *_suggestion(report["suggested"]),
        *(f"note: {note}" for note in report["notes"]),
        *([f"warning: {warning}" for warning in report["warnings"]] or ["No warnings."]),
    ]


def _suggestion(fields: dict[str, Any] | None) -> list[str]:
    if fields is None:
        return []
    found = Suggestion(**fields)
    return [f"Suggested cell: {flags_of(found)}", *(f"  {line}" for line in (*found.reasons, CHECK)), ""]
