"""Assembling a bundle from training runs."""

import hashlib
import tempfile
from pathlib import Path

from bms_bridge import InputError
from bms_export.graph import largest_difference, to_onnx
from bms_runtime.bundle import NETWORKS, load_bundle
from bms_runtime.manifest import (
    MANIFEST_FILE,
    PROFILE_FILE,
    Manifest,
    ModelEntry,
    model_file,
)
from bms_runtime.networks import OnnxNetwork
from bms_runtime.storage import encode
from bms_training.runs import RunFolder

TOLERANCE = 1e-3  # In the outputs' own units: 0.1 SoC point, or about 0.1 % of an EoD.


class ExportCheckError(Exception):
    """The exported graph does not give what torch gives."""


def export_bundle(runs: list[Path], out: Path) -> Manifest:
    _check_replaceable(out)
    files: dict[str, bytes] = {}
    models: dict[str, ModelEntry] = {}

    def add(name: str, data: bytes) -> None:
        if name in files:
            raise InputError(f"Two runs would both give {name}. Give one run per network, and one cell.")
        files[name] = data

    for run in map(RunFolder, runs):
        profile = run.profile()
        if profile is not None:
            add(PROFILE_FILE, encode(profile))
        if profile is None or run.has_network():
            model, card, inputs = run.load()
            graph = to_onnx(model, inputs)
            difference = largest_difference(model, OnnxNetwork(graph, card), inputs)
            if not difference <= TOLERANCE:
                raise ExportCheckError(
                    f"The {card.quantity} network differs from torch by {difference:.3g}, over the allowed "
                    f"{TOLERANCE:g}. Nothing was written."
                )
            add(model_file(card.quantity), graph)
            models[card.quantity] = ModelEntry(card, "fp32", difference)
    manifest = Manifest(models, {name: hashlib.sha256(data).hexdigest() for name, data in files.items()})
    _write(out, files | {MANIFEST_FILE: encode(manifest)})
    return manifest


def _check_replaceable(out: Path) -> None:
    own = {MANIFEST_FILE, PROFILE_FILE, *map(model_file, NETWORKS)}
    held = {path.name for path in out.iterdir()} if out.exists() else set()
    if held and not (MANIFEST_FILE in held and held <= own):
        raise InputError(f"{out} holds files that are not a bundle's. Choose a new or empty folder for --out.")


def _write(out: Path, files: dict[str, bytes]) -> None:
    """An older bundle stays in place until the new one is whole and has loaded."""
    out = out.resolve()
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out.parent) as scratch:
        new = Path(scratch) / "new"
        new.mkdir()
        for name, data in files.items():
            (new / name).write_bytes(data)
        load_bundle(new)
        if out.exists():
            out.rename(Path(scratch) / "old")
        new.rename(out)
