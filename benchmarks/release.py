"""`bms replay` beside that of an earlier commit: how far the rows differ, and the ratio of their CPU times."""

import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from common import parser, print_table

_ROOT = Path(__file__).parent.parent
_PACKAGES = ("firmware_bridge", "runtime")
_LOGS = {
    "an LG drive": ("soc/lg_18650hg2/25C_US06.parquet", "--cell lg-hg2"),
    "B0006": ("discharge/nasa_pcoe/B0006.parquet", "--cell nasa-18650"),
    "fleet car 1": ("field/scut_fleet/car1.parquet", "--chemistry nmc --capacity 150 --series 91"),
}
_ROUNDING = 1e-4


def _check_out(commit: str, folder: Path) -> Path:
    archive = subprocess.check_output(["git", "-C", _ROOT, "archive", commit, *_PACKAGES])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def _start(tree: Path, log: Path, flags: str, out: Path) -> "subprocess.Popen[bytes]":
    paths = os.pathsep.join(str(tree / name) for name in _PACKAGES)
    command = [sys.executable, "-m", "bms_runtime", "replay", str(log), *flags.split(), "--out", str(out)]
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": paths}, stdout=subprocess.DEVNULL)


def _cpu_s(process: "subprocess.Popen[bytes]") -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    if process.wait():
        raise SystemExit("A replay failed.")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _rows_that_differ(old: pd.DataFrame, new: pd.DataFrame) -> int:
    numbers = old.select_dtypes("number").columns
    words = old.columns.difference(numbers)
    close = np.isclose(new[numbers], old[numbers], rtol=_ROUNDING, atol=_ROUNDING / 100, equal_nan=True).all(axis=1)
    return int((~close | (new[words].fillna("") != old[words].fillna("")).any(axis=1)).sum())


def rows(data: Path, commit: str) -> Iterator[list[object]]:
    """The two share one core, so that a busy machine slows both alike."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as scratch:
        trees = {_check_out(commit, Path(scratch)): Path(scratch, "old.csv"), _ROOT: Path(scratch, "new.csv")}
        for tree in trees:
            subprocess.check_call([sys.executable, "-m", "compileall", "-q", *(tree / name for name in _PACKAGES)])
        for name, (log, flags) in _LOGS.items():
            processes = [_start(tree, data / log, flags, out) for tree, out in trees.items()]
            old_s, new_s = map(_cpu_s, processes)
            old, new = (pd.read_csv(out, low_memory=False) for out in trees.values())
            yield [name, len(old), _rows_that_differ(old, new), f"{old_s:.1f}", f"{new_s:.1f}", f"{new_s / old_s:.2f}"]


if __name__ == "__main__":
    options = parser(__doc__, roles=False)
    options.add_argument("--commit", default="27bba1a", help="by default, the first release")
    given = options.parse_args()
    print_table(["Log", "Rows", "Differ", "Then / s", "Now / s", "Ratio"], rows(given.data, given.commit))
