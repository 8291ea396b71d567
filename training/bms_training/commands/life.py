"""Training for remaining life."""

import typer

from bms_training.commands.options import Data, Effort, Out, Seed, TunedFile, read_tuned, report, training

app = typer.Typer()


@app.command(epilog="Example: bms-train life --data data --out runs/life")
def life(data: Data, out: Out, tuned: TunedFile = None, seed: Seed = 0, effort: Effort = 1.0) -> None:
    """Train ARCANA on ageing records."""
    with training():
        from bms_training.recipes.life import train_life

        report(train_life(data, out, seed, effort, read_tuned(tuned)), out)
