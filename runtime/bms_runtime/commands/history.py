"""`bms history`, and the tables of cycles that it and `bms replay` write."""

import math
import sqlite3
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer
from msgspec.structs import astuple, replace

from bms_bridge import InputError
from bms_runtime.commands.convert import BDF_COLUMNS
from bms_runtime.commands.errors import clear_errors
from bms_runtime.commands.files import STDOUT, check_outputs, replacing
from bms_runtime.daemon.cells import load_pack_cell
from bms_runtime.daemon.config import Config, PackConfig, read_config
from bms_runtime.daemon.members import known_packs
from bms_runtime.daemon.storage.history import (
    HISTORY_FILE,
    AlarmEvent,
    Cycle,
    open_for_reading,
    read_cycles,
    read_events,
    read_rows,
)
from bms_runtime.daemon.storage.pack_state import restore_pack
from bms_runtime.diagnostics.report import CellHealth
from bms_runtime.life.columns import DAYS, DEPTH, SIGMA, SOC
from bms_runtime.life.cycle_tables import CHARGE_COLUMN, OPTIONAL_COLUMNS, QV_COLUMNS
from bms_runtime.soh.health import DAY_S, HealthRecord
from bms_runtime.soh.history import Curves, History
from bms_runtime.soh.qv import common_curves
from bms_runtime.util.arrays import BAND_SIGMAS
from bms_runtime.util.wording import some_of

_CYCLE_COLUMNS = (
    *("cycle", "discharge_capacity_ah", "internal_resistance_ohm", "temperature_avg_c", "discharge_c_rate"),
    *("equivalent_cycles", "unix_time_s", "charge_c_rate", CHARGE_COLUMN, "relaxation_drop_v"),
    *(DAYS.name, SOC.name, DEPTH.name, SIGMA.name),
)


def history(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="The daemon's file.")],
    pack: Annotated[str | None, typer.Option(help="Its name, where there are several.")] = None,
    out: Annotated[Path | None, typer.Option(help="The log, for bms-train fit and bms replay.")] = None,
    cycles: Annotated[Path | None, typer.Option(help="The table of cycles, for bms forecast.")] = None,
    qv: Annotated[Path | None, typer.Option(help="The early Q(V) curves, likewise.")] = None,
    alarms: Annotated[Path | None, typer.Option(help="When each alarm was raised, cleared or acknowledged.")] = None,
) -> None:
    """Export what the daemon has stored as CSV, scaled to one cell. The daemon may be running."""
    with clear_errors():
        settings = read_config(config)
        chosen = choose_pack(settings, pack)
        path = settings.folder_of(chosen) / HISTORY_FILE
        series = chosen.series
        parallel = chosen.parallel
        check_outputs([out, cycles, qv, alarms], [config, path])
        if not path.exists():
            raise InputError(f"There is no {path} yet. The daemon writes it within a minute of its first reading.")
        try:
            with open_for_reading(path) as database:
                if out or not (cycles or qv or alarms):
                    rows = (
                        (row.time_s, row.voltage_v / series, row.current_a / parallel, row.temperature_c, row.unix_s)
                        for row in read_rows(database)
                    )
                    _write(out or STDOUT, (*BDF_COLUMNS, "Unix Time / s"), rows)
                if cycles or qv:
                    _write_stored_cycles(read_cycles(database), chosen, path.parent, cycles, qv)
                if alarms:
                    _write(alarms, AlarmEvent._fields, read_events(database))
        except sqlite3.Error as error:
            raise InputError(f"Cannot read {path}: {error}. Run this as the daemon's user, or as root.") from error


def choose_pack(config: Config, name: str | None) -> PackConfig:
    if not (packs := known_packs(config)):
        raise InputError(f"No pack has been stored in {config.storage.folder} yet. Wait for the daemon's first save.")
    chosen = [one for one in packs if name in (None, one.name, one.id)]
    if len(chosen) != 1:
        raise InputError(f"Choose with --pack from: {some_of([one.name for one in packs])}.")
    return chosen[0]


def write_cell_report(report: list[CellHealth], path: Path) -> None:
    if not report:
        typer.echo(f"warning: the logs give no voltage for each cell, so {path} has no rows.", err=True)
    _write(path, CellHealth.__struct_fields__, map(astuple, report))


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
        columns[SIGMA.name] = record.soh_sigma * nominal_capacity_ah
        _write(cycles, list(columns), zip(*columns.values(), strict=True))
    if qv:
        _write_curves(qv, record.curves, nominal_capacity_ah)


def _write_stored_cycles(
    stored: list[Cycle], pack: PackConfig, folder: Path, cycles: Path | None, qv: Path | None
) -> None:
    """The database has every cycle's capacity. The state has the rest, for those cycles that it has kept."""
    pack_state = restore_pack(pack, load_pack_cell(replace(pack, backend="cpu")), folder, repair=False)
    health = pack_state.estimator.pipeline.soh.health
    kept = {record.cycles: record for record in health.records}

    first_day = (health.records[0].clock_s or 0.0) / DAY_S if health.records else 0.0

    def row(one: Cycle) -> tuple[float | None, ...]:
        capacity_ah = one.capacity_ah / pack.parallel
        more = kept.get(one.equivalent_cycles, HealthRecord(0, 0, None, None, 0))
        temperature_c = one.temperature_c if more.mean_temperature_c is None else more.mean_temperature_c
        sigma_ah = (one.capacity_hi_ah - one.capacity_lo_ah) / (2 * BAND_SIGMAS * pack.parallel)
        return (
            *(one.cycle, capacity_ah, one.resistance_ohm and one.resistance_ohm * pack.parallel / pack.series),
            *(temperature_c, one.discharge_c_rate, one.equivalent_cycles, one.unix_s),
            *(more.charge_c_rate, more.efficiency and capacity_ah / more.efficiency, more.relaxation_drop_v),
            *((one.time_s - stored[0].time_s) / DAY_S + first_day, more.mean_soc, more.depth, sigma_ah),
        )

    if cycles:
        _write(cycles, _CYCLE_COLUMNS, map(row, stored))
    if qv:
        numbers = {one.equivalent_cycles: one.cycle for one in stored}
        curves = [replace(curve, cycles=numbers[curve.cycles]) for curve in health.curves if curve.cycles in numbers]
        _write_curves(qv, common_curves(curves), pack_state.cell.profile.nominal_capacity_ah)


def _write_curves(path: Path, curves: Curves | None, nominal_capacity_ah: float) -> None:
    rows = zip(curves.cycle, curves.charge * nominal_capacity_ah, strict=True) if curves else ()
    _write(path, ("cycle", "direction", *QV_COLUMNS), ((cycle, "discharge", *curve) for cycle, curve in rows))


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
