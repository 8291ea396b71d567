"""The clocks that sources and the daemon read. A bench can take them over, to run days in seconds."""

import time
import uuid
from dataclasses import dataclass
from functools import cache
from pathlib import Path


@dataclass
class Simulated:
    monotonic_s: float
    unix_s: float
    boot: str


simulated: Simulated | None = None


def monotonic_s() -> float:
    return simulated.monotonic_s if simulated else time.monotonic()


def unix_s() -> float:
    return simulated.unix_s if simulated else time.time()


def asleep_s() -> float:
    """The monotonic clock stops while the machine is suspended, and a pack does not."""
    if simulated or not hasattr(time, "CLOCK_BOOTTIME"):
        return 0.0
    return round(time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic())


def boot() -> str:
    """Monotonic times can be compared only where this is the same."""
    return simulated.boot if simulated else _boot()


@cache
def _boot() -> str:
    try:
        return "boot " + Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return f"run {uuid.uuid4()}"
