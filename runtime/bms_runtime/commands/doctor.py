"""`bms doctor`: what on this machine would stop the daemon, and what to do about it."""

import json
from pathlib import Path
from typing import Annotated

import typer

from bms_runtime.commands.errors import CHECK_FAILED, clear_errors
from bms_runtime.util.wording import printable


def doctor(
    config: Annotated[Path | None, typer.Argument(help="A daemon's configuration, to check what it needs.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
) -> None:
    """Check this machine's cores, onnxruntime, GPU, serial ports, CAN and drivers. Exits with 1 on a problem."""
    from bms_bridge.can.interfaces import socketcan_interfaces
    from bms_runtime.daemon.config import read_config
    from bms_runtime.doctor.finding import Machine
    from bms_runtime.doctor.gpu import check_gpu
    from bms_runtime.doctor.networks import check_networks
    from bms_runtime.doctor.ports import check_can, check_drivers, check_serial

    with clear_errors():
        packs = read_config(config).packs if config else []
        sources = [pack.source for pack in packs]
        buses = [one for one in sources if one.get("type") == "can"]
        ports = [one.get("port") for one in sources if "host" not in one]
        ports += [one.get("channel") for one in buses if one.get("interface") == "slcan"]
        home = config.parent if config else Path()
        paths = sorted({home / port for port in ports if isinstance(port, str) and "://" not in port})
        channels = {
            str(one.get("channel")): one.get("bitrate")
            for one in buses
            if one.get("interface", "socketcan") == "socketcan"
        }
        machine = Machine()
        findings = [
            *check_networks(machine),
            *check_gpu(machine, {pack.backend for pack in packs}),
            *check_drivers(machine),
            *check_serial(machine, paths),
            *check_can(socketcan_interfaces(), channels),
        ]
    problems = sum(one.verdict == "problem" for one in findings)
    if as_json:
        typer.echo(json.dumps([one._asdict() for one in findings], indent=1))
    else:
        for one in findings:
            typer.echo(f"{one.verdict:<8} {one.check}: {printable(one.found)}")
            if one.fix:
                typer.echo(f"{'':<8} {printable(one.fix)}")
        typer.echo(f"Problems: {problems}." if problems else "No problem was found.")
    if problems:
        raise typer.Exit(CHECK_FAILED)
