"""Arguments and table output shared by the benchmarks."""

import argparse
import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from bms_runtime.util.arrays import Array

Figure = tuple[str, str, str]  # What it is, what was measured, and the target.


def parser(description: str | None, roles: bool = True) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("data", type=Path, help="the folder that holds soc/, discharge/ and life/")
    if roles:
        about = "validation, to develop on; or test, for the figures that are published"
        options.add_argument("--role", choices=["test", "validation"], default="validation", help=about)
    return options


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


def memory_mb(process: int | str, field: str) -> float:
    """`VmRSS` is what is resident now, and `VmHWM` the most so far. It is 0 once the process has ended."""
    found = re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{process}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0.0


def cpu_s(process: int) -> float:
    """Of all its threads, also those that have ended, and in the kernel too."""
    fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def print_table(header: list[str], rows: Iterable[list[object]]) -> None:
    print("|", " | ".join(header), "|")
    print("|---" * len(header) + "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
