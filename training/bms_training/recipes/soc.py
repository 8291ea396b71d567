"""The `edge` recipe of the state-of-charge decoder, for one built-in cell."""

from pathlib import Path

import numpy as np

from bms_bridge import InputError
from bms_runtime.manifest import ModelCard
from bms_training.calibration import calibrate, coverage, scored
from bms_training.data.cells import built_in, fit_profile, sound_soc_runs
from bms_training.data.corpus import Run, soc_runs
from bms_training.data.examples import Examples, draw, join
from bms_training.data.soc import SIMULATED_CAPACITY_RATIO, real_examples, simulated_examples
from bms_training.data.splits import Role
from bms_training.loop import Stage, train
from bms_training.runs import RunConfig, RunFolder

_SIMULATED_SHARE = 0.25
_TEMPERATURE_MARGIN_K = 5.0


def train_soc(data: Path, out: Path, cell: str, seed: int, effort: float) -> ModelCard:
    source = built_in(cell)
    if source.ageing_cells:
        raise InputError(f"{cell} has no runs with a reference SoC. Use 'bms-train profile' for it.")
    sizes = {"width": 48, "heads": 2, "layers": 2}
    config = RunConfig("soc_decoder", sizes, [Stage("soc", 14_000, 4e-3)], 50_000, seed, cell).scaled(effort)

    def runs(role: Role) -> list[Run]:
        listed = sound_soc_runs(soc_runs(data, source.dataset, role))
        # Drives are what the network is for, so they are drawn more often than slow tests.
        return [run for row, run in listed for _ in range(3 if row.kind == "drive" else 1)]

    training = runs("train")
    folder = RunFolder(out)
    model = folder.begin(config)
    profile = folder.profile() or fit_profile(data, cell)
    folder.save_profile(profile)
    temperature_c = np.concatenate([run.temperature_c for run in training])
    rate_c = np.concatenate([run.current_a for run in training]) / profile.nominal_capacity_ah
    coldest_c, warmest_c = float(temperature_c.min()), float(temperature_c.max())

    def make() -> Examples:
        rng, simulated = np.random.default_rng(seed), round(config.examples * _SIMULATED_SHARE)
        return join(
            real_examples(profile, training, config.examples - simulated, rng),
            simulated_examples(profile, (coldest_c, min(warmest_c, 45.0)), simulated, rng),
        )

    held_out, rng = max(config.examples // 20, 64), np.random.default_rng(seed + 1)
    validation = real_examples(profile, runs("validation"), held_out, rng)
    train(model, config.stages[0], folder.examples("train", make), validation, seed, out)
    calibrate(model, validation, symmetric=True)  # The filter reads only the band's width.

    quantiles, target = scored(model, real_examples(profile, runs("test"), held_out, rng))
    errors = {
        "soc_mae": float(np.mean(np.abs(quantiles[:, 1] - target))),
        "band_coverage": coverage(quantiles, target),
    }
    ranges = {
        "temperature_c": (coldest_c - _TEMPERATURE_MARGIN_K, warmest_c + _TEMPERATURE_MARGIN_K),
        "rate_c": (float(rate_c.min()), max(float(rate_c.max()), 1.5)),
        "capacity_ratio": (SIMULATED_CAPACITY_RATIO[0], 1.1),
    }
    card = ModelCard("soc", config.architecture, ranges, errors, source.credit)
    folder.finish(model, card, draw(validation, 64, rng))
    return card
