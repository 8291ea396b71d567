"""`bms init`."""

import json
import os
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer

from bms_bridge import InputError, LogOptions, new_source
from bms_bridge.sources.registry import source_class, source_names
from bms_runtime.commands.cell_flags import CellFlags, with_cell_flags
from bms_runtime.commands.errors import clear_errors
from bms_runtime.commands.files import write_new
from bms_runtime.commands.log_flags import with_log_flags
from bms_runtime.commands.suggest import CHECK, flags_of, suggestion_for
from bms_runtime.commands.watch import source_table

_ADDRESSES = {"port": "/dev/ttyUSB0", "channel": "can0", "host": "localhost", "path": "log.csv"}
# By flag: the key, an example, and what it means.
_CELL_KEYS = {
    "chemistry": ("chemistry", "lfp", "nmc, nca, lco, lmo, lfp or lead-acid."),
    "capacity": ("capacity_ah", 100, "One cell's rated capacity. It goes with the chemistry."),
    "cell": ("cell", "lg-hg2", "In place of those two: a built-in cell,"),
    "bundle": ("bundle", "my-bundle", "or a folder from bms-export or --save-cell."),
    "ocv": ("ocv_log", "slow.csv", "With a chemistry: one cell's slow discharge."),
    "series": ("series", 1, "Cells in series."),
    "parallel": ("parallel", 1, "Cells in parallel."),
    "cutoff": ("cutoff_v", 2.9, "Per cell: where your BMS or inverter cuts off."),
    "full": ("full_v", 3.55, "Per cell: the charger's voltage. By default it is learned."),
    "reserve_soc": ("reserve_soc", 0.2, "The time to go ends at this SoC."),
}
_TEMPLATE = """\
# For bms run. Paths are relative to this file. A key behind a # shows an example; take the # away to use it.
version = 1

[[packs]]  # Repeat this part, down to its limits, for each further pack.
name = {name}
{cell}

[packs.source]
{source}

[packs.limits]  # For the alarms and the safe currents. Take them from the datasheet.
# max_discharge_a = 100         # By default 3 C.
# max_charge_a = 50             # By default 1 C.
# min_charge_temperature_c = 0
# max_temperature_c = 60

[storage]  # What is learned, and the history.
# folder = "/var/lib/bms-edge"  # By default, a folder beside this file.

[http]  # The dashboard, the JSON routes and Prometheus, for this machine alone.
# port = 8750
# host = "0.0.0.0"              # For other machines too. This needs a token:
# token_file = "token.txt"

# [mqtt]  # Publishes the estimates, which Home Assistant then finds.
# host = "localhost"
# username = "bms"
# password_file = "mqtt-password.txt"
"""


@with_log_flags
@with_cell_flags
def init(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="The file to write.")] = Path("bms.toml"),
    name: Annotated[str, typer.Option(help="The pack's name.")] = "pack",
    log: Annotated[Path | None, typer.Option(help="A log to follow. It can also suggest the cell.")] = None,
    source: Annotated[str | None, typer.Option(help="The type of BMS, such as jk or can. Default: jbd.")] = None,
    address: Annotated[str | None, typer.Option(help="Its port, channel or host.")] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A setting of the source. Repeatable.")
    ] = None,
    *,
    cell: CellFlags,
    options: LogOptions,
) -> None:
    """Write a commented configuration for bms run."""
    from bms_runtime.daemon.config import MAX_NAME_CHARS

    with clear_errors():
        if log and (source or address):
            raise InputError("Give --log to follow a file, or --source and --address for a BMS, but not both.")
        if not 0 < len(name) <= MAX_NAME_CHARS:
            raise InputError(f"--name takes 1 to {MAX_NAME_CHARS} characters.")
        notes = []
        if log and not cell.given and (found := suggestion_for(log, options)):
            notes = [f"The log suggests {flags_of(found)}.", *found.reasons, CHECK]
            if found.capacity_ah:
                cell = replace(cell, chemistry=found.chemistry, capacity=found.capacity_ah, series=found.series)
        if cell.given:
            cell.load()
        kind = "file" if log else source or "jbd"
        given = str(log) if log else address
        table = source_table(kind, given or _ADDRESSES.get(source_class(kind).address_key, ""), settings or [], options)
        parts = {"cell": _cell_lines(cell, notes, config), "source": _source_lines(table, config)}
        write_new(config, _TEMPLATE.format(name=_toml(name), **{key: "\n".join(one) for key, one in parts.items()}))
    lacking = " and ".join(["the cell"] * (not cell.given) + ["the source"] * (not given))
    typer.echo("\n".join([*notes, f"Wrote {config}." + f" Fill in {lacking} there." * bool(lacking)]))
    typer.echo(f"Next: bms run {config} --check")


def _cell_lines(cell: CellFlags, notes: list[str], config: Path) -> list[str]:
    return [f"# {note}" for note in notes] + [
        _line(key, _beside(getattr(cell, flag), config), example, meaning)
        for flag, (key, example, meaning) in _CELL_KEYS.items()
    ]


def _source_lines(table: dict[str, Any], config: Path) -> list[str]:
    """The settings that were given, and then the defaults of the others as comments."""
    kind = source_class(table["type"]).settings_type
    checked = new_source(table, where="--set").settings
    lines = [f"# {line}" for line in textwrap.wrap(f"The types: {', '.join(source_names())}.", 110)]
    for key, value in table.items():
        is_path = isinstance(getattr(checked, key, None), Path)
        lines.append(_line(key, _beside(Path(value), config) if is_path else value))
    fields = msgspec.structs.fields(kind) if issubclass(kind, msgspec.Struct) else ()
    plain = [one for one in fields if isinstance(one.default, str | float | int) and one.name not in table]
    return lines + [_line(one.name, None, one.default) for one in plain if one.name != "version"]


def _beside(value: object, config: Path) -> object:
    """The user gives a path relative to the current folder, but the daemon reads it relative to the file."""
    if not isinstance(value, Path):
        return value
    return str(value) if value.is_absolute() else os.path.relpath(value.resolve(), config.resolve().parent)


def _line(key: str, value: object, example: object = None, meaning: str = "") -> str:
    text = f"# {key} = {_toml(example)}" if value is None else f"{key} = {_toml(value)}"
    return f"{text:<31} # {meaning}" if meaning else text


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(one)}" for key, one in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
