"""Pictures of trained networks."""

from pathlib import Path
from typing import Annotated

import typer

from bms_bridge import InputError, LogOptions
from bms_runtime.commands.files import check_outputs
from bms_runtime.commands.log_flags import with_log_flags
from bms_runtime.commands.plots import check_plot
from bms_runtime.util.wording import banded, whole
from bms_training.commands.options import Seed, training

app = typer.Typer()
Picture = Annotated[Path, typer.Option(help="The PNG, SVG or PDF to write.")]
CurveRun = Annotated[Path | None, typer.Argument(help="A run of bms-train curve. Default: the shipped simulated one.")]


@app.command(epilog="Example: bms-train plot-ageing --out ageing.png")
def plot_ageing(out: Picture, run: CurveRun = None, seed: Seed = 0) -> None:
    """Draw how the voltage-curve network's encoder sorts simulated cells by their age."""
    with training(alone=True):
        from bms_training.pictures import curve
        from bms_training.recipes.curve import PRETRAINED

        check_plot(out)
        check_outputs([out], [])
        for name, correlation in curve.plot_ageing(curve.curve_network(run or PRETRAINED), seed, out).items():
            typer.echo(f"{name}: read with a correlation of {correlation:.3f}")


@app.command(epilog="Example: bms-train plot-dropout --log cell.csv --capacity 2.1 --out dropout.png")
@with_log_flags
def plot_dropout(
    out: Picture,
    run: CurveRun = None,
    log: Annotated[Path | None, typer.Option(help="Take its first steady discharge, not a simulated one.")] = None,
    capacity: Annotated[float, typer.Option(min=1e-6, max=1e6, help="The nominal Ah of the cell in --log.")] = 2.1,
    passes: Annotated[int, typer.Option(min=2, help="How often the network runs with dropout on.")] = 30,
    seed: Seed = 0,
    *,
    options: LogOptions,
) -> None:
    """Draw a discharge with the paper's Monte Carlo dropout band, beside the learned one."""
    with training(alone=True):
        from bms_training.data.corpus import read_whole
        from bms_training.data.curves import full_discharges
        from bms_training.pictures import curve
        from bms_training.recipes.curve import PRETRAINED

        check_plot(out)
        check_outputs([out], [log])
        model = curve.curve_network(run or PRETRAINED)
        measured = next(full_discharges(read_whole(log, options), capacity), None) if log else None
        if log and measured is None:
            raise InputError(f"{log} has no steady discharge from full to 3.2 V that lasts 500 s. Check --capacity.")
        shown = curve.some_curve(model, measured, seed)
        bands = curve.plot_dropout(model, shown, passes, out)
    typer.echo(f"True end: {whole(shown.end_s)} s")
    for name, (low_s, end_s, high_s) in bands.items():
        typer.echo(f"{name}: {banded(end_s, low_s, high_s, whole)} s")


@app.command(epilog="Example: bms-train plot-attention runs/thesis drive.csv --out attention.png")
@with_log_flags
def plot_attention(
    run: Annotated[Path, typer.Argument(help="A run of bms-train thesis.")],
    log: Annotated[Path, typer.Argument(help="A log of one such cell.")],
    out: Picture,
    at: Annotated[float | None, typer.Option(min=0, help="Seconds into the log. Default: half-way.")] = None,
    *,
    options: LogOptions,
) -> None:
    """Draw the attention map of the SoC thesis's decoder."""
    with training(alone=True):
        from bms_training.data.corpus import read_whole
        from bms_training.pictures import attention

        check_plot(out)
        check_outputs([out], [log])
        attention.plot_attention(run, read_whole(log, options), at, out)
