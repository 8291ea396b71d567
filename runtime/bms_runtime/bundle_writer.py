"""Putting a bundle on the disk, whole or not at all."""

import ctypes
import hashlib
import os
import tempfile
from pathlib import Path

from bms_bridge import InputError
from bms_runtime.inference.bundle import FILES
from bms_runtime.inference.manifest import MANIFEST_FILE, Manifest, ModelEntry
from bms_runtime.loading import load_bundle
from bms_runtime.util.storage import encode, write_synced

_AT_CWD = -100
_RENAME_EXCHANGE = 2


def check_replaceable(out: Path, flag: str) -> None:
    """Raise InputError unless `out` is new, empty or a bundle. `flag` is what the user named it with."""
    if not next(path for path in (out, *out.resolve().parents) if path.exists()).is_dir():
        raise InputError(f"{out} is a file, or lies under one. Choose a new or empty folder for {flag}.")
    held = {path.name for path in out.iterdir()} if out.exists() else set()
    if held and not (MANIFEST_FILE in held and held <= set(FILES)):
        raise InputError(f"{out} holds files that are not a bundle's. Choose a new or empty folder for {flag}.")


def write_bundle(out: Path, files: dict[str, bytes], models: dict[str, ModelEntry]) -> Manifest:
    """An older bundle stays in place until the new one is whole, is on the disk and has loaded."""
    manifest = Manifest(models, {name: hashlib.sha256(data).hexdigest() for name, data in files.items()})
    out = out.resolve()
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out.parent) as scratch:
        new = Path(scratch) / "new"
        new.mkdir()
        for name, data in (files | {MANIFEST_FILE: encode(manifest)}).items():
            write_synced(new / name, data)
        load_bundle(new)
        if not out.exists():
            new.rename(out)
        elif not _exchange(new, out):
            out.rename(Path(scratch) / "old")
            new.rename(out)
    return manifest


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders in one step, as Linux can on most file systems. Return whether that worked."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    return rename is not None and rename(_AT_CWD, bytes(one), _AT_CWD, bytes(other), _RENAME_EXCHANGE) == 0
