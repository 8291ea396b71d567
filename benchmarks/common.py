"""Arguments and table output shared by the benchmarks."""

import argparse
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from bms_runtime.arrays import Array


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("data", type=Path, help="the folder that holds soc/, discharge/ and life/")
    options.add_argument("--role", choices=["test", "validation"], default="test", help="tune on validation only")
    return options


def arguments(description: str | None) -> argparse.Namespace:
    return parser(description).parse_args()


def median_percent(errors: Array) -> str:
    """An unknown estimate counts as the worst error."""
    return f"{100 * np.median(np.nan_to_num(np.abs(errors), nan=np.inf)):.2f}"


def errors_percent(errors: Array) -> str:
    """The median and the 95th percentile. An unknown estimate counts as the worst error."""
    sizes = np.nan_to_num(np.abs(errors), nan=np.inf, posinf=np.inf)
    return f"{100 * np.median(sizes):.2f} / {100 * np.quantile(sizes, 0.95, method='higher'):.1f}"


def inside(truth: Array, low: Array, high: Array) -> str:
    """An unknown estimate counts as a miss."""
    return f"{100 * np.mean((low <= truth) & (truth <= high)):.0f} %"


def print_table(header: list[str], rows: Iterable[list[object]]) -> None:
    print("|", " | ".join(header), "|")
    print("|---" * len(header) + "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
