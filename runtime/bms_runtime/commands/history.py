"""`bms history`, and the tables of cycles that it and `bms replay` write."""

import math
import sqlite3
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer

from bms_bridge import InputError
from bms_runtime.commands.convert import BDF_COLUMNS
from bms_runtime.commands.errors import clear_errors
from bms_runtime.commands.files import STDOUT, check_outputs, replacing
from bms_runtime.cycle_tables import CHARGE_COLUMN, OPTIONAL_COLUMNS, QV_COLUMNS
from bms_runtime.daemon.config import read_config
from bms_runtime.daemon.history import HISTORY_FILE, open_for_reading, read_cycles, read_rows
from bms_runtime.features.history import History

_CYCLE_COLUMNS = (
    *("cycle", "discharge_capacity_ah", "internal_resistance_ohm", "temperature_avg_c", "discharge_c_rate"),
    *("equivalent_cycles", "unix_time_s"),
)


def history(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="The daemon's file.")],
    pack: Annotated[str | None, typer.Option(help="Its name, where there are several.")] = None,
    out: Annotated[Path | None, typer.Option(help="The log, for bms-train fit and bms replay.")] = None,
    cycles: Annotated[Path | None, typer.Option(help="The table of cycles, for bms forecast.")] = None,
) -> None:
    """Export what the daemon has stored as CSV, scaled to one cell. The daemon may be running."""
    with clear_errors():
        settings = read_config(config)
        chosen = [one for one in settings.packs if pack in (None, one.name, one.id)]
        if len(chosen) != 1:
            raise InputError(f"Choose with --pack from: {', '.join(one.name for one in settings.packs)}.")
        path, series, parallel = settings.folder_of(chosen[0]) / HISTORY_FILE, chosen[0].series, chosen[0].parallel
        check_outputs([out, cycles], [config, path])
        if not path.exists():
            raise InputError(f"There is no {path} yet. The daemon writes it within a minute of its first reading.")
        try:
            with open_for_reading(path) as database:
                if out or not cycles:
                    rows = (
                        (row.time_s, row.voltage_v / series, row.current_a / parallel, row.temperature_c, row.unix_s)
                        for row in read_rows(database)
                    )
                    _write(out or STDOUT, (*BDF_COLUMNS, "Unix Time / s"), rows)
                if cycles:
                    table = (
                        (
                            *(row.cycle, row.capacity_ah / parallel),
                            row.resistance_ohm and row.resistance_ohm * parallel / series,
                            *(row.temperature_c, row.discharge_c_rate, row.equivalent_cycles, row.unix_s),
                        )
                        for row in read_cycles(database)
                    )
                    _write(cycles, _CYCLE_COLUMNS, table)
        except sqlite3.Error as error:
            raise InputError(f"Cannot read {path}: {error}. Run this as the daemon's user, or as root.") from error


def write_cycle_tables(record: History, nominal_capacity_ah: float, cycles: Path | None, qv: Path | None) -> None:
    """As `bms forecast` reads them: of one cell, with equivalent full cycles as `cycle`."""
    if cycles:
        capacity_ah = record.soh * nominal_capacity_ah
        columns = {
            "cycle": record.cycle,
            "discharge_capacity_ah": capacity_ah,
            CHARGE_COLUMN: capacity_ah / record.efficiency,
        }
        columns |= {name: getattr(record, field) for field, name in OPTIONAL_COLUMNS.items()}
        _write(cycles, list(columns), zip(*columns.values(), strict=True))
    if qv:
        curves = (
            zip(record.curves.cycle, record.curves.charge * nominal_capacity_ah, strict=True) if record.curves else ()
        )
        _write(qv, ("cycle", "direction", *QV_COLUMNS), ((cycle, "discharge", *curve) for cycle, curve in curves))


def _text(value: float | str | None) -> str:
    return value if isinstance(value, str) else "" if value is None or math.isnan(value) else f"{value:.12g}"


def _write(path: Path, names: Sequence[str], rows: Iterable[Sequence[float | str | None]]) -> None:
    count = 0
    with replacing(path) as file:
        file.write(",".join(names) + "\n")
        for row in rows:
            file.write(",".join(map(_text, row)) + "\n")
            count += 1
    if path != STDOUT:
        typer.echo(f"Wrote {count:,} rows to {path}.", err=True)
