"""Loading a bundle: a manifest, and the cell profile and ONNX networks that it lists by hash."""

import hashlib
from collections.abc import Callable, Container
from dataclasses import dataclass
from pathlib import Path
from weakref import WeakValueDictionary

from bms_bridge import InputError
from bms_runtime.features import eod, life, soc
from bms_runtime.manifest import BUNDLE_VERSION, MANIFEST_FILE, PROFILE_FILE, Manifest, model_file, reference_file
from bms_runtime.networks import OnnxNetwork
from bms_runtime.profile import PROFILE_VERSION, CellProfile
from bms_runtime.reference import Reference
from bms_runtime.storage import decode, read_bytes

SHIPPED = Path(__file__).parent / "bundles"
SHIPPED_EOD, SHIPPED_LIFE = SHIPPED / "eod", SHIPPED / "life"  # These serve any cell.
UNFITTED = SHIPPED / "unfitted"  # The SoC network for a cell that is known only by its chemistry.
# The networks that a bundle may hold, each with a test of whether its inputs can be made.
NETWORKS: dict[str, Callable[..., bool]] = {**soc.NETWORKS, **eod.NETWORKS, **life.NETWORKS}
# Fixed, and not taken from a manifest, so that a bundle cannot point outside itself.
FILES = (MANIFEST_FILE, PROFILE_FILE, *map(model_file, NETWORKS), *map(reference_file, NETWORKS))
_FIX = "Copy the whole bundle folder again, or make it again with bms-export."
# Packs share a network that is in use, for its memory and so that their inferences can be batched.
_IN_USE = WeakValueDictionary[tuple[object, ...], OnnxNetwork]()


@dataclass(frozen=True)
class Bundle:
    profile: CellProfile | None
    networks: dict[str, OnnxNetwork]


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST_FILE
    manifest = decode(_read_inside(folder, MANIFEST_FILE), Manifest, BUNDLE_VERSION, path, _FIX)
    if strange := {*manifest.models} - {*NETWORKS} or {*manifest.sha256} - {*FILES}:
        raise InputError(f"{path} lists '{min(strange)}', which is no part of a bundle. {_FIX}")
    return manifest


def load_profile(folder: Path) -> CellProfile | None:
    return _profile(folder, read_manifest(folder))


def _profile(folder: Path, manifest: Manifest) -> CellProfile | None:
    if PROFILE_FILE not in manifest.sha256:
        return None
    return decode(_verified(folder, manifest, PROFILE_FILE), CellProfile, PROFILE_VERSION, folder / PROFILE_FILE, _FIX)


def load_bundle(folder: Path, without: Container[str] = ()) -> Bundle:
    """Its networks are on the CPU, and have given their reference outputs there."""
    manifest = read_manifest(folder)
    names = [name for name in manifest.models if name not in without]
    return Bundle(_profile(folder, manifest), {name: _network(folder, manifest, name) for name in names})


def general_networks(without: Container[str] = ()) -> dict[str, OnnxNetwork]:
    return load_bundle(SHIPPED_EOD, without).networks | load_bundle(SHIPPED_LIFE, without).networks


def _network(folder: Path, manifest: Manifest, name: str) -> OnnxNetwork:
    graph, file = _verified(folder, manifest, model_file(name)), reference_file(name)
    reference = _verified(folder, manifest, file) if file in manifest.sha256 else None
    key = name, manifest.sha256[model_file(name)], manifest.sha256.get(file), repr(manifest.models[name].card)
    if network := _IN_USE.get(key):
        return network
    try:
        network = OnnxNetwork(graph, manifest.models[name].card, Reference.parse(reference) if reference else None)
        if not NETWORKS[name](network.input_shapes):
            raise ValueError("it takes other inputs")
        network.check()
    except Exception as error:  # onnxruntime's errors have no other base in common.
        raise InputError(f"Cannot run {folder / model_file(name)}: {error}. {_FIX}") from error
    _IN_USE[key] = network
    return network


def _verified(folder: Path, manifest: Manifest, name: str) -> bytes:
    data = _read_inside(folder, name)
    if hashlib.sha256(data).hexdigest() != manifest.sha256.get(name):
        raise InputError(f"{folder / name} is damaged: its hash is not the one in {MANIFEST_FILE}. {_FIX}")
    return data


def _read_inside(folder: Path, name: str) -> bytes:
    path = folder / name
    # Some installers link every file of a package, ours among them, to a store elsewhere.
    leaves = path.exists() and folder.parent != SHIPPED and not path.resolve().is_relative_to(folder.resolve())
    if leaves or (path.exists() and not path.is_file()):
        raise InputError(f"{path} is not a plain file inside the bundle. {_FIX}")
    return read_bytes(path, _FIX)
