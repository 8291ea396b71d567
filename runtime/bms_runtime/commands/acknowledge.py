"""`bms acknowledge`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from bms_runtime.commands.errors import clear_errors
from bms_runtime.commands.history import choose_pack
from bms_runtime.daemon.config import read_config
from bms_runtime.daemon.requests import ask_to_acknowledge, is_waiting

_WAIT_S = 3.0


def acknowledge(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="The daemon's file.")],
    pack: Annotated[str | None, typer.Option(help="Its name, where there are several.")] = None,
) -> None:
    """Tell the daemon that someone has seen to a pack. That clears thermal_event, and accepts a missing sensor."""
    with clear_errors():
        settings = read_config(config)
        folder = settings.folder_of(choose_pack(settings, pack))
        ask_to_acknowledge(folder)
        deadline_s = time.monotonic() + _WAIT_S
        while is_waiting(folder) and time.monotonic() < deadline_s:
            time.sleep(0.05)
        if is_waiting(folder):
            typer.echo("No daemon has answered. The acknowledgement waits for its next start.", err=True)
        else:
            typer.echo("Acknowledged. Whatever the readings still show is raised again.", err=True)
