"""Training examples: named arrays with one row per example."""

from collections.abc import Iterable

import numpy as np

from bms_runtime.util.arrays import Array

Examples = dict[str, Array]


def stack(rows: Iterable[Examples]) -> Examples:
    listed = list(rows)
    return {name: np.stack([row[name] for row in listed], dtype=np.float32) for name in listed[0]}


def join(*parts: Examples) -> Examples:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def size(examples: Examples) -> int:
    return len(next(iter(examples.values())))


def take(examples: Examples, rows: slice | Array) -> Examples:
    return {name: values[rows] for name, values in examples.items()}


def draw(examples: Examples, count: int, rng: np.random.Generator) -> Examples:
    return take(examples, rng.choice(size(examples), count, replace=count > size(examples)))
