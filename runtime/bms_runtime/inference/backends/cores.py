"""Older onnxruntime aborts the whole process on an ARM board with cores switched off, so that is looked for first."""

import platform
import re
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

DISTRIBUTIONS = ("onnxruntime", "onnxruntime-gpu")  # Both install one module.
CPU_FOLDER = Path("/sys/devices/system/cpu")
_SOUND_FROM = (1, 32)  # The first that is known to run there. 1.19 to 1.23 abort, and 1.18 writes out of bounds.


def installed_versions() -> dict[str, str]:
    found = {}
    for name in DISTRIBUTIONS:
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def release_of(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", text)[:2]))


def offline_cores_problem(folder: Path = CPU_FOLDER) -> str | None:
    """What is wrong and what to do, or None if onnxruntime is safe to import."""
    if platform.machine() != "aarch64":
        return None
    try:
        online, present = ((folder / name).read_text().strip() for name in ("online", "present"))
    except OSError:
        return None
    old = [] if online == present else [one for one in installed_versions().values() if release_of(one) < _SOUND_FROM]
    if not old:
        return None
    return (
        f"Only cores {online} of {present} are on, and onnxruntime {old[0]} would abort on that. Choose a power mode "
        f"with every core (nvpmodel), or hide the others from it with 'sudo mount --bind {CPU_FOLDER}/online "
        f"{CPU_FOLDER}/present', as our systemd unit does. Or install onnxruntime 1.32, which needs Python 3.11"
    )
