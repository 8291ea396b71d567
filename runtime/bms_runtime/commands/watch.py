"""Showing what a live source decodes, to check wiring, scale and sign."""

import json
import math
import time
from contextlib import closing, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import typer

from bms_bridge import InputError, LogOptions, Reading, new_source
from bms_bridge.sampler import tripped_value
from bms_bridge.settings import parse_toml, read_toml
from bms_bridge.sources.registry import source_class
from bms_runtime.commands.errors import CHECK_FAILED, warn

_PATIENCE_S = 5.0
_SILENT = "No reading yet. Check the wiring (TX to RX, ground, CAN termination), the speed and the type of source."


def watch(name: str, address: str, pairs: list[str], options: LogOptions, seconds: float | None, as_json: bool) -> None:
    if seconds is not None and not seconds > 0:
        raise InputError(f"--seconds takes a positive number, not {seconds:g}.")
    count = 0
    told = set[str]()
    with closing(new_source(source_table(name, address, pairs, options))) as source, suppress(KeyboardInterrupt):
        start_s = time.monotonic()
        elapsed_s = 0.0
        while elapsed_s < (seconds or math.inf):
            for reading in source.read(0.2):
                count += 1
                reading = reading if reading.clock else reading._replace(time_s=reading.time_s - start_s)
                typer.echo(_json(reading) if as_json else _line(reading))
            silent = not count and elapsed_s > _PATIENCE_S and _SILENT
            notes = {note for note in (source.problem or silent, *source.warnings) if note}
            for note in sorted(notes - told):
                warn(note)
            told = notes
            elapsed_s = time.monotonic() - start_s
    if not count:
        typer.echo(f"error: {source.problem or _SILENT}", err=True)
        raise typer.Exit(CHECK_FAILED)


def source_table(name: str, address: str, pairs: list[str], options: LogOptions) -> dict[str, Any]:
    """A source's settings, as the configuration has them."""
    table: dict[str, Any] = {"type": name, source_class(name).address_key: address}
    if options.can:
        from bms_bridge.can.decoders import read_map

        signals = read_map(options.can)
        table |= {"protocol": signals.protocol} if signals.protocol == options.can else read_toml(Path(options.can))
        table |= {"dbc": str(signals.dbc)} if signals.dbc else {}
    table |= {key: value for key, value in asdict(options).items() if value is not None and key != "can"}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, such as baud=9600, not '{pair}'.")
        try:
            table[key.strip()] = parse_toml(f"value = {text}", "--set")["value"]
        except InputError:
            table[key.strip()] = text  # A bare word needs no quotes here.
    return table


def _json(reading: Reading) -> str:
    measured = dict(zip(Reading._fields[:3], reading[:3], strict=True))
    return json.dumps(measured | {"signals": dict(reading.signals), "ages_s": dict(reading.ages_s)})


def _line(reading: Reading) -> str:
    time_s, voltage_v, current_a = reading[:3]
    parts = [f"{time_s:8.1f} s", "voltage unknown" if voltage_v is None else f"{voltage_v:8.3f} V"]
    if current_a is None:
        parts.append("current unknown")
    else:
        parts.append(
            f"{current_a:+9.3f} A {'charging' if current_a > 0 else 'discharging' if current_a else 'at rest'}"
        )
    if temperatures_c := reading.temperatures_c:
        parts.append(" ".join(f"{value:.1f}" for value in temperatures_c[:8]) + " degC")
    if cells_v := reading.cells_v.values():
        parts.append(f"{len(cells_v)} cells, {min(cells_v):.3f} to {max(cells_v):.3f} V")
    if "bms_soc" in reading.signals:
        parts.append(f"its own SoC {reading.signals['bms_soc']:.0%}")
    if tripped := [name for name, state in reading.flags.items() if state == tripped_value(name)]:
        parts.append(f"tripped or open: {', '.join(tripped)}")
    if missing := [name for name in reading.ages_s if name not in reading.signals]:
        parts.append(f"stale or not available: {', '.join(missing[:6])}")
    return "   ".join(parts)
