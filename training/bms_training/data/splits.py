"""The one place that gives every run and cell its role.

Changing a role here makes the shipped networks' test figures void, so a test pins the outcome.
"""

import hashlib
from pathlib import PurePosixPath
from typing import Literal

Role = Literal["train", "validation", "test"]

_TEST_PROFILES = {"US06", "HWFET", "HWFETa", "HWFETb", "LA92", "FUDS"}
_VALIDATION_PROFILES = {"Mixed2", "Mixed6", "Cycle2"}
# These two sets have too few profiles to hold one out for each role.
_RUNS: dict[str, Role] = {
    "plett_a123/35C_UDDS": "validation",
    "plett_a123/m15C_UDDS": "validation",
    "plett_a123/5C_UDDS": "test",
    "plett_a123/15C_UDDS": "test",
    "calce_a123/A1-008_20C_DST": "validation",
}
_TEST_SETS = {"turnigy_graphene", "oxford", "geslin"}

_LOGGED_SETS = {"nasa", "nasa_pcoe", "nasa_rw", "calce", "calce_cs2"}
_TRAIN_CELLS = {"CS2_35"} | {
    f"B00{number:02d}" for number in (5, 25, 26, 29, 30, 33, 38, 39, 41, 42, 43, 45, 47, 49, 51, 53, 54)
}
_VALIDATION_CELLS = {"CS2_36", "B0028", "B0032", "B0036", "B0044", "B0048", "B0056"}


def run_role(file: str) -> Role:
    """The role of a run in the state-of-charge corpus, from its path in the manifest."""
    path = PurePosixPath(file)
    profile = path.stem.rsplit("_", 1)[-1]
    if path.parent.name in _TEST_SETS or profile in _TEST_PROFILES:
        return "test"
    default: Role = "validation" if profile in _VALIDATION_PROFILES else "train"
    return _RUNS.get(f"{path.parent.name}/{path.stem}", default)


def cell_role(dataset: str, cell: str, published_split: str = "") -> Role:
    """The role of an ageing cell. NASA and CALCE cells are in two corpora and get one role in both."""
    if dataset in _LOGGED_SETS:
        name = cell.removeprefix("nasa_").removeprefix("calce_")
        return "train" if name in _TRAIN_CELLS else "validation" if name in _VALIDATION_CELLS else "test"
    if dataset in _TEST_SETS or "test" in published_split:
        return "test"
    draw = _draw(dataset, cell)
    if draw < 0.15:
        return "validation"
    return "test" if draw > 0.85 and dataset != "severson" else "train"


def storage_role(dataset: str, series: str) -> Role:
    """The role of a stored cell. They are few, and their model has no checkpoint to choose, so none validates."""
    return "test" if _draw(dataset, series) > 0.6 else "train"


def _draw(dataset: str, cell: str) -> float:
    """A hash keeps each cell's role when others are added."""
    return int.from_bytes(hashlib.sha256(f"{dataset}/{cell}".encode()).digest()[:4], "big") / 2**32
