"""Assembling a bundle from training runs."""

import ctypes
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from bms_bridge import InputError
from bms_export.candidates import Trial
from bms_export.options import Options
from bms_runtime.inference.bundle import FILES
from bms_runtime.inference.manifest import MANIFEST_FILE, PROFILE_FILE, Manifest, model_file, reference_file
from bms_runtime.loading import load_bundle
from bms_runtime.util.storage import encode, write_atomically
from bms_training.runs import RunFolder

_AT_CWD, _RENAME_EXCHANGE = -100, 2


class ExportCheckError(Exception):
    """A network has failed the gate."""


def export_bundle(
    runs: list[Path], out: Path, options: Options | None = None, show: Callable[[list[Trial]], None] | None = None
) -> Manifest:
    """`show` gets what was measured, whether or not a bundle follows."""
    _check_replaceable(out)
    folders = [RunFolder(run) for run in runs]
    profiles = [folder.profile() for folder in folders]
    networks = [f.load() for f, profile in zip(folders, profiles, strict=True) if profile is None or f.has_network()]
    names = [PROFILE_FILE for profile in profiles if profile] + [model_file(card.quantity) for _, card, _ in networks]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"Two runs would both give {twice}. Give one run per network, and one cell.")
    trials = [Trial(*network, options or Options("fp32")) for network in networks]
    if show:
        show(trials)
    failures = [
        f"The {trial.card.quantity} network in {trial.chosen.precision} {trial.chosen.failure}."
        for trial in trials
        if trial.chosen.failure
    ]
    if failures:
        raise ExportCheckError(" ".join([*failures, "Nothing was written."]))
    files = {PROFILE_FILE: encode(cell)} if (cell := next(filter(None, profiles), None)) else {}
    for trial in sorted(trials, key=lambda trial: trial.card.quantity):
        files[model_file(trial.card.quantity)] = trial.chosen.graph
        files[reference_file(trial.card.quantity)] = trial.reference().dump()
    models = dict(sorted((trial.card.quantity, trial.entry()) for trial in trials))
    manifest = Manifest(models, {name: hashlib.sha256(data).hexdigest() for name, data in files.items()})
    _write(out, files | {MANIFEST_FILE: encode(manifest)})
    return manifest


def _check_replaceable(out: Path) -> None:
    held = {path.name for path in out.iterdir()} if out.exists() else set()
    if held and not (MANIFEST_FILE in held and held <= set(FILES)):
        raise InputError(f"{out} holds files that are not a bundle's. Choose a new or empty folder for --out.")


def _write(out: Path, files: dict[str, bytes]) -> None:
    """An older bundle stays in place until the new one is whole, is on the disk and has loaded."""
    out = out.resolve()
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out.parent) as scratch:
        new = Path(scratch) / "new"
        new.mkdir()
        for name, data in files.items():
            write_atomically(new / name, data)
        load_bundle(new)
        if out.exists() and _exchange(new, out):
            return
        if out.exists():
            out.rename(Path(scratch) / "old")
        new.rename(out)


def _exchange(one: Path, other: Path) -> bool:
    """In one step, which Linux can do on most file systems."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    return rename is not None and rename(_AT_CWD, bytes(one), _AT_CWD, bytes(other), _RENAME_EXCHANGE) == 0
