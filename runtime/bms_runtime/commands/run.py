"""`bms run`."""

from pathlib import Path
from typing import Annotated

import typer

from bms_runtime.commands.errors import clear_errors
from bms_runtime.util.blas import one_blas_thread
from bms_runtime.util.wording import printable, some_of


def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="Packs, sources and outputs.")],
    check: Annotated[bool, typer.Option("--check", help="Check the file, the cells and the state, and stop.")] = False,
    lock_step: Annotated[bool, typer.Option("--lock-step", hidden=True)] = False,
) -> None:
    """Estimate live until stopped. It advises, and never switches a contactor."""
    from bms_runtime.daemon import service

    with clear_errors(), one_blas_thread():
        if check:
            packs = printable(some_of([pack.name for pack in service.check(config).packs]))
            typer.echo(f"{config} is good, with the packs: {packs}. No port was opened.")
        else:
            service.run(config, lock_step)
