"""Loading a bundle: a manifest, and the cell profile and ONNX networks that it lists by hash."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from bms_bridge import InputError
from bms_runtime.features import eod, life, soc
from bms_runtime.manifest import BUNDLE_VERSION, MANIFEST_FILE, PROFILE_FILE, Manifest, model_file
from bms_runtime.networks import OnnxNetwork
from bms_runtime.profile import PROFILE_VERSION, CellProfile
from bms_runtime.storage import decode, read_bytes

SHIPPED = Path(__file__).parent / "bundles"
SHIPPED_EOD, SHIPPED_LIFE = SHIPPED / "eod", SHIPPED / "life"  # These serve any cell.
UNFITTED = SHIPPED / "unfitted"  # The SoC network for a cell that is known only by its chemistry.
# The networks that a bundle may hold, each with a test of whether its inputs can be made.
NETWORKS = soc.NETWORKS | eod.NETWORKS | life.NETWORKS
_FIX = "Copy the whole bundle folder again, or make it again with bms-export."


@dataclass(frozen=True)
class Bundle:
    profile: CellProfile | None
    networks: dict[str, OnnxNetwork]


def load_bundle(folder: Path) -> Bundle:
    path = folder / MANIFEST_FILE
    manifest = decode(read_bytes(path, _FIX), Manifest, BUNDLE_VERSION, path, _FIX)

    # File names are fixed and not taken from the manifest, so a bundle cannot point outside itself.
    def verified(name: str) -> bytes:
        data = read_bytes(folder / name, _FIX)
        if hashlib.sha256(data).hexdigest() != manifest.sha256.get(name):
            raise InputError(f"{folder / name} is damaged: its hash is not the one in {MANIFEST_FILE}. {_FIX}")
        return data

    networks = {}
    for quantity, entry in manifest.models.items():
        if quantity not in NETWORKS:
            raise InputError(f"{path} lists a network '{quantity}' that is none of {', '.join(NETWORKS)}. {_FIX}")
        graph = verified(model_file(quantity))
        try:
            networks[quantity] = OnnxNetwork(graph, entry.card)
        except Exception as error:  # onnxruntime's errors have no other base in common.
            raise InputError(f"Cannot run {folder / model_file(quantity)}: {error}. {_FIX}") from error
        if not NETWORKS[quantity](networks[quantity].input_shapes):
            raise InputError(f"Cannot run {folder / model_file(quantity)}: it takes other inputs. {_FIX}")
    profile = None
    if PROFILE_FILE in manifest.sha256:
        profile = decode(verified(PROFILE_FILE), CellProfile, PROFILE_VERSION, folder / PROFILE_FILE, _FIX)
    return Bundle(profile, networks)


def general_networks() -> dict[str, OnnxNetwork]:
    return load_bundle(SHIPPED_EOD).networks | load_bundle(SHIPPED_LIFE).networks
