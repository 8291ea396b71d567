"""Searching for settings."""

from pathlib import Path
from typing import Annotated

import typer

from bms_training.commands.options import Effort, Seed, SomeData, training

app = typer.Typer()


@app.command(epilog="Example: bms-train tune soc --trials 40 --out studies/soc")
def tune(
    model: Annotated[str, typer.Argument(help="soc, curve, eod, accept, gru or arcana.")],
    out: Annotated[Path, typer.Option(help="The study's folder. Several processes may share it.")],
    trials: Annotated[int, typer.Option(min=1, help="Stop when the study has this many in all.")] = 30,
    data: SomeData = None,
    recipe: Annotated[str, typer.Option(help="One of those that bms-train MODEL --help lists.")] = "edge",
    seed: Seed = 0,
    effort: Effort = 0.1,
) -> None:
    """Search a model's sizes and learning settings with Optuna, pruning poor trials by Hyperband."""
    with training(alone=True):
        from bms_training.recipes.searches import search_for
        from bms_training.tuning import TUNED_FILE, summary, tune

        config, examples = search_for(model, recipe, data, seed, effort)
        typer.echo(summary(*tune(config, examples, out, trials)))
    chosen = "" if recipe == "edge" else f" --recipe {recipe}"
    typer.echo(f"Next: bms-train {model}{chosen} --tuned {out / TUNED_FILE} --out RUN_DIR", err=True)
