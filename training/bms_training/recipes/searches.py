"""What `bms-train tune` searches for each model: its recipe, and the examples of its first stage."""

from pathlib import Path

from bms_bridge import InputError
from bms_training.recipes import curve, eod, life, soc
from bms_training.runs import Search

SEARCHES = soc.SEARCHES | eod.SEARCHES | curve.SEARCHES | life.SEARCHES


def search_for(model: str, recipe: str, data: Path | None, seed: int, effort: float) -> Search:
    if model not in SEARCHES:
        raise InputError(f"Unknown model '{model}'. Choose from: {', '.join(SEARCHES)}.")
    return SEARCHES[model](recipe, data, seed, effort)
