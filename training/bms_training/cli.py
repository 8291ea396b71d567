"""The `bms-train` command."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms_bridge.errors import InputError, needs_extra
from bms_runtime.cell import load_cell
from bms_runtime.commands.errors import clear_errors, new_app
from bms_runtime.manifest import ModelCard

if TYPE_CHECKING:
    from bms_training.runs import Tuned

app = new_app("Train the networks. Repeat a command to resume it; bms-export then makes a bundle of its folder.")

_DATA_HELP = "The folder that holds soc/, discharge/ and life/."
Data = Annotated[Path, typer.Option(help=_DATA_HELP)]
SomeData = Annotated[Path | None, typer.Option(help=_DATA_HELP)]
Out = Annotated[Path, typer.Option(help="The run folder.")]
CellName = Annotated[str, typer.Option(help="A built-in cell, such as lg-hg2.")]
Chemistry = Annotated[str, typer.Option(help="nmc, nca, lco or lfp.")]
Capacity = Annotated[float, typer.Option(help="One cell's nominal Ah.")]
Cutoff = Annotated[float | None, typer.Option(help="Cut-off in volts per cell.")]
Seed = Annotated[int, typer.Option(min=0, help="Seeds the examples, the weights and the batches.")]
Effort = Annotated[float, typer.Option(min=1e-4, max=100, help="Scales the recipe's steps and examples.")]
Recipe = Annotated[str, typer.Option(help="For SoC: edge, paper, decoder, encoder, lstm, s4d or multires.")]
Base = Annotated[Path | None, typer.Option(help="A SoC run to fine-tune, in place of the shipped weights.")]
TunedFile = Annotated[Path | None, typer.Option(help="Settings from bms-train tune.")]


@contextmanager
def _training() -> Iterator[None]:
    with clear_errors(), needs_extra("train", "bms-train"):
        yield


def _report(card: ModelCard, out: Path) -> None:
    for name, value in card.test_errors.items():
        typer.echo(f"test {name}: {value:.4f}")
    typer.echo(f"Next: bms-export {out} --out BUNDLE_DIR", err=True)


def _tuned(path: Path | None) -> "Tuned | None":
    from bms_training.runs import Tuned

    return None if path is None else Tuned.read(path)


@app.command(epilog="Example: bms-train fit slow.csv drive1.csv drive2.csv --chemistry nmc --capacity 3.5 --out my-run")
def fit(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Logs of your cell or pack; no SoC is needed.")],
    chemistry: Chemistry,
    capacity: Capacity,
    out: Out,
    cutoff: Cutoff = None,
    series: Annotated[int, typer.Option(help="Cells in series in the logs.")] = 1,
    parallel: Annotated[int, typer.Option(help="Cells in parallel in the logs.")] = 1,
    base: Base = None,
    seed: Seed = 0,
    effort: Effort = 1.0,
) -> None:
    """Fit a profile and a state-of-charge network to your own cell, and report their errors on held-out runs."""
    with _training():
        from bms_training.recipes.fit import PLOT_FILE, FitJob, fit
        from bms_training.recipes.soc import ANY_CELL_RUN

        start = load_cell(chemistry=chemistry, capacity_ah=capacity, series=series, parallel=parallel, cutoff_v=cutoff)
        job = FitJob(logs, start, cutoff, base or ANY_CELL_RUN, seed, effort)
        typer.echo(fit(job, out, partial(typer.echo, err=True)))
    typer.echo(f"Plot: {out / PLOT_FILE}\nNext: bms-export {out} --out BUNDLE_DIR", err=True)


@app.command(epilog="Example: bms-train soc --data data --cell lg-hg2 --out runs/lg-hg2")
def soc(
    out: Out,
    cell: Annotated[str | None, typer.Option(help="A built-in cell to fine-tune to, or 'any'.")] = None,
    data: SomeData = None,
    recipe: Recipe = "edge",
    base: Base = None,
    tuned: TunedFile = None,
    seed: Seed = 0,
    effort: Effort = 1.0,
) -> None:
    """Pre-train the state-of-charge network on simulated cells, or with --cell fine-tune it on measured ones."""
    with _training():
        from bms_training.data.cells import soc_cell
        from bms_training.recipes.soc import SIMULATED_RUN, pretrain
        from bms_training.recipes.soc_any import ANY_CELL, train_any
        from bms_training.recipes.soc_cell import train_cell

        own_base = recipe != "edge" or tuned is not None
        if base and (own_base or cell is None):
            raise InputError("--base goes with --cell, and brings its own architecture: drop --recipe and --tuned.")
        if cell is None:
            return _report(pretrain(out, recipe, seed, effort, _tuned(tuned)), out)
        if data is None or not (data / "soc").is_dir():
            raise InputError("Fine-tuning needs measured runs. Point --data at the folder that holds soc/.")
        if cell != ANY_CELL:
            soc_cell(cell)  # Refuses a wrong name before hours of pre-training.
        if own_base:
            base = out / "pretraining"
            pretrain(base, recipe, seed, effort, _tuned(tuned))
        if cell == ANY_CELL:
            return _report(train_any(data, out, base or SIMULATED_RUN, seed, effort), out)
        _report(train_cell(data, out, cell, base or SIMULATED_RUN, seed, effort), out)


@app.command(epilog="Example: bms-train eod --data data --out runs/eod")
def eod(data: Data, out: Out, tuned: TunedFile = None, seed: Seed = 0, effort: Effort = 1.0) -> None:
    """Train Dynaformer on simulated discharges, then fine-tune it on real ones."""
    with _training():
        from bms_training.recipes.eod import train_eod

        _report(train_eod(data, out, seed, effort, _tuned(tuned)), out)


@app.command(epilog="Example: bms-train life --data data --out runs/life")
def life(data: Data, out: Out, tuned: TunedFile = None, seed: Seed = 0, effort: Effort = 1.0) -> None:
    """Train ARCANA on ageing records."""
    with _training():
        from bms_training.recipes.life import train_life

        _report(train_life(data, out, seed, effort, _tuned(tuned)), out)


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


@app.command(epilog="Example: bms-train tune soc --trials 40 --out studies/soc")
def tune(
    model: Annotated[str, typer.Argument(help="soc, eod or life.")],
    out: Annotated[Path, typer.Option(help="The study's folder. Several processes may share it.")],
    trials: Annotated[int, typer.Option(min=1, help="Stop when the study has this many in all.")] = 30,
    data: SomeData = None,
    recipe: Recipe = "edge",
    seed: Seed = 0,
    effort: Effort = 0.1,
) -> None:
    """Search a model's sizes and learning settings with Optuna, pruning poor trials by Hyperband."""
    with _training():
        from bms_training.recipes.searches import search_for
        from bms_training.tuning import TUNED_FILE, summary, tune

        config, examples = search_for(model, recipe, data, seed, effort)
        typer.echo(summary(*tune(config, examples, out, trials)))
    chosen = "" if recipe == "edge" else f" --recipe {recipe}"
    typer.echo(f"Next: bms-train {model}{chosen} --tuned {out / TUNED_FILE} --out RUN_DIR", err=True)


@app.command(
    epilog="Example: bms-train simulate --fmu cell.fmu --map map.json --chemistry nmc --capacity 64 --out logs"
)
def simulate(
    chemistry: Chemistry,
    capacity: Capacity,
    out: Annotated[Path, typer.Option(help="A new folder for the logs.")],
    cutoff: Cutoff = None,
    runs: Annotated[int, typer.Option(min=1, help="Logs of random use, beside the slow discharge.")] = 6,
    fmu: Annotated[Path | None, typer.Option(help="An FMU of one cell. Default: a random thermal circuit.")] = None,
    variables: Annotated[Path | None, typer.Option("--map", help="JSON that names the FMU's variables.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Picks the cell and the loads.")] = 0,
) -> None:
    """Write logs of a simulated cell under random loads, with the true SoC. bms-train fit can learn from them."""
    with _training():
        from bms_hil.fmu import FmuMap, open_fmu
        from bms_training.synthetic_logs import random_ecm, write_logs

        if (fmu is None) != (variables is None):
            raise InputError("--fmu and --map go together: the map says which of the FMU's variables are which.")
        ratings = load_cell(chemistry=chemistry, capacity_ah=capacity, cutoff_v=cutoff).profile
        plant = random_ecm(ratings.chemistry, seed)
        if fmu and variables:
            plant = partial(open_fmu, fmu, FmuMap.read(variables), capacity, 1.0)
        typer.echo("\n".join(map(str, write_logs(plant, ratings, out, runs, seed))))
