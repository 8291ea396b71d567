"""Reading a bundle: a manifest, and the files that it lists by hash."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from weakref import WeakValueDictionary

from bms_bridge import InputError
from bms_runtime.inference.backends import Shapes
from bms_runtime.inference.backends.ort import onnxruntime
from bms_runtime.inference.manifest import (
    BUNDLE_VERSION,
    MANIFEST_FILE,
    PROFILE_FILE,
    Manifest,
    model_file,
    reference_file,
)
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.inference.reference import Reference
from bms_runtime.util.storage import decode, read_bytes

SHIPPED = Path(__file__).parent.parent / "bundles"
NETWORK_NAMES = ("soc", "eod", "curve", "accept", "gru", "arcana", "early_curves")
# Fixed, and not taken from a manifest, so that a bundle cannot point outside itself.
FILES = (MANIFEST_FILE, PROFILE_FILE, *map(model_file, NETWORK_NAMES), *map(reference_file, NETWORK_NAMES))
FIX = "Copy the whole bundle folder again, or make it again with bms-export."
_IN_USE = WeakValueDictionary[tuple[object, ...], OnnxNetwork]()  # Packs share a network, to save memory.


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST_FILE
    manifest = decode(_read_inside(folder, MANIFEST_FILE), Manifest, BUNDLE_VERSION, path, FIX)
    if strange := {*manifest.models} - {*NETWORK_NAMES} or {*manifest.sha256} - {*FILES}:
        raise InputError(f"{path} lists '{min(strange)}', which is no part of a bundle. {FIX}")
    return manifest


def read_network(folder: Path, manifest: Manifest, name: str, can_feed: Callable[[Shapes], bool]) -> OnnxNetwork:
    """Open a network on the CPU, once `can_feed` has accepted its inputs and it has given its reference outputs."""
    graph = read_verified(folder, manifest, model_file(name))
    file = reference_file(name)
    reference = read_verified(folder, manifest, file) if file in manifest.sha256 else None
    key = name, manifest.sha256[model_file(name)], manifest.sha256.get(file), repr(manifest.models[name].card)
    if network := _IN_USE.get(key):
        return network
    onnxruntime()  # A machine that cannot run it is no fault of the bundle.
    try:
        network = OnnxNetwork(graph, manifest.models[name].card, Reference.parse(reference) if reference else None)
        if not can_feed(network.input_shapes):
            raise ValueError("it takes other inputs")
        network.check()
    except Exception as error:  # onnxruntime's errors have no other base in common.
        raise InputError(f"Cannot run {folder / model_file(name)}: {error}. {FIX}") from error
    _IN_USE[key] = network
    return network


def read_verified(folder: Path, manifest: Manifest, name: str) -> bytes:
    data = _read_inside(folder, name)
    if hashlib.sha256(data).hexdigest() != manifest.sha256.get(name):
        raise InputError(f"{folder / name} is damaged: its hash is not the one in {MANIFEST_FILE}. {FIX}")
    return data


def _read_inside(folder: Path, name: str) -> bytes:
    path = folder / name
    # Some installers link every file of a package, ours among them, to a store elsewhere.
    leaves = path.exists() and folder.parent != SHIPPED and not path.resolve().is_relative_to(folder.resolve())
    if leaves or (path.exists() and not path.is_file()):
        raise InputError(f"{path} is not a plain file inside the bundle. {FIX}")
    return read_bytes(path, FIX)
