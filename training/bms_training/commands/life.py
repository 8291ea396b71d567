"""Training for remaining life."""

from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from bms_runtime.commands.flag_groups import flag_group
from bms_runtime.life.cycle_tables import check_kind
from bms_runtime.util.storage import encode, write_atomically
from bms_training.commands.options import Capacity, Data, Effort, Out, Seed, TunedFile, read_tuned, report, training

app = typer.Typer()
LeftOut = Annotated[str | None, typer.Option(help="Sets or batches to keep out and test on, such as tju,severson/b1.")]


@dataclass(frozen=True)
class _Job:
    data: Data
    out: Out
    recipe: Annotated[str, typer.Option(help="edge, which ships, or paper, for a GPU.")] = "edge"
    tuned: TunedFile = None
    leave_out: LeftOut = None
    seed: Seed = 0
    effort: Effort = 1.0

    def train(self, model: str, variant: str | None) -> None:
        with training():
            from bms_training.recipes.life import life_config, train_life

            config, tuned = life_config(model, self.recipe, variant, self.seed), read_tuned(self.tuned)
            report(train_life(self.data, self.out, config, self.effort, tuned, self.leave_out), self.out)


_with_job = flag_group("job", _Job)


@app.command(epilog="Example: bms-train accept --data data --out runs/accept")
@_with_job
def accept(*, job: _Job) -> None:
    """Train ACCEPT to match ageing records with simulated curves."""
    job.train("accept", None)


@app.command(epilog="Example: bms-train gru --data data --out runs/gru")
@_with_job
def gru(core: Annotated[str | None, typer.Option(help="gru or lstm.")] = None, *, job: _Job) -> None:
    """Train the plan-aware life network on ageing records and their early Q(V) curves."""
    job.train("gru", core)


@app.command(epilog="Example: bms-train arcana --data data --out runs/arcana")
@_with_job
def arcana(
    attention: Annotated[str | None, typer.Option(help="additive (as in edge) or multihead (as in paper).")] = None,
    *,
    job: _Job,
) -> None:
    """Train ARCANA on ageing records."""
    job.train("arcana", attention)


@app.command(epilog="Example: bms-train early-curves --data data --out runs/early-curves")
def early_curves(data: Data, out: Out, leave_out: LeftOut = None) -> None:
    """Fit the linear model of life from the early Q(V) curves of LFP cells."""
    with training(alone=True):
        from bms_training.recipes.life import fit_early_curves

        report(fit_early_curves(data, out, leave_out), out)


@app.command(epilog="Example: bms-train ageing --data data --out ageing-priors.json")
def ageing(
    data: Annotated[Path, typer.Option(help="The folder that holds life/ and more/life/.")],
    out: Annotated[Path, typer.Option(help="The JSON file to write, for bms forecast --priors.")],
    leave_out: LeftOut = None,
) -> None:
    """Fit how fast each family of chemistry ages in storage and in cycling."""
    with training(alone=True):
        from bms_training.priors.ageing import ageing_priors

        write_atomically(out, encode(ageing_priors(data, leave_out)))


@app.command(epilog="Example: bms-train life-constants runs/life-fold-?-bundle --data data")
def life_constants(
    data: Annotated[Path, typer.Option(help="The folder that holds life/ and more/life/.")],
    folds: Annotated[
        list[Path] | None,
        typer.Argument(metavar="BUNDLE...", help="Of runs made with --leave-out, for the pooling's constants."),
    ] = None,
    rounds: Annotated[int, typer.Option(min=0, help="How often each of the ageing model's is tried.")] = 1,
) -> None:
    """Re-derive the tuned constants of the life forecast, on no test cell, and print them beside the shipped ones."""
    with training(alone=True):
        from bms_training.priors.life_constants import ageing_lines, early_lines
        from bms_training.priors.life_pooling import pooling_lines

        for line in chain(early_lines(data), ageing_lines(data, rounds), pooling_lines(data, folds or [])):
            typer.echo(line)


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
    for name, value in card.validation_errors.items():
        typer.echo(f"held-out {name}: {value:.4f}")
    typer.echo(f"Next: bms-export {out} --out BUNDLE_DIR", err=True)
