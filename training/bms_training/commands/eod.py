"""Training for end of discharge."""

import math
from pathlib import Path
from typing import Annotated

import typer

from bms_bridge import InputError, LogOptions
from bms_runtime.commands.log_flags import with_log_flags
from bms_training.commands.options import Data, Effort, Out, Seed, SomeData, TunedFile, read_tuned, report, training

app = typer.Typer()
_CURVE_RECIPES = "edge; paper, for a GPU; plain or unworn, for what each part earns; or the baselines lstm and fnn."


@app.command(epilog="Example: bms-train eod --data data --out runs/eod")
def eod(
    data: Data,
    out: Out,
    recipe: Annotated[str, typer.Option(help="edge, paper for a GPU, or mlp, which has no transformer.")] = "edge",
    tuned: TunedFile = None,
    seed: Seed = 0,
    effort: Effort = 1.0,
) -> None:
    """Train the live end-of-discharge network on simulated discharges, then fine-tune it on measured ones."""
    with training():
        from bms_training.recipes.eod import train_eod

        report(train_eod(data, out, recipe, seed, effort, read_tuned(tuned)), out)


@app.command(epilog="Examples: bms-train curve --out runs/a; bms-train curve --log cell.csv --capacity 3 --out runs/b")
@with_log_flags
def curve(
    out: Out,
    data: SomeData = None,
    log: Annotated[list[Path] | None, typer.Option(help="A log of one cell to fine-tune on; repeat for more.")] = None,
    capacity: Annotated[float | None, typer.Option(help="The nominal Ah of the cells in --log.")] = None,
    recipe: Annotated[str, typer.Option(help=_CURVE_RECIPES)] = "edge",
    base: Annotated[Path | None, typer.Option(help="A run to fine-tune, in place of the shipped weights.")] = None,
    tuned: TunedFile = None,
    seed: Seed = 0,
    effort: Effort = 1.0,
    *,
    options: LogOptions,
) -> None:
    """Train the paper's voltage-curve network on simulated cells, or with --data or --log fine-tune it."""
    with training():
        from bms_training.recipes.curve import PRETRAINED, corpus_cells, fine_tune_curve, own_cells, pretrain_curve

        if data and log:
            raise InputError("Fine-tune on the corpus or on your own logs: give --data or --log, not both.")
        if bool(log) != (capacity is not None) or not 0 < (1 if capacity is None else capacity) < math.inf:
            raise InputError("--log and --capacity go together. Give the cells' nominal Ah as a positive number.")
        if base and (tuned or recipe != "edge" or not (data or log)):
            raise InputError("--base names a finished run to fine-tune. Give it --data or --log, and no other recipe.")
        cells = own_cells(log, options, capacity) if log and capacity else corpus_cells(data) if data else None
        if cells is None:
            report(pretrain_curve(out, recipe, seed, effort, read_tuned(tuned)), out)
            return
        if tuned or recipe != "edge":
            base = out / "simulated"
            pretrain_curve(base, recipe, seed, effort, read_tuned(tuned))
        report(fine_tune_curve(base or PRETRAINED, cells, capacity, out, seed, effort), out)
