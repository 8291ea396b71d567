"""Whether an FMU has a binary for this processor. FMPy takes any 64-bit Linux for x86."""

import platform
import re
import zipfile
from pathlib import Path
from typing import Any

from bms_bridge.errors import InputError

_ELF_MACHINES = {3: "i686", 40: "armv7l", 62: "x86_64", 183: "aarch64"}


def check_binary(fmpy: Any, path: Path, fmi_3: bool) -> None:
    wanted = fmpy.platform_tuple if fmi_3 else fmpy.platform
    with zipfile.ZipFile(path) as archive:
        members = [(name, name.replace("\\", "/").split("/")) for name in archive.namelist()]
        binaries = [(name, parts[1]) for name, parts in members if parts[0] == "binaries" and parts[2:] and parts[-1]]
        built_for = set()
        for name in (name for name, folder in binaries if folder == wanted):
            with archive.open(name) as file:
                head = file.read(20)
            if head.startswith(b"\x7fELF"):
                built_for.add(_ELF_MACHINES.get(int.from_bytes(head[18:], "little")))
    folders = sorted({folder for _, folder in binaries if re.search("win|linux", folder)})
    if wanted not in folders:
        has = ", ".join(folders) or "none"
    elif built_for and built_for.isdisjoint({None, platform.machine()}):
        has = f"{wanted}, but for {min(map(str, built_for))}"
    else:
        return
    raise InputError(
        f"{path} has no binary for this machine ({wanted} on {platform.machine()}); it has {has}. "
        "Export or compile it for this machine."
    )
