"""The recipes of the voltage-curve networks: simulated discharges, and then fine-tuning on measured ones."""

import hashlib
import time
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from bms_bridge import InputError, LogOptions, read_log
from bms_runtime.eod.dynaformer_inputs import CUTOFF_V
from bms_runtime.inference.manifest import ModelCard
from bms_training.curve_scoring import calibrate_end, curves_of, fit_probe, holds_end, in_torch, relative_temporal_error
from bms_training.data.corpus import Run, discharge_logs
from bms_training.data.curves import (
    LOWEST_CUTOFF_V,
    full_discharges,
    measured_curves,
    otherwise_settled,
    simulated_curves,
)
from bms_training.data.examples import Examples, join, size, take
from bms_training.data.splits import Role
from bms_training.loop import Stage, train
from bms_training.models import ARCHITECTURES
from bms_training.models.eod.curve_base import CurveNetwork
from bms_training.runs import RunConfig, RunFolder, Search, Tuned

PRETRAINED = Path(__file__).parent.parent / "pretrained" / "curve"
# The steps of edge, lstm and fnn take one CPU core about equally long.
RECIPES = {
    "edge": RunConfig(
        "curve_edge", {"width": 48, "heads": 2, "layers": 2}, [Stage("simulated", 6000, 4e-3)], 24_000, 0
    ),
    "lstm": RunConfig("curve_lstm", {"width": 64}, [Stage("simulated", 7400, 6e-3)], 24_000, 0),
    "fnn": RunConfig("curve_fnn", {"width": 128, "layers": 5}, [Stage("simulated", 7400, 2e-3)], 24_000, 0),
    "paper": RunConfig(
        "curve_paper",
        {"width": 128, "heads": 8, "layers": 6},
        [Stage("simulated", 500_000, 1e-4, weight_decay=0.0)],
        66_357,
        0,
    ),
}
_TUNING_SHARE, _TUNING_RATE = 0.25, 0.25  # Of the first stage's steps and learning rate.
_COLDEST_C = 15.0
_RANGES = {"load_a": (0.4, 4.3), "cutoff_v": (LOWEST_CUTOFF_V, 3.6)}
_SIMULATED = "Simulated with the model of Daigle and Kulkarni (NASA Ames)."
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
    curves = simulated_curves(config.examples + held, kind.step_s, kind.most_transitions, rng)
    return take(curves, slice(held, None)), take(curves, slice(held))


def _errors(model: CurveNetwork, examples: Examples, most: int) -> dict[str, float]:
    curves, predict = curves_of(examples, model.step_s)[:most], in_torch(model)
    return {
        "median_rte": float(np.median([relative_temporal_error(curve, predict) for curve in curves])),
        "band_coverage": float(np.mean([holds_end(c, predict(c.inputs(2 * len(c.load_a)))) for c in curves])),
    }


def pretrain_curve(out: Path, recipe: str, seed: int, effort: float, tuned: Tuned | None = None) -> ModelCard:
    config, folder = _config(recipe, seed, effort, tuned), RunFolder(out)
    model = cast(CurveNetwork, folder.begin(config))
    training, validation = _simulated(config)
    started_s = time.process_time()
    train(model, config.stages[0], training, validation, seed, out)
    seconds = {"cpu_seconds_of_last_sitting": time.process_time() - started_s}
    fit_probe(model, training)
    calibrate_end(model, [curves_of(validation, model.step_s)])
    count = min(config.examples // 16, 60)
    test = simulated_curves(2 * count, model.step_s, model.most_transitions, np.random.default_rng([seed, 2]))
    card = ModelCard("curve", config.architecture, _RANGES, _errors(model, test, count) | seconds, _SIMULATED)
    folder.finish(model, card, take(validation, slice(32)))
    return card


def corpus_cells(data: Path) -> tuple[Cells, Cells, Cells]:
    """To train on, to validate with and to test on. With no thermometer, a cold cell would pass for a worn one."""

    def cells(role: Role) -> Cells:
        found = [list(full_discharges(log, row.nominal_capacity_ah)) for row, log in discharge_logs(data, role)]
        warm = [[run for run in runs if not run.temperature_c[0] < _COLDEST_C] for runs in found]
        return [runs for runs in warm if len(runs) > 2]

    return cells("train"), cells("validation"), cells("test")


def own_cells(logs: list[Path], options: LogOptions, capacity_ah: float) -> tuple[Cells, Cells, Cells]:
    """Of every five discharges, one validates and one tests."""
    tables = [np.array([(*sample, None) for sample in read_log(log, options)], dtype=float) for log in logs]
    readable = [Run(*table[np.isfinite(table[:, :3]).all(axis=1)].T) for table in tables]
    runs = [run for log in readable for run in full_discharges(log, capacity_ah)]
    if len(runs) < 5:
        raise InputError(
            f"The logs hold {len(runs)} steady discharges from full to {CUTOFF_V:g} V that last over 500 s, and "
            "fine-tuning needs five. Give more logs, each of one cell, and check --capacity."
        )
    return [runs[::5] + runs[2::5] + runs[4::5]], [runs[1::5]], [runs[3::5]]


def fine_tune_curve(
    base: Path, cells: tuple[Cells, Cells, Cells], own_ah: float | None, out: Path, seed: int, effort: float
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
    config = replace(config.scaled(effort), source=start.digest() + seen)
    model = cast(CurveNetwork, folder.begin(config))
    model.load_state_dict(trained.state_dict())
    model.head.band_scale.fill_(1.0)
    rng, (simulated, unseen) = np.random.default_rng([seed, 3]), _simulated(config)
    measured = measured_curves(cells[0], size(simulated) // 2, model.step_s, 0.2 if own_ah else 1.0, rng)
    if not own_ah:  # The corpus has two types of cell, and a user's is unlikely to be either.
        measured = otherwise_settled(measured, model.step_s, rng)
    validation, test = (measured_curves(part, size(unseen), model.step_s, 0.0, rng) for part in cells[1:])
    train(model, config.stages[0], join(simulated, measured), join(unseen, validation), seed, out)
    fit_probe(model, simulated)
    each = [measured_curves([runs], size(unseen), model.step_s, 0.0, rng) for runs in cells[1]]
    calibrate_end(model, [curves_of(kind, model.step_s) for kind in each + [unseen] * (not own_ah)])
    credit = f"{base_card.credit} {'Fine-tuned on logs of your own.' if own_ah else _MEASURED}"
    ranges = _RANGES | ({"capacity_ah": (own_ah, own_ah)} if own_ah else {})
    card = ModelCard("curve", config.architecture, ranges, _errors(model, test, 60), credit)
    folder.finish(model, card, take(unseen, slice(32)))
    return card


def _search(recipe: str, data: Path | None, seed: int, effort: float) -> Search:
    config = _config(recipe, seed, effort)
    return config, lambda folder: _simulated(config)


SEARCHES = {"curve": _search}
