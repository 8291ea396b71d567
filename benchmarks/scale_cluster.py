"""`bms fleet` from outside, with its local cluster's start: by the number of workers, and of packs."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from common import Figure, memory_mb
from field_replay import field_packs

_LOG = "bmw_i3/summer.parquet"
_FEW = 2


def _run(data: Path, packs: int, workers: int) -> tuple[float, float]:
    """Its seconds, and the most MB that a worker had."""
    log = next(pack for pack in field_packs(data) if pack.file == _LOG)
    lines = ["file,pack,chemistry,series,capacity_ah"]
    for number in range(packs):
        lines.append(f"{data.resolve() / 'field' / log.file},{number},{log.chemistry},{log.series},{log.capacity_ah}")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "packs.csv").write_text("\n".join(lines))
        command = [sys.executable, "-m", "bms_runtime", "fleet", "packs.csv", "--out", "out", f"--workers={workers}"]
        started_s = time.perf_counter()
        most_mb = 0.0
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            while process.poll() is None:
                with suppress(psutil.Error, OSError, ValueError):
                    children = psutil.Process(process.pid).children()
                    most_mb = max(most_mb, *(memory_mb(child.pid, "VmHWM") for child in children), 0.0)
                time.sleep(0.2)
        assert process.returncode == 0
        return time.perf_counter() - started_s, most_mb


def figures(data: Path) -> Iterator[Figure]:
    _, few_mb = _run(data, _FEW, 2)
    two_s, many_mb = _run(data, 10 * _FEW, 2)
    one_s, _ = _run(data, 10 * _FEW, 1)
    measured = f"{one_s:.0f} and {two_s:.0f} s: {one_s / two_s:.2f}x"
    yield f"`bms fleet` on {10 * _FEW} packs, with one worker and with two", measured, "1.7x"
    yield f"A worker's memory, with {_FEW} packs and with {10 * _FEW}", f"{few_mb:.0f} and {many_mb:.0f} MB", "the same"
