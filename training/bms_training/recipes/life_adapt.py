"""Fine-tuning ARCANA's decoder on a user's own cells."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_bridge import InputError
from bms_runtime.inference.manifest import ModelCard
from bms_runtime.life.cycle_tables import read_histories
from bms_runtime.life.ensemble import FINE_TUNED
from bms_runtime.soh.history import CellKind
from bms_training.data.corpus import AgeingCell
from bms_training.data.examples import draw
from bms_training.data.life import LEAST_ROWS, MEASURED, OWN_CELLS, life_examples
from bms_training.early_stopping import train_until_overfit
from bms_training.life_scoring import band_margin, life_errors
from bms_training.loop import Stage
from bms_training.models.life.arcana import Arcana
from bms_training.recipes.life import trained_ranges
from bms_training.runs import RunFolder

PRETRAINED = Path(__file__).parent.parent / "pretrained/arcana"
_STAGE, _EXAMPLES = Stage("adapt", 1500, 1e-3), 9000
_LEAST_CELLS = 3
_LEAST_MARGIN = 0.05  # A few cells cannot show that a band is too wide.


def _read_cells(tables: list[Path], kind: CellKind) -> list[AgeingCell]:
    cells = []
    for path in tables:
        for name, history in read_histories(path, kind.nominal_capacity_ah).items():
            if len(history.cycle) < LEAST_ROWS:
                raise InputError(
                    f"{path} {name} has under {LEAST_ROWS} capacities, too few to learn from. Leave it out."
                )
            cells.append(AgeingCell("own", name, kind, np.nan, history))
    if len(cells) < _LEAST_CELLS:
        raise InputError(
            f"Fine-tuning needs {_LEAST_CELLS} or more cells, as some are held out, and got {len(cells)}. "
            "Give a table per cell, or one with a cell column."
        )
    return cells


def adapt(tables: list[Path], kind: CellKind, base: Path | None, out: Path, seed: int, effort: float) -> ModelCard:
    """The card's errors are on the held-out quarter of the cells, which also chose the checkpoint and the band."""
    cells, start = _read_cells(tables, kind), RunFolder(base or PRETRAINED)
    model, card = start.network()
    if not isinstance(model, Arcana):
        raise InputError(f"{start.path} holds {card.architecture}. Give --base a run of bms-train arcana.")
    facts = b"".join(path.read_bytes() for path in tables) + f"{kind} {start.digest()}".encode()
    config = replace(start.config(), stages=[_STAGE], examples=_EXAMPLES, seed=seed, card=None)
    config = replace(config, source=hashlib.sha256(facts).hexdigest()[:16]).scaled(effort)
    folder, rng, window = RunFolder(out), np.random.default_rng(seed), config.sizes["window"]
    config = folder.settings(config)
    folder.begin(config)
    order = [cells[at] for at in rng.permutation(len(cells))]
    held = max(len(cells) // 4, 1)
    validation = life_examples(order[:held], max(config.examples // 15, 64), window, rng, MEASURED)
    examples = folder.examples(
        "train", lambda: life_examples(order[held:], config.examples, window, np.random.default_rng(seed), OWN_CELLS)
    )
    before = life_errors(model, validation, card.band_margin)
    for part in (model.encoder, model.overview.layers):
        part.requires_grad_(False)
    train_until_overfit(model, config.stages[0], examples, validation, seed, out)
    margin = max(band_margin(model, validation), _LEAST_MARGIN)
    errors = life_errors(model, validation, margin) | {"median_life_error_before": before["median_life_error"]}
    card = ModelCard("arcana", FINE_TUNED, trained_ranges(cells), {}, card.credit, band_margin=margin)
    card = replace(card, validation_errors=errors)
    folder.finish(model, card, draw(validation, 64, rng))
    return card
