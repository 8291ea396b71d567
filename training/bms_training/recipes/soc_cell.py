"""Fine-tuning the state-of-charge network to one cell."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_runtime.cell.cell import Cell
from bms_runtime.cell.ecm import ROOM_C
from bms_runtime.cell.profile import CellProfile
from bms_runtime.inference.manifest import ModelCard
from bms_training.calibration import calibrate
from bms_training.data.cells import fit_profile, soc_cell, sound_soc_runs
from bms_training.data.corpus import Run
from bms_training.data.examples import Examples, draw, join
from bms_training.data.soc_measured import WORN_CAPACITY, is_drive, measured_examples
from bms_training.data.soc_simulated import kin_examples
from bms_training.loop import Stage, train
from bms_training.models.base import Network
from bms_training.recipes.soc import CHECK_EXAMPLES, SIMULATED_RANGES, begin_from, errors_on, fine_tuning, window_of
from bms_training.runs import RunConfig, RunFolder
from bms_training.soc_trust import TorchRunner, estimator_band_scale, usual_resistance

_TEMPERATURE_MARGIN_K = 5.0
_RESISTANCE_RATIO = (0.15, 6.0)
_MANY_DRIVES = 10


def cell_examples(profile: CellProfile, runs: list[Run], count: int, length: int, rng: np.random.Generator) -> Examples:
    """The fewer drives there are, the more simulated kin stand in for the loads and temperatures that they lack."""
    drives = sum(is_drive(run, profile.nominal_capacity_ah) for run in runs)
    simulated = round(count * (0.08 if drives >= _MANY_DRIVES else 0.3))
    kin = kin_examples(profile, simulated, length, rng)
    return join(measured_examples(profile, runs, count - simulated, length, rng), kin)


def cell_card(config: RunConfig, profile: CellProfile, runs: list[Run]) -> ModelCard:
    """Beyond the measured temperatures the runtime trusts the network less; beyond the others it does without."""
    temperature_c = np.nan_to_num(np.concatenate([run.temperature_c for run in runs]), nan=ROOM_C)
    coldest_c, warmest_c = np.quantile(temperature_c, [0.001, 0.999]).tolist()
    ranges = SIMULATED_RANGES | {
        "measured_temperature_c": (coldest_c - _TEMPERATURE_MARGIN_K, warmest_c + _TEMPERATURE_MARGIN_K),
        "capacity_ratio": (WORN_CAPACITY, 1.15),
        "resistance_ratio": _RESISTANCE_RATIO,
    }
    return ModelCard("soc", config.architecture, ranges, {}, profile.credit, usual_resistance(profile, runs))


def train_cell(data: Path, out: Path, cell: str, base: Path, seed: int, effort: float) -> ModelCard:
    dataset = soc_cell(cell).dataset
    training, folder = sound_soc_runs(data, dataset, "train"), RunFolder(out)
    profile = folder.profile() if folder.has_network() else None
    profile = profile or fit_profile(data, cell)
    many = sum(is_drive(run, profile.nominal_capacity_ah) for run in training) >= _MANY_DRIVES
    plan = fine_tuning([Stage("cell", 12_000 if many else 5000, 3e-3)], 80_000 if many else 40_000, seed, cell)
    model, config = begin_from(base, folder, plan.scaled(effort))
    folder.save_profile(profile)
    length, rng = window_of(config), np.random.default_rng([seed, 1])

    examples = folder.examples(
        "train", lambda: cell_examples(profile, training, config.examples, length, np.random.default_rng(seed))
    )
    held_out = sound_soc_runs(data, dataset, "validation")
    validation = measured_examples(profile, held_out, config.examples // 20, length, rng, worn=False)
    train(model, config.stages[0], examples, validation, seed, out)
    return finish_cell(folder, model, config, profile, training, held_out, validation, rng)


def finish_cell(
    folder: RunFolder,
    model: Network,
    config: RunConfig,
    profile: CellProfile,
    training: list[Run],
    held_out: list[Run],
    validation: Examples,
    rng: np.random.Generator,
) -> ModelCard:
    """Calibrate the network's band on `validation` and the whole estimator's on `held_out`, and save the run."""
    calibrate(model, validation, symmetric=True)
    card = replace(cell_card(config, profile, training), validation_errors=errors_on(model, validation))
    check = draw(validation, CHECK_EXAMPLES, rng)
    tuned = Cell(profile, {"soc": TorchRunner(model, card, check)})
    card = replace(card, estimator_band_scale=estimator_band_scale(tuned, held_out))
    folder.finish(model, card, check)
    return card
