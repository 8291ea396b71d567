"""The `bms-hil` command."""

from typing import Annotated

import typer
from rich.console import Console

from bms_hil.demo import run_demo
from bms_runtime.commands.errors import clear_errors, new_app

app = new_app("Run simulated packs against the estimator.")


@app.callback()
def _group() -> None:
    """Keeps `demo` a named sub-command while it is the only one."""


@app.command(epilog="Example: bms-hil demo --seconds 30")
def demo(
    seconds: Annotated[float, typer.Option(min=0, max=3600, help="Spread the show over this long.")] = 90,
    life_cycles: Annotated[int, typer.Option(min=10, max=500, help="Cycles in which a fifth of capacity goes.")] = 60,
    seed: Annotated[int, typer.Option(min=0, help="Picks the cell, the route and the noise.")] = 0,
) -> None:
    """Stream a simulated ageing pack through `bms run`, and show the estimates beside the truth."""
    with clear_errors():
        run_demo(seconds, life_cycles, seed, Console())
