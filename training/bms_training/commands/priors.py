"""Deriving what a pack believes before it has learned."""

from pathlib import Path
from typing import Annotated

import typer

from bms_bridge import InputError
from bms_runtime.soc import tuning as ekf_tuning
from bms_runtime.soc.learning import tuning as learning_tuning
from bms_runtime.util.storage import encode_compact, write_atomically
from bms_training.commands.options import Effort, training

app = typer.Typer()


@app.command(epilog="Example: bms-train priors --data data --out runtime/bms_runtime/bundles/curve-priors.json")
def priors(
    data: Annotated[Path, typer.Option(help="The folder that holds more/soc/.")],
    out: Annotated[Path, typer.Option(help="The JSON file to write.")],
) -> None:
    """Work out the mean OCV curve of each chemistry, and how its cells spread about it."""
    with training(alone=True):
        from bms_training.priors.curves import curve_priors

        write_atomically(out, encode_compact(curve_priors(data)) + b"\n")


@app.command(epilog="Example: bms-train constants --data data")
def constants(
    data: Annotated[Path | None, typer.Option(help="The folder that holds soc/. It adds the EKF's constants.")] = None,
    rounds: Annotated[int, typer.Option(min=1, help="How often each constant is tried.")] = 1,
    effort: Effort = 1.0,
) -> None:
    """Re-derive the tuned constants of the SoC estimate on validation data, and print them beside the shipped ones."""
    with training(alone=True):
        from bms_training.priors.constants import ekf_loss, learner_loss, search

        if data is not None and not (data / "soc").is_dir():
            raise InputError("The EKF's constants need measured runs. Point --data at the folder that holds soc/.")
        parts = [(learning_tuning, learner_loss(effort))]
        if data is not None:
            parts.append((ekf_tuning, ekf_loss(data, effort)))
        for table, loss in parts:
            typer.echo(f"# {table.__name__}")
            for found in search(table, loss, rounds):
                typer.echo(found.line())
