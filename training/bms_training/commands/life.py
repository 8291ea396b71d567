"""Training for remaining life."""

from pathlib import Path
from typing import Annotated

import typer

from bms_runtime.cycle_tables import check_kind
from bms_training.commands.options import Capacity, Data, Effort, Out, Seed, TunedFile, read_tuned, report, training

app = typer.Typer()
Recipe = Annotated[str, typer.Option(help="edge, which ships, or paper, for a GPU.")]
LeaveOut = Annotated[str | None, typer.Option(help="A data set to keep out of training, to test on it as a stranger.")]


def _train(
    model: str,
    variant: str | None,
    data: Path,
    out: Path,
    recipe: str,
    tuned: Path | None,
    seed: int,
    effort: float,
    leave_out: str | None,
) -> None:
    with training():
        from bms_training.recipes.life import life_config, train_life

        config = life_config(model, recipe, variant, seed)
        report(train_life(data, out, config, effort, read_tuned(tuned), leave_out), out)


@app.command(epilog="Example: bms-train accept --data data --out runs/accept")
def accept(
    data: Data,
    out: Out,
    recipe: Recipe = "edge",
    tuned: TunedFile = None,
    leave_out: LeaveOut = None,
    seed: Seed = 0,
    effort: Effort = 1.0,
) -> None:
    """Train ACCEPT to match ageing records with simulated curves."""
    _train("accept", None, data, out, recipe, tuned, seed, effort, leave_out)


@app.command(epilog="Example: bms-train gru --data data --out runs/gru")
def gru(
    data: Data,
    out: Out,
    recipe: Recipe = "edge",
    core: Annotated[str | None, typer.Option(help="gru or lstm.")] = None,
    tuned: TunedFile = None,
    leave_out: LeaveOut = None,
    seed: Seed = 0,
    effort: Effort = 1.0,
) -> None:
    """Train the plan-aware life network on ageing records and their early Q(V) curves."""
    _train("gru", core, data, out, recipe, tuned, seed, effort, leave_out)


@app.command(epilog="Example: bms-train arcana --data data --out runs/arcana")
def arcana(
    data: Data,
    out: Out,
    recipe: Recipe = "edge",
    attention: Annotated[str | None, typer.Option(help="additive (as in edge) or multihead (as in paper).")] = None,
    tuned: TunedFile = None,
    leave_out: LeaveOut = None,
    seed: Seed = 0,
    effort: Effort = 1.0,
) -> None:
    """Train ARCANA on ageing records."""
    _train("arcana", attention, data, out, recipe, tuned, seed, effort, leave_out)


@app.command(epilog="Example: bms-train adapt cells/*.csv --chemistry other --capacity 1.3 --out runs/sodium")
def adapt(
    tables: Annotated[list[Path], typer.Argument(metavar="CYCLES...", help="Cycle tables of three or more cells.")],
    chemistry: Annotated[str, typer.Option(help="nmc, nca, lco, lfp or other.")],
    capacity: Capacity,
    out: Out,
    base: Annotated[Path | None, typer.Option(help="An ARCANA run, in place of the shipped weights.")] = None,
    seed: Seed = 0,
    effort: Effort = 1.0,
) -> None:
    """Fine-tune ARCANA's decoder on your own cells, of any chemistry."""
    with training(alone=True):
        from bms_training.recipes.life_adapt import adapt

        card = adapt(tables, check_kind(chemistry, capacity), base, out, seed, effort)
    for name, value in card.test_errors.items():
        typer.echo(f"held-out {name}: {value:.4f}")
    typer.echo(f"Next: bms-export {out} --out BUNDLE_DIR", err=True)
