"""The `bms-train` command."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from bms_bridge.errors import InputError, needs_extra
from bms_runtime.commands.errors import clear_errors, new_app
from bms_runtime.manifest import ModelCard

app = new_app("Train the networks. Repeat a command to resume it; bms-export then makes a bundle of its folder.")

Data = Annotated[Path, typer.Option(help="The folder that holds soc/, discharge/ and life/.")]
Out = Annotated[Path, typer.Option(help="The run folder.")]
CellName = Annotated[str, typer.Option(help="A built-in cell, such as lg-hg2.")]
Seed = Annotated[int, typer.Option(min=0, help="Seeds the examples, the weights and the batches.")]
Effort = Annotated[float, typer.Option(min=1e-4, max=100, help="Scales the recipe's steps and examples.")]


@contextmanager
def _training() -> Iterator[None]:
    with clear_errors(), needs_extra("train", "bms-train"):
        yield


def _report(card: ModelCard, out: Path) -> None:
    for name, value in card.test_errors.items():
        typer.echo(f"test {name}: {value:.4f}")
    typer.echo(f"Next: bms-export {out} --out BUNDLE_DIR", err=True)


@app.command(epilog="Example: bms-train soc --data data --cell lg-hg2 --out runs/lg-hg2")
def soc(data: Data, cell: CellName, out: Out, seed: Seed = 0, effort: Effort = 1.0) -> None:
    """Fit a built-in cell's profile and train its state-of-charge decoder."""
    with _training():
        from bms_training.recipes.soc import train_soc

        _report(train_soc(data, out, cell, seed, effort), out)


@app.command(epilog="Example: bms-train eod --data data --out runs/eod")
def eod(data: Data, out: Out, seed: Seed = 0, effort: Effort = 1.0) -> None:
    """Train Dynaformer on simulated discharges, then fine-tune it on real ones."""
    with _training():
        from bms_training.recipes.eod import train_eod

        _report(train_eod(data, out, seed, effort), out)


@app.command(epilog="Example: bms-train life --data data --out runs/life")
def life(data: Data, out: Out, seed: Seed = 0, effort: Effort = 1.0) -> None:
    """Train ARCANA on ageing records."""
    with _training():
        from bms_training.recipes.life import train_life

        _report(train_life(data, out, seed, effort), out)


@app.command(epilog="Example: bms-train profile --data data --cell nasa-18650 --out runs/nasa-18650")
def profile(data: Data, cell: CellName, out: Out) -> None:
    """Fit a built-in cell's profile alone, with no network."""
    with _training():
        from bms_training.data.cells import fit_profile
        from bms_training.runs import RunFolder

        folder = RunFolder(out)
        if folder.has_network():
            raise InputError(f"{out} holds a network that depends on its profile. Choose a new --out.")
        fitted = fit_profile(data, cell)
        folder.save_profile(fitted)
        typer.echo(f"circuit error under light load: {fitted.circuit.error_v * 1000:.1f} mV")
