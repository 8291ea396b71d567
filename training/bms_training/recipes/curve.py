"""The recipes of the voltage-curve networks: simulated discharges, and then fine-tuning on measured ones."""

import hashlib
import time
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from bms_bridge import InputError, LogOptions
from bms_runtime.eod.dynaformer_inputs import CUTOFF_V
from bms_runtime.inference.manifest import ModelCard
from bms_training.curve_scoring import calibrate_end, curves_of, fit_probe, holds_end, in_torch, relative_temporal_error
from bms_training.data.corpus import Run, discharge_logs, read_whole
from bms_training.data.curves import LOWEST_CUTOFF_V, full_discharges, measured_curves, simulated_curves
from bms_training.data.examples import Examples, join, size, take
from bms_training.data.splits import Role
from bms_training.loop import Stage, train
from bms_training.models import ARCHITECTURES
from bms_training.models.eod.curve_base import CurveNetwork
from bms_training.runs import RunConfig, RunFolder, Search, Tuned

PRETRAINED = Path(__file__).parent.parent / "pretrained" / "curve"
_WORN = "worn"  # As a run's cell: worn cells join the paper's.
_WORN_SHARE = 0.6
_EDGE = RunConfig(
    "curve_edge", {"width": 48, "heads": 2, "layers": 2}, [Stage("simulated", 8000, 4e-3)], 30_000, 0, _WORN
)
# The steps of all but paper take one CPU core about equally long.
RECIPES = {
    "edge": _EDGE,
    "plain": replace(_EDGE, architecture="curve_plain"),
    "unworn": replace(_EDGE, cell=None),
    "lstm": replace(_EDGE, architecture="curve_lstm", sizes={"width": 64}, stages=[Stage("simulated", 9000, 6e-3)]),
    "fnn": replace(
        _EDGE, architecture="curve_fnn", sizes={"width": 128, "layers": 5}, stages=[Stage("simulated", 9000, 2e-3)]
    ),
    "paper": RunConfig(
        "curve_paper",
        {"width": 128, "heads": 8, "layers": 6},
        [Stage("simulated", 500_000, 1e-4, weight_decay=0.0)],
        66_357,
        0,
    ),
}
_TUNING_SHARE, _TUNING_RATE = 0.25, 0.25  # Of the first stage's steps and learning rate.
_SPREAD = 0.2  # Of the sizes and resistances that each measured discharge stands for.
_RANGES = {"load_a": (0.4, 4.3), "cutoff_v": (LOWEST_CUTOFF_V, 3.6)}
_SIMULATED = "Simulated with the model of Daigle and Kulkarni (NASA Ames)."
_NOTE = "On a type of cell that it never met, the live forecast can do better. Give bms discharge that cell's flags."
_MEASURED = "Discharges by Saha and Goebel (NASA Ames) and CALCE (University of Maryland)."
Cells = list[list[Run]]


def _config(recipe: str, seed: int, effort: float, tuned: Tuned | None = None) -> RunConfig:
    if recipe not in RECIPES:
        raise InputError(f"Unknown recipe '{recipe}'. Choose from: {', '.join(RECIPES)}.")
    config = replace(RECIPES[recipe], seed=seed).using(tuned).scaled(effort)
    stage = config.stages[0]
    return replace(config, stages=[replace(stage, batch_size=min(stage.batch_size, config.examples // 8))])


def _simulated(config: RunConfig) -> tuple[Examples, Examples]:
    """To train on and to validate with. They take less time to make than to read from a disk."""
    kind, held = cast(type[CurveNetwork], ARCHITECTURES[config.architecture]), max(config.examples // 40, 8)
    rng = np.random.default_rng([config.seed, 1])
    count = config.examples + held
    worn = round(_WORN_SHARE * count) if config.cell == _WORN else 0
    parts = ((count - worn, False), (worn, True))
    curves = join(*(simulated_curves(n, kind.step_s, kind.most_transitions, rng, own) for n, own in parts if n))
    order = rng.permutation(size(curves))
    return take(curves, order[held:]), take(curves, order[:held])


def _errors(model: CurveNetwork, examples: Examples, most: int) -> dict[str, float]:
    curves, predict = curves_of(examples, model.step_s)[:most], in_torch(model)
    return {
        "median_rte": float(np.median([relative_temporal_error(curve, predict) for curve in curves])),
        "band_coverage": float(np.mean([holds_end(c, predict(c.inputs(2 * len(c.load_a)))) for c in curves])),
    }


def pretrain_curve(out: Path, recipe: str, seed: int, effort: float, tuned: Tuned | None = None) -> ModelCard:
    folder = RunFolder(out)
    config = folder.settings(_config(recipe, seed, effort, tuned))
    model = cast(CurveNetwork, folder.begin(config))
    training, validation = _simulated(config)
    started_s = time.process_time()
    train(model, config.stages[0], training, validation, seed, out)
    seconds = {"cpu_seconds_of_last_sitting": time.process_time() - started_s}
    fit_probe(model, training)
    calibrate_end(model, [curves_of(validation, model.step_s)])
    errors = _errors(model, validation, min(config.examples // 16, 60)) | seconds
    card = ModelCard("curve", config.architecture, _RANGES, {}, _SIMULATED, validation_errors=errors)
    folder.finish(model, card, take(validation, slice(32)))
    return card


def corpus_cells(data: Path) -> tuple[Cells, Cells]:
    """To train on and to validate with."""

    def cells(role: Role) -> Cells:
        found = [list(full_discharges(log, row.nominal_capacity_ah)) for row, log in discharge_logs(data, role)]
        return [runs for runs in found if len(runs) > 2]

    return cells("train"), cells("validation")


def own_cells(logs: list[Path], options: LogOptions, capacity_ah: float) -> tuple[Cells, Cells]:
    """Of every five discharges, one validates."""
    runs = [run for log in logs for run in full_discharges(read_whole(log, options), capacity_ah)]
    if len(runs) < 5:
        raise InputError(
            f"The logs hold {len(runs)} steady discharges from full to {CUTOFF_V:g} V that last over 500 s, and "
            "fine-tuning needs five. Give more logs, each of one cell, and check --capacity."
        )
    return [[run for at, run in enumerate(runs) if at % 5 != 1]], [runs[1::5]]


def fine_tune_curve(
    base: Path, cells: tuple[Cells, Cells], own_ah: float | None, out: Path, seed: int, effort: float
) -> ModelCard:
    """Simulated curves stay in the mix, so that one network serves both and keeps its reading of age.

    `own_ah` is the capacity of a user's cells, to which the runtime then scales the network's currents.
    """
    start, folder = RunFolder(base), RunFolder(out)
    trained, base_card = start.network()
    if base_card.quantity != "curve":
        raise InputError(f"{base} holds the {base_card.quantity} network. Give --base a run of bms-train curve.")
    first = next(config for config in RECIPES.values() if config.architecture == base_card.architecture)
    stage = first.stages[0]
    stage = replace(stage, name="measured", steps=round(stage.steps * _TUNING_SHARE))
    stage = replace(stage, learning_rate=stage.learning_rate * _TUNING_RATE)
    seen = hashlib.sha256(b"".join(run.voltage_v.tobytes() for runs in cells[0] for run in runs)).hexdigest()[:16]
    config = replace(first, sizes=start.config().sizes, stages=[stage], examples=first.examples // 2, seed=seed)
    config = folder.settings(replace(config.scaled(effort), cell=start.config().cell, source=start.digest() + seen))
    model = cast(CurveNetwork, folder.begin(config))
    model.load_state_dict(trained.state_dict())
    model.head.band_scale.fill_(1.0)
    rng, (simulated, unseen) = np.random.default_rng([seed, 3]), _simulated(config)
    measured = measured_curves(cells[0], size(simulated) // 2, model.step_s, _SPREAD, rng)
    validation = measured_curves(cells[1], size(unseen), model.step_s, 0.0, rng)
    train(model, config.stages[0], join(simulated, measured), join(unseen, validation), seed, out)
    fit_probe(model, simulated)
    calibrate_end(model, [curves_of(kind, model.step_s) for kind in [validation] + [unseen] * (not own_ah)])
    credit = f"{base_card.credit} {'Fine-tuned on logs of your own.' if own_ah else _MEASURED}"
    ranges = _RANGES | ({"capacity_ah": (own_ah, own_ah)} if own_ah else {})
    card = ModelCard("curve", config.architecture, ranges, {}, credit, validation_errors=_errors(model, validation, 60))
    folder.finish(model, replace(card, note=_NOTE), take(unseen, slice(32)))
    return card


def _search(recipe: str, data: Path | None, seed: int, effort: float) -> Search:
    return _config(recipe, seed, effort), lambda _, config: _simulated(config)


SEARCHES = {"curve": _search}
