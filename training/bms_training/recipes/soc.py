"""Pre-training the state-of-charge network on simulated cells, and what its fine-tuning recipes share."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_bridge import InputError
from bms_runtime.inference.manifest import ModelCard
from bms_runtime.soc.inputs import WINDOW_TOKENS
from bms_training.calibration import calibrate, coverage, scored
from bms_training.data.examples import Examples, draw
from bms_training.data.soc_simulated import AMBIENT_C, population_examples
from bms_training.loop import Stage, train
from bms_training.models.base import Network
from bms_training.runs import RunConfig, RunFolder, Search, Tuned

# The shipped weights: of simulated cells alone, and fine-tuned from those for any cell.
SIMULATED_RUN, ANY_CELL_RUN = (Path(__file__).parent.parent / "pretrained" / name for name in ("simulated", "any"))
CHECK_EXAMPLES = 128
# Where the simulated cells give any network an answer.
SIMULATED_RANGES = {
    "temperature_c": (AMBIENT_C[0] - 5, AMBIENT_C[1] + 10),
    "rate_c": (-14.0, 6.0),
    "capacity_ratio": (0.7, 1.2),
}


def _edge(architecture: str, **sizes: int) -> RunConfig:
    return RunConfig(architecture, sizes, [Stage("simulated", 36_000, 4e-3)], 320_000, seed=0)


PAPER_SIZES = {"width": 64, "heads": 16, "layers": 8, "feed_forward": 192, "window": 350}
RECIPES = {
    "decoder": _edge("soc_decoder", width=48, heads=2, layers=2),
    "encoder": _edge("soc_encoder", width=48, heads=2, layers=2),
    "lstm": _edge("soc_lstm", width=48, layers=1),
    "ur-lstm": _edge("soc_ur_lstm", width=48, layers=1),
    "grid-lstm": _edge("soc_grid_lstm", width=32, layers=2),
    "ur-grid-lstm": _edge("soc_ur_grid_lstm", width=32, layers=2),
    "s4d": _edge("soc_s4d", width=48, layers=2),
    "multires": _edge("soc_multires", width=48, layers=2),
    "paper": RunConfig("soc_paper", PAPER_SIZES, [Stage("simulated", 50_000, 2e-3, 128, 1e-3)], 60_000, seed=0),
}
RECIPES["edge"] = RECIPES["lstm"]


def recipe_config(name: str, seed: int) -> RunConfig:
    if name not in RECIPES:
        raise InputError(f"Unknown recipe '{name}'. Choose from: {', '.join(sorted(RECIPES))}.")
    return replace(RECIPES[name], seed=seed)


def window_of(config: RunConfig) -> int:
    return config.sizes.get("window", WINDOW_TOKENS)


def pretraining_examples(folder: RunFolder, config: RunConfig) -> tuple[Examples, Examples]:
    """To train on, and of other types of cell to validate with."""
    return (
        simulated(folder, config, "simulated", config.examples, 1),
        simulated(folder, config, "simulated-validation", config.examples // 50, 2),
    )


def simulated(folder: RunFolder, config: RunConfig, name: str, count: int, stream: int) -> Examples:
    rng = np.random.default_rng([config.seed, stream])
    return folder.examples(name, lambda: population_examples(count, window_of(config), rng))


def pretrain(out: Path, recipe: str, seed: int, effort: float, tuned: Tuned | None = None) -> ModelCard:
    return pretrain_as(recipe_config(recipe, seed).using(tuned).scaled(effort), out, out)


def pretrain_as(config: RunConfig, out: Path, store: Path) -> ModelCard:
    """Runs with the same examples may share a `store` of them."""
    folder = RunFolder(out)
    model = folder.begin(config)
    examples, validation = pretraining_examples(RunFolder(store), config)
    train(model, config.stages[0], examples, validation, config.seed, out)
    calibrate(model, validation, symmetric=True)  # The filter reads only the band's width.
    errors = errors_on(model, validation)
    card = ModelCard("soc", config.architecture, SIMULATED_RANGES, {}, "Simulated cells.", validation_errors=errors)
    folder.finish(model, card, draw(validation, CHECK_EXAMPLES, np.random.default_rng(config.seed)))
    return card


def errors_on(model: Network, examples: Examples) -> dict[str, float]:
    quantiles, target = scored(model, examples)
    return {"soc_mae": float(np.mean(np.abs(quantiles[:, 1] - target))), "band_coverage": coverage(quantiles, target)}


def begin_from(base: Path, folder: RunFolder, plan: RunConfig) -> tuple[Network, RunConfig]:
    """Start or resume `plan`'s stages, on the architecture and the weights of the run in `base`."""
    origin = RunFolder(base)
    trained, card = origin.network()
    if card.quantity != "soc":
        raise InputError(f"{base} holds a {card.quantity} network. Give the --out folder of 'bms-train soc'.")
    source = origin.digest() + (plan.source or "")
    config = replace(plan, architecture=card.architecture, sizes=origin.config().sizes, source=source)
    model = folder.begin(config)
    model.load_state_dict(trained.state_dict())
    model.head.band_scale.fill_(1.0)
    return model, config


def fine_tuning(stages: list[Stage], examples: int, seed: int, cell: str | None = None) -> RunConfig:
    """A plan for `begin_from`."""
    return RunConfig("", {}, stages, examples, seed, cell)


def _search(recipe: str, data: Path | None, seed: int, effort: float) -> Search:
    config = recipe_config(recipe, seed).scaled(effort)
    return config, pretraining_examples


SEARCHES = {"soc": _search}
