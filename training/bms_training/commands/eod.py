"""Training for end of discharge."""

import typer

from bms_training.commands.options import Data, Effort, Out, Seed, TunedFile, read_tuned, report, training

app = typer.Typer()


@app.command(epilog="Example: bms-train eod --data data --out runs/eod")
def eod(data: Data, out: Out, tuned: TunedFile = None, seed: Seed = 0, effort: Effort = 1.0) -> None:
    """Train Dynaformer on simulated discharges, then fine-tune it on real ones."""
    with training():
        from bms_training.recipes.eod import train_eod

        report(train_eod(data, out, seed, effort, read_tuned(tuned)), out)
