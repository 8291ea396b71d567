"""Building an exported folder's `replay` program, and running it."""

import io
import os
import shlex
import shutil
import subprocess
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from bms_bridge import InputError, Sample
from bms_runtime.util.arrays import Array

FIELDS = (
    *("soc", "soc_lo", "soc_hi", "eod_s", "eod_lo_s", "eod_hi_s"),
    *("capacity_ah", "capacity_lo_ah", "capacity_hi_ah", "resistance_ohm", "max_charge_a", "max_discharge_a", "status"),
)


def check_tools() -> None:
    for tool in ("make", shlex.split(os.environ.get("CC") or "cc")[0]):
        if not shutil.which(tool):
            raise InputError(f"The export compiles its C to check it, and {tool} is absent. Install gcc and make.")


def make(folder: Path, *arguments: str) -> str:
    """Return what it printed. It raises RuntimeError with the compiler's words."""
    alone = {name: value for name, value in os.environ.items() if not name.startswith(("MAKE", "MFLAGS"))}
    command = ["make", "--silent", "-C", str(folder), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=False, env=alone)
    if done.returncode:
        raise RuntimeError(done.stderr[-1500:])
    return done.stdout


def sizes(folder: Path) -> list[int]:
    """In bytes on a Cortex-M4F: the flash, the static RAM and one pack's state."""
    return [int(line.rpartition(":")[2]) for line in make(folder, "size").splitlines()]


def as_lines(samples: Iterable[Sample]) -> str:
    return "".join(",".join("" if value is None else repr(float(value)) for value in one) + "\n" for one in samples)


def run(folder: Path, lines: str, *flags: str) -> str:
    done = subprocess.run(
        [folder.resolve() / "replay", *flags], input=lines, capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise RuntimeError(f"replay ended with status {done.returncode}: {done.stderr[-1500:]}")
    return done.stdout


def replay(folder: Path, samples: Iterable[Sample], *flags: str) -> dict[str, Array]:
    """Every field of the estimates, with NaN for unknown."""
    text = "\n" + run(folder, as_lines(samples), "--all", *flags)
    text = text.replace(",,", ",nan,").replace(",,", ",nan,").replace("\n,", "\nnan,")
    return dict(zip(FIELDS, np.loadtxt(io.StringIO(text), delimiter=",", ndmin=2).T, strict=True))
