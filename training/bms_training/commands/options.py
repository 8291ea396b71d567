"""What the sub-commands share."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms_bridge.errors import InputError, needs_extra
from bms_runtime.commands.errors import clear_errors
from bms_runtime.inference.manifest import ModelCard
from bms_training.threads import one_thread

if TYPE_CHECKING:
    from bms_training.runs import Tuned


_DATA_HELP = "The folder that holds soc/, discharge/ and life/."
Data = Annotated[Path, typer.Option(help=_DATA_HELP)]
SomeData = Annotated[Path | None, typer.Option(help=_DATA_HELP)]
Out = Annotated[Path, typer.Option(help="The run folder.")]
CellName = Annotated[str, typer.Option(help="A built-in cell, such as lg-hg2.")]
Chemistry = Annotated[str, typer.Option(help="nmc, nca, lco, lmo, lfp, lead-acid or other.")]
Capacity = Annotated[float, typer.Option(help="One cell's nominal Ah.")]
Cutoff = Annotated[float | None, typer.Option(help="Cut-off in volts per cell.")]
Seed = Annotated[int, typer.Option(min=0, help="Seeds the examples, the weights and the batches.")]
Effort = Annotated[float, typer.Option(min=1e-4, max=100, help="Scales the recipe's steps and examples.")]
Base = Annotated[Path | None, typer.Option(help="A SoC run to fine-tune, in place of the shipped weights.")]
TunedFile = Annotated[Path | None, typer.Option(help="Settings from bms-train tune.")]


@contextmanager
def training(alone: bool = False) -> Iterator[None]:
    """Under torchrun it joins the other processes, unless the command must run `alone`."""
    with clear_errors(), needs_extra("train", "bms-train"), ExitStack() as stack:
        stack.enter_context(one_thread())
        if int(os.environ.get("WORLD_SIZE", 1)) > 1:
            if alone:
                raise InputError("This command runs as one process. Start it without torchrun.")
            from bms_training.distributed import joined

            stack.enter_context(joined())
        yield


def report(card: ModelCard, out: Path) -> None:
    if int(os.environ.get("RANK", 0)):
        return
    for name, value in card.validation_errors.items():
        typer.echo(f"validation {name}: {value:.4f}")
    typer.echo(f"Next: bms-export {out} --out BUNDLE_DIR", err=True)


def read_tuned(path: Path | None) -> "Tuned | None":
    from bms_training.runs import Tuned

    return None if path is None else Tuned.read(path)
