"""The `edge` and `paper` recipes of ACCEPT, the plan-aware GRU and ARCANA."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from bms_bridge import InputError
from bms_runtime.cell.chemistry import one_hot
from bms_runtime.inference.manifest import ModelCard, range_key
from bms_runtime.life.in_distribution import distribution_ranges
from bms_runtime.life.inputs import EARLY_CURVES
from bms_runtime.life.qv_features import early_signs
from bms_runtime.soh.history import RATES
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import AgeingCell, ageing_cells, check_left_out
from bms_training.data.examples import Examples, draw, join
from bms_training.data.life import LEAST_ROWS, MEASURED, OUT_OF_DISTRIBUTION, TRAINING, changes_rate, life_examples
from bms_training.data.life_bank import matched, simulated_pool
from bms_training.data.splits import Role
from bms_training.early_stopping import train_until_overfit
from bms_training.life_scoring import band_margin, life_errors
from bms_training.loop import Stage, train
from bms_training.models.life import ARCHITECTURES
from bms_training.models.life.accept import Accept
from bms_training.models.life.early import CUTS, LEAST_CELLS, EarlyCurves, Recipe
from bms_training.models.life.gru_released import ReleasedGru
from bms_training.models.life.shared import LifeNetwork, Pace
from bms_training.runs import RunConfig, RunFolder, Search, Tuned

_CREDIT = (
    "Ageing data of Severson and Attia et al., Ma et al. (HUST), Zhu et al. (TJU), Wang et al. (XJTU), "
    "Lu et al., Kim and Choi (SNU), Wang, Gao and Tian (SDU), Tao et al. (TBSI), CALCE and NASA Ames."
)
_EARLY_CREDIT = "Ageing data of Severson and Attia et al."
_NOTE = "On LFP cells with early Q(V) curves, the linear model early_curves does better and has most of the say."
_PACE = Stage("pace", 8000, 8e-3, batch_size=256, weight_decay=0.05)
_LARGEST_POOL = 20_000


def _edge(architecture: str, steps: int, learning_rate: float, **sizes: int) -> RunConfig:
    stage = Stage("life", steps, learning_rate, batch_size=64, weight_decay=0.03)
    return RunConfig(architecture, {"layers": 1, "window": 16, **sizes}, [stage], 100_000, seed=0)


def _paper(architecture: str, learning_rate: float, **sizes: int) -> RunConfig:
    stage = Stage("life", 200_000, learning_rate, batch_size=128)
    return RunConfig(architecture, {"layers": 2, "window": 64, **sizes}, [stage], 500_000, seed=0)


RECIPES = {
    "accept": {
        "edge": _edge("accept_tft", 10_000, 3e-3, width=48, embedding=32, bank=4096, negatives=256),
        "paper": _paper("accept_tft", 1e-5, width=128, embedding=512, bank=8192, negatives=2048),
    },
    "gru": {"edge": _edge("gru_qv", 10_000, 3e-3, width=48), "paper": _paper("gru_qv", 4e-3, width=128)},
    "arcana": {"edge": _edge("arcana", 10_000, 3e-3, width=48), "paper": _paper("arcana_multihead", 1e-3, width=128)},
}
# The choices of core and of attention.
VARIANTS = {
    "gru": {"gru": "gru_qv", "lstm": "gru_qv_lstm"},
    "arcana": {"additive": "arcana", "multihead": "arcana_multihead"},
}


def life_config(model: str, recipe: str, variant: str | None, seed: int) -> RunConfig:
    if recipe not in RECIPES[model]:
        raise InputError(f"{model} has no recipe '{recipe}'. Choose from: {', '.join(RECIPES[model])}.")
    config = replace(RECIPES[model][recipe], seed=seed)
    if variant is not None and variant not in VARIANTS[model]:
        raise InputError(f"{model} cannot have '{variant}'. Choose from: {', '.join(VARIANTS[model])}.")
    return config if variant is None else replace(config, architecture=VARIANTS[model][variant])


def _cells(data: Path, role: Role, left_out: str | None) -> list[AgeingCell]:
    cells = [cell for cell in ageing_cells(data, role) if len(cell.history.cycle) >= LEAST_ROWS]
    if role == "train":
        check_left_out(cells, left_out)
    cells = [cell for cell in cells if not cell.is_in(left_out)]
    cells = [cell for cell in cells if role == "train" or not changes_rate(cell.history)]
    if not cells:
        raise InputError(f"{data} has no ageing cell for the role '{role}'. Add cells; docs/corpus.md has the split.")
    return cells


def _held_out(config: RunConfig) -> int:
    return max(config.examples // 100, 64)


def _examples(data: Path, cells: list[AgeingCell], config: RunConfig, folder: RunFolder) -> list[Examples]:
    """To train on; then, of the validation cells, those as measured and those altered out of distribution."""
    window, unseen = config.sizes["window"], _cells(data, "validation", config.source)

    def kept(name: str, of: list[AgeingCell], count: int, mix: tuple[float, ...]) -> Examples:
        return folder.examples(name, lambda: life_examples(of, count, window, np.random.default_rng(config.seed), mix))

    parts = [
        kept("train", cells, config.examples, TRAINING),
        kept("measured", unseen, _held_out(config), MEASURED),
        kept("unfamiliar", unseen, _held_out(config) // 2, OUT_OF_DISTRIBUTION),
    ]
    if issubclass(ARCHITECTURES[config.architecture], Accept):
        rng = np.random.default_rng(config.seed)
        records = [cells[at].history for at in rng.permutation(len(cells))[: config.examples // 8]]
        count = min(config.examples + 1000, _LARGEST_POOL)
        pool = folder.examples("pool", lambda: {"pool": simulated_pool(records, count, rng)})["pool"]
        parts = [part | matched(part, pool, window) for part in parts]
    return parts


def train_life(
    data: Path, out: Path, config: RunConfig, effort: float, tuned: Tuned | None, left_out: str | None = None
) -> ModelCard:
    folder = RunFolder(out)
    config = folder.settings(replace(config, source=left_out).using(tuned).scaled(effort))
    cells = _cells(data, "train", config.source)
    model, rng = folder.begin(config), np.random.default_rng(config.seed + 1)
    assert isinstance(model, LifeNetwork)
    examples, measured, altered = _examples(data, cells, config, folder)
    validation, stage = join(measured, altered), config.stages[0]
    few = [
        {name: part[name] for name in (*model.overview.reads, "log_left", "target")} for part in (examples, validation)
    ]
    train(Pace(model.overview), replace(_PACE, steps=min(stage.steps, _PACE.steps)), few[0], few[1], config.seed, out)
    train_until_overfit(model, stage, examples, validation, config.seed, out)
    if isinstance(model, Accept):
        # Drawn as the negatives were, which makes the softmax over the bank a posterior.
        model.fill_bank(draw({"parameters": examples["parameters"]}, len(model.bank), rng)["parameters"])
        measured["candidates"] = np.hstack([measured["candidates"], measured["candidates"][::-1]])
    if isinstance(model, ReleasedGru):
        lfp_cells, signs = with_early_signs(cells)
        if len(lfp_cells) >= LEAST_CELLS:
            model.early.fit(signs, np.array([cell.life_cycles for cell in lfp_cells]), Recipe())
    margin = band_margin(model, measured)
    errors = life_errors(model, measured, margin)
    ranges = trained_ranges(cells)
    card = ModelCard(model.quantity, config.architecture, ranges, {}, _CREDIT, band_margin=margin)
    card = replace(card, pooled=True, left_out=config.source or "", validation_errors=errors, note=_NOTE)
    folder.finish(model, card, draw(measured, 64, rng))
    return card


def fit_early_curves(data: Path, out: Path, left_out: str | None) -> ModelCard:
    every = _cells(data, "train", left_out)
    cells, signs = with_early_signs(every)
    if len(cells) < LEAST_CELLS:
        raise InputError(
            f"The linear model needs {LEAST_CELLS} LFP cells with early discharge curves and a known life, "
            f"and {data} has {len(cells)} to train on. Add cells, or leave fewer out."
        )
    folder = RunFolder(out)
    model = folder.begin(RunConfig(EARLY_CURVES, {}, [], len(cells), seed=0, source=left_out))
    assert isinstance(model, EarlyCurves)
    model.linear.fit(signs, np.array([cell.life_cycles for cell in cells]), Recipe())
    # With the networks' ranges, as a cell is familiar only if it is so to every member.
    card = ModelCard(EARLY_CURVES, EARLY_CURVES, trained_ranges(every), {}, _EARLY_CREDIT)
    errors = _early_errors(model, _cells(data, "validation", left_out))
    card = replace(card, pooled=True, left_out=left_out or "", validation_errors=errors)
    folder.finish(model, card, {"early": signs.reshape(-1, signs.shape[-1])[::4].astype(np.float32)})
    return card


def _early_errors(model: EarlyCurves, unseen: list[AgeingCell]) -> dict[str, float]:
    """From the last of its cuts."""
    cells, signs = with_early_signs(unseen)
    if not cells:
        return {}
    log_life = model.linear(torch.from_numpy(signs[-1]).float())[:, 0].detach().numpy()
    return {"mean_life_error": float(np.abs(np.exp(log_life) / [cell.life_cycles for cell in cells] - 1).mean())}


def with_early_signs(cells: list[AgeingCell]) -> tuple[list[AgeingCell], Array]:
    """The cells that the linear model of early curves applies to, and for each of its cuts a row of signs a cell."""
    cells = [
        cell
        for cell in cells
        if one_hot(cell.kind.chemistry)["lfp"] and cell.history.curves and cell.life_cycles > CUTS[-1]
    ]
    signs = np.array(
        [[early_signs(cell.history.take(cell.history.cycle <= cut), True) for cell in cells] for cut in CUTS]
    )
    if not cells:
        return [], signs
    usable = np.flatnonzero(signs[..., 0].all(axis=0))
    return [cells[at] for at in usable], signs[:, usable]


def trained_ranges(cells: list[AgeingCell]) -> dict[str, tuple[float, float]]:
    ranges = distribution_ranges((cell.history, cell.kind) for cell in cells)
    for name in ("soh", *RATES):
        values = np.concatenate([getattr(cell.history, name) for cell in cells])
        if (values > 0).any():
            low, high = np.quantile(values[values > 0], [1e-4, 1 - 1e-4]).tolist()
            ranges[range_key(name)] = round(low - 5e-4, 3), round(high + 5e-4, 3)
    return ranges


def _search(model: str, recipe: str, data: Path | None, seed: int, effort: float) -> Search:
    config = life_config(model, recipe, None, seed).scaled(effort)
    if data is None:
        raise InputError("The life models learn from measured cells. Point --data at the folder that holds life/.")
    cells = _cells(data, "train", None)

    def examples(folder: RunFolder, settings: RunConfig) -> tuple[Examples, Examples]:
        training, *validation = _examples(data, cells, settings, folder)
        return training, join(*validation)

    return config, examples


SEARCHES = {model: partial(_search, model) for model in RECIPES}
