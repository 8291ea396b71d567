"""Training for state of charge."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from bms_bridge import InputError, LogOptions
from bms_hil.plants.fmu import FmuMap, open_fmu
from bms_runtime.commands.log_flags import with_log_flags
from bms_runtime.loading import load_cell
from bms_training.commands.options import (
    Base,
    Capacity,
    CellName,
    Chemistry,
    Cutoff,
    Data,
    Effort,
    Out,
    Seed,
    SomeData,
    TunedFile,
    read_tuned,
    report,
    training,
)

app = typer.Typer()

_SOC_RECIPES = "edge, paper, decoder, encoder, lstm, ur-lstm, grid-lstm, ur-grid-lstm, s4d or multires."


@app.command(epilog="Example: bms-train fit slow.csv drive1.csv drive2.csv --chemistry nmc --capacity 3.5 --out my-run")
@with_log_flags
def fit(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Logs of your cell or pack; no SoC is needed.")],
    chemistry: Chemistry,
    capacity: Capacity,
    out: Out,
    cutoff: Cutoff = None,
    full: Annotated[float | None, typer.Option(help="Volts per cell that count as full. Default: found.")] = None,
    series: Annotated[int, typer.Option(help="Cells in series in the logs.")] = 1,
    parallel: Annotated[int, typer.Option(help="Cells in parallel in the logs.")] = 1,
    base: Base = None,
    seed: Seed = 0,
    effort: Effort = 1.0,
    *,
    options: LogOptions,
) -> None:
    """Fit your own cell, from laboratory tests or a pack in service, and report the errors on held-out stretches."""
    with training(alone=True):
        from bms_training.fitting.folder import PLOT_FILE
        from bms_training.fitting.job import FitJob, starting_cell
        from bms_training.recipes.fit import fit
        from bms_training.recipes.soc import ANY_CELL_RUN

        start, curve_log = starting_cell(
            logs,
            options,
            chemistry=chemistry,
            capacity_ah=capacity,
            series=series,
            parallel=parallel,
            cutoff_v=cutoff,
            full_v=full,
        )
        job = FitJob(logs, start, cutoff, base or ANY_CELL_RUN, seed, effort, options, curve_log)
        typer.echo(fit(job, out, partial(typer.echo, err=True)))
    typer.echo(f"Plot: {out / PLOT_FILE}\nNext: bms-export {out} --out BUNDLE_DIR", err=True)


@app.command(epilog="Example: bms-train soc --data data --cell lg-hg2 --out runs/lg-hg2")
def soc(
    out: Out,
    cell: Annotated[str | None, typer.Option(help="A built-in cell to fine-tune to, or 'any'.")] = None,
    data: SomeData = None,
    recipe: Annotated[str, typer.Option(help=_SOC_RECIPES)] = "edge",
    base: Base = None,
    tuned: TunedFile = None,
    seed: Seed = 0,
    effort: Effort = 1.0,
) -> None:
    """Pre-train the state-of-charge network on simulated cells, or with --cell fine-tune it on measured ones."""
    with training():
        from bms_training.data.cells import soc_cell
        from bms_training.recipes.soc import SIMULATED_RUN, pretrain
        from bms_training.recipes.soc_any import ANY_CELL, train_any
        from bms_training.recipes.soc_cell import train_cell

        own_base = recipe != "edge" or tuned is not None
        if base and (own_base or cell is None):
            raise InputError("--base goes with --cell, and brings its own architecture: drop --recipe and --tuned.")
        if cell is None:
            return report(pretrain(out, recipe, seed, effort, read_tuned(tuned)), out)
        if cell != ANY_CELL:
            soc_cell(cell)  # Refuses a wrong name before hours of pre-training.
        if data is None or not (data / "soc").is_dir():
            raise InputError("Fine-tuning needs measured runs. Point --data at the folder that holds soc/.")
        if own_base:
            base = out / "pretraining"
            pretrain(base, recipe, seed, effort, read_tuned(tuned))
        if cell == ANY_CELL:
            return report(train_any(data, out, base or SIMULATED_RUN, seed, effort), out)
        report(train_cell(data, out, cell, base or SIMULATED_RUN, seed, effort), out)


@app.command(epilog="Example: bms-train thesis --cell lg-hg2 --data data --out runs/thesis")
def thesis(
    out: Out,
    cell: Annotated[str | None, typer.Option(help="The built-in cell that the network is for.")] = None,
    bundle: Annotated[Path | None, typer.Option(help="A bundle with your own cell, in place of --cell.")] = None,
    data: Annotated[Path | None, typer.Option(help="The corpus, to fine-tune on the built-in cell's runs.")] = None,
    fmu: Annotated[Path | None, typer.Option(help="An FMU of the cell. Default: one built from its profile.")] = None,
    variables: Annotated[Path | None, typer.Option("--map", help="JSON that names the FMU's variables.")] = None,
    also: Annotated[list[str] | None, typer.Option(help="Another built-in cell whose FMU it learns from.")] = None,
    base: Annotated[Path | None, typer.Option(help="A run of this command to fine-tune, of any chemistry.")] = None,
    recipe: Annotated[str, typer.Option(help="edge, or paper for a GPU.")] = "edge",
    seed: Seed = 0,
    effort: Effort = 1.0,
) -> None:
    """Train the SoC thesis's decoder on raw voltage, current and temperature from an FMU, and then on measured runs."""
    with training():
        from bms_training.data.cells import soc_cell
        from bms_training.recipes.soc_thesis import Teacher, fine_tune_on_cell, pretrain_on_fmus

        if (cell is None) == (bundle is None):
            raise InputError("Name the cell in one way: --cell for a built-in one, or --bundle for your own.")
        if base and (data is None or fmu or also or recipe != "edge"):
            raise InputError(
                "--base has learned from its FMUs already. Give it --data, and no --fmu, --also or --recipe."
            )
        if data and (cell is None or not (data / "soc").is_dir()):
            raise InputError("Fine-tuning needs a built-in --cell, and --data at the folder that holds soc/.")
        if data and cell:
            soc_cell(cell)  # Refuses a cell with no measured runs before the pre-training.
        profile = load_cell(cell, bundle=bundle).profile
        own = Teacher(profile, *_fmu_and_map(fmu, variables) or ())
        if base is None:
            base = out / "pretraining" if data else out
            others = [Teacher(load_cell(name).profile) for name in also or []]
            card = pretrain_on_fmus([own, *others], base, recipe, seed, effort)
        if data:
            card = fine_tune_on_cell(data, profile, base, out, seed, effort)
        report(card, out)


def _fmu_and_map(fmu: Path | None, variables: Path | None) -> tuple[Path, FmuMap] | None:
    if (fmu is None) != (variables is None):
        raise InputError("--fmu and --map go together: the map says which of the FMU's variables are which.")
    if fmu and not fmu.is_file():
        raise InputError(f"{fmu} is not a file. Give --fmu the path of an FMU.")
    return (fmu, FmuMap.read(variables)) if fmu and variables else None


@app.command(epilog="Example: bms-train profile --data data --cell nasa-18650 --out runs/nasa-18650")
def profile(data: Data, cell: CellName, out: Out) -> None:
    """Fit a built-in cell's profile alone, with no network."""
    with training(alone=True):
        from bms_training.data.cells import fit_profile
        from bms_training.runs import RunFolder

        folder = RunFolder(out)
        if folder.has_network():
            raise InputError(f"{out} holds a network that depends on its profile. Choose a new --out.")
        fitted = fit_profile(data, cell)
        folder.save_profile(fitted)
        typer.echo(f"circuit error under light load: {fitted.circuit.error_v * 1000:.1f} mV")


@app.command(
    epilog="Example: bms-train simulate --fmu cell.fmu --map map.json --chemistry nmc --capacity 64 --out logs"
)
def simulate(
    chemistry: Annotated[str, typer.Option(help="nmc, nca, lco or lfp. With --fmu, also lmo or lead-acid.")],
    capacity: Capacity,
    out: Annotated[Path, typer.Option(help="A new folder for the logs.")],
    cutoff: Cutoff = None,
    runs: Annotated[int, typer.Option(min=1, help="Logs of random use, beside the slow discharge.")] = 6,
    fmu: Annotated[Path | None, typer.Option(help="An FMU of one cell. Default: a random thermal circuit.")] = None,
    variables: Annotated[Path | None, typer.Option("--map", help="JSON that names the FMU's variables.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Picks the cell and the loads.")] = 0,
) -> None:
    """Write logs of a simulated cell under random loads, with the true SoC. bms-train fit can learn from them."""
    with training(alone=True):
        from bms_training.synthetic_logs import random_ecm, write_logs

        given = _fmu_and_map(fmu, variables)
        ratings = load_cell(chemistry=chemistry, capacity_ah=capacity, cutoff_v=cutoff).profile
        plant = partial(open_fmu, *given, capacity, 1.0) if given else random_ecm(ratings.chemistry, seed)
        typer.echo("\n".join(map(str, write_logs(plant, ratings, out, runs, seed))))
