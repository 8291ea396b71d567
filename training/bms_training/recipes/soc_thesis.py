"""The thesis's own recipe: its decoder learns from FMUs, and is then fine-tuned on one cell's measured runs."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import msgspec
import numpy as np

from bms_bridge import InputError
from bms_hil.plants.ecm_fmu.build import MAP, build_fmu
from bms_hil.plants.fmu import FmuMap
from bms_runtime.cell.profile import CellProfile
from bms_runtime.inference.manifest import ModelCard
from bms_training.calibration import calibrate
from bms_training.data.cells import soc_cell, sound_soc_runs
from bms_training.data.examples import Examples, draw, join
from bms_training.data.soc import raw_windows
from bms_training.data.soc_fmu import FMU_AMBIENT_C, fmu_examples
from bms_training.data.soc_measured import measured_examples
from bms_training.loop import Stage, train
from bms_training.models.soc_raw import SocRawDecoder
from bms_training.recipes.soc import CHECK_EXAMPLES, PAPER_SIZES, begin_from, errors_on, fine_tuning
from bms_training.recipes.soc_cell import finish_cell
from bms_training.runs import RunConfig, RunFolder

_ARCHITECTURE = "soc_raw"
_EDGE_SIZES = {"width": 48, "heads": 2, "layers": 2, "feed_forward": 96, "window": 24}
RECIPES = {
    "edge": RunConfig(_ARCHITECTURE, _EDGE_SIZES, [Stage("simulated", 12_000, 4e-3)], 60_000, seed=0),
    "paper": RunConfig(_ARCHITECTURE, PAPER_SIZES, [Stage("simulated", 50_000, 2e-3, 128, 1e-3)], 180_000, seed=0),
}
_TUNING = fine_tuning([Stage("cell", 4000, 2e-3)], 30_000, seed=0)
_RANGES = {"temperature_c": (FMU_AMBIENT_C[0] - 5, FMU_AMBIENT_C[1] + 10), "rate_c": (-8.0, 3.0)}
_OWN_MAP = msgspec.structs.replace(MAP, start_values={"capacity_ratio": 1.0, "resistance_ratio": 1.0})


class Teacher(NamedTuple):
    """A simulated cell to learn from. With no FMU, one is built from the profile."""

    profile: CellProfile
    fmu: Path | None = None
    names: FmuMap = _OWN_MAP


def pretrain_on_fmus(teachers: list[Teacher], out: Path, recipe: str, seed: int, effort: float) -> ModelCard:
    """Several teachers are the thesis's meta-learning. The run is for the cell of the first."""
    if recipe not in RECIPES:
        raise InputError(f"Unknown recipe '{recipe}'. Choose from: {', '.join(RECIPES)}.")
    facts = b"".join(repr(one).encode() + (one.fmu.read_bytes() if one.fmu else b"") for one in teachers)
    config = replace(RECIPES[recipe], seed=seed, source=hashlib.sha256(facts).hexdigest()[:16]).scaled(effort)
    folder = RunFolder(out)
    model = cast(SocRawDecoder, folder.begin(config))
    folder.save_profile(teachers[0].profile)

    def simulated(count: int, stream: int) -> Examples:
        rng = np.random.default_rng([seed, stream])
        parts = []
        for at, (profile, fmu, names) in enumerate(teachers):
            if fmu is None:
                fmu = out / f"teacher-{at}.fmu"
                build_fmu(profile, fmu)
            parts.append(fmu_examples(fmu, names, profile, max(count // len(teachers), 1), model.window, rng))
        return join(*parts)

    rng = np.random.default_rng(seed)
    examples = folder.examples("simulated", lambda: simulated(config.examples, 1))
    validation = folder.examples("simulated-validation", lambda: simulated(config.examples // 12, 2))
    validation = draw(validation, max(config.examples // 50, 16), rng)
    model.standardise(examples["tokens"])
    train(model, config.stages[0], examples, validation, seed, out)
    calibrate(model, validation, symmetric=True)
    credit = "Simulated from the profile of " + " and ".join(one.profile.name for one in teachers) + "."
    card = ModelCard("soc", _ARCHITECTURE, _RANGES, {}, credit, validation_errors=errors_on(model, validation))
    folder.finish(model, card, draw(validation, CHECK_EXAMPLES, rng))
    return card


def fine_tune_on_cell(data: Path, profile: CellProfile, base: Path, out: Path, seed: int, effort: float) -> ModelCard:
    """`base` may have learned another chemistry, which is the thesis's transfer."""
    dataset = soc_cell(profile.name).dataset
    if RunFolder(base).config().architecture != _ARCHITECTURE:
        raise InputError(f"{base} is not a run of bms-train thesis. Give --base the --out folder of one.")
    folder = RunFolder(out)
    plan = replace(_TUNING, seed=seed, cell=profile.name).scaled(effort)
    started, config = begin_from(base, folder, plan)
    model = cast(SocRawDecoder, started)
    folder.save_profile(profile)
    training = sound_soc_runs(data, dataset, "train")
    held_out = sound_soc_runs(data, dataset, "validation")
    rng = np.random.default_rng([seed, 1])
    validation = measured_examples(profile, held_out, config.examples // 20, model.window, rng, False, raw_windows)
    examples = measured_examples(profile, training, config.examples, model.window, rng, True, raw_windows)
    model.standardise(examples["tokens"])
    train(model, config.stages[0], examples, validation, seed, out)
    return finish_cell(folder, model, config, profile, training, held_out, validation, rng)
