"""Choosing the cell and the networks that an estimator works with."""

import logging
import math
import os
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from bms_bridge import InputError
from bms_runtime.cell.cell import Cell
from bms_runtime.cell.chemistry import CHEMISTRIES
from bms_runtime.cell.generic import generic_profile, with_full, with_slow_discharge
from bms_runtime.cell.profile import PROFILE_VERSION, CellProfile
from bms_runtime.eod import dynaformer_inputs
from bms_runtime.eod import inputs as eod_inputs
from bms_runtime.inference.backends import Backend
from bms_runtime.inference.bundle import FIX, SHIPPED, read_manifest, read_network, read_verified
from bms_runtime.inference.manifest import PROFILE_FILE, Manifest
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.life import inputs as life_inputs
from bms_runtime.signals.plausibility import LOWEST_V
from bms_runtime.soc import inputs as soc_inputs
from bms_runtime.util.storage import decode

# These two serve any cell.
SHIPPED_EOD = SHIPPED / "eod"
SHIPPED_LIFE = SHIPPED / "life"
UNFITTED = SHIPPED / "unfitted"  # The SoC network for a cell that is known only by its chemistry.
# The networks that a bundle may hold, each with a test of whether its inputs can be made.
NETWORKS: dict[str, Callable[..., bool]] = {
    **soc_inputs.NETWORKS,
    **eod_inputs.NETWORKS,
    **dynaformer_inputs.NETWORKS,
    **life_inputs.NETWORKS,
}
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Bundle:
    profile: CellProfile | None
    networks: dict[str, OnnxNetwork]


def load_profile(folder: Path) -> CellProfile | None:
    return _profile(folder, read_manifest(folder))


def _profile(folder: Path, manifest: Manifest) -> CellProfile | None:
    if PROFILE_FILE not in manifest.sha256:
        return None
    data = read_verified(folder, manifest, PROFILE_FILE)
    return decode(data, CellProfile, PROFILE_VERSION, folder / PROFILE_FILE, FIX)


def load_bundle(folder: Path, without: Container[str] = ()) -> Bundle:
    """Its networks are on the CPU, and have given their reference outputs there."""
    manifest = read_manifest(folder)
    profile = _profile(folder, manifest)
    names = [name for name in manifest.models if name not in without]
    return Bundle(profile, {name: read_network(folder, manifest, name, NETWORKS[name]) for name in names})


def general_networks(without: Container[str] = ()) -> dict[str, OnnxNetwork]:
    return load_bundle(SHIPPED_EOD, without).networks | load_bundle(SHIPPED_LIFE, without).networks


def built_in_names() -> list[str]:
    return sorted(path.parent.name for path in SHIPPED.glob(f"*/{PROFILE_FILE}"))


def check_ratings(chemistry: str, capacity_ah: float | None) -> tuple[str, float]:
    known = chemistry.lower()
    if known not in CHEMISTRIES:
        raise InputError(f"Unknown chemistry '{chemistry}'. Choose from: {', '.join(CHEMISTRIES)}.")
    if capacity_ah is None or not 0 < capacity_ah < math.inf:
        raise InputError("A chemistry needs a capacity: one cell's nominal Ah, as a positive number.")
    return known, capacity_ah


def check_counts(series: int, parallel: int) -> None:
    if min(series, parallel) < 1 or series % 1 or parallel % 1:
        raise InputError(f"Series and parallel counts are whole numbers from 1, not {series} and {parallel}.")


def load_cell(
    name: str | None = None,
    *,
    bundle: str | os.PathLike[str] | None = None,
    chemistry: str | None = None,
    capacity_ah: float | None = None,
    ocv_log: str | os.PathLike[str] | None = None,
    series: int = 1,
    parallel: int = 1,
    cutoff_v: float | None = None,
    full_v: float | None = None,
    reserve_soc: float | None = None,
    backend: str = "cpu",
    backend_fallback: bool = False,
) -> Cell:
    """Describe a pack by its cell: a built-in one, a bundle's, or a chemistry with a capacity.

    Args:
        name: A built-in cell, such as "lg-hg2".
        bundle: A folder from `bms-export` or `bms replay --save-cell`. Networks that it lacks come from the shipped
            ones. If it has no cell profile, it goes with `name` or `chemistry`.
        chemistry: "nmc", "nca", "lco", "lmo", "lfp", "lead-acid", or "other" with `ocv_log`. The pack then learns
            its own circuit as it is used.
        capacity_ah: One cell's nominal capacity. It goes with `chemistry`.
        ocv_log: A log of one cell's full discharge at C/5 or less, for its OCV curve. It goes with `chemistry`.
        series: The number of cells, or groups of cells, in series.
        parallel: The number of cells in each group.
        cutoff_v: One cell's voltage at the end of discharge, in place of the profile's.
        full_v: The voltage per cell at which this pack counts as full. By default it is the profile's, or with
            `chemistry` it is learned from where the charges end.
        reserve_soc: The SoC that is to be kept, from 0 to under 1. EoD and the usable charge then end there, unless
            the cut-off comes first.
        backend: What runs the networks: "cpu", "onnxruntime-cuda", "onnxruntime-tensorrt" or "tensorrt".
        backend_fallback: Whether a network that `backend` cannot run goes to the CPU, with a logged warning.

    Returns:
        A cell that any number of estimators may share.

    Raises:
        InputError: The cell is not chosen in exactly one way, a value is out of range, a file is damaged or from a
            later release, or the back end cannot run a network.
    """
    wanted = Backend(backend, backend_fallback)
    own = Bundle(None, {}) if bundle is None else load_bundle(Path(bundle))
    if sum(choice is not None for choice in (name, own.profile, chemistry)) != 1:
        raise InputError(
            f"Choose the cell in exactly one way: a built-in cell ({', '.join(built_in_names())}), "
            "a bundle with a cell profile, or a chemistry with a capacity."
        )
    if chemistry is None and (capacity_ah is not None or ocv_log is not None):
        raise InputError("A capacity or an OCV log goes with a chemistry. For a pack, give series and parallel.")
    check_counts(series, parallel)
    if reserve_soc is not None and not 0 <= reserve_soc < 1:
        raise InputError(f"The reserve is a SoC from 0 to under 1, such as 0.2, not {reserve_soc:g}.")
    chosen = own
    if name is not None:
        chosen = _built_in(name)
    elif chemistry is not None:
        known, capacity_ah = check_ratings(chemistry, capacity_ah)
        if ocv_log is None and not CHEMISTRIES[known].curves:
            raise InputError(
                f"Chemistry '{known}' has no curve to start from. Give a log of one cell's slow discharge "
                "(--ocv, or ocv_log), or make a bundle with bms-train fit."
            )
        chosen = unfitted(known, capacity_ah, ocv_log, CHEMISTRIES[known].donors)
    elif own.profile and not own.profile.fitted and "soc" not in own.networks:
        chosen = Bundle(own.profile, _any_cell_networks(own.profile))
    assert chosen.profile is not None
    profile = chosen.profile if cutoff_v is None else with_cutoff(chosen.profile, cutoff_v)
    networks = general_networks(own.networks) | chosen.networks | own.networks
    if full_v is not None:
        uncut = profile
        profile = with_full(profile, full_v)
        if profile.circuit is not uncut.circuit:  # A SoC network answers on the scale that it was trained on.
            networks.pop("soc", None)
    placed = {name: network.on(wanted) for name, network in networks.items()}
    cell = Cell(profile, placed, series, parallel, full_given=full_v is not None, reserve_soc=reserve_soc or 0.0)
    for warning in cell.warnings:
        _log.warning("%s", warning)
    return cell


def _built_in(name: str) -> Bundle:
    if name not in built_in_names():
        raise InputError(
            f"Unknown cell '{name}'. Choose from {', '.join(built_in_names())}, or give a chemistry and capacity."
        )
    return load_bundle(SHIPPED / name)


def unfitted(
    chemistry: str, capacity_ah: float, ocv_log: str | os.PathLike[str] | None, donors: Iterable[str]
) -> Bundle:
    """With the SoC network for any cell, as a donor's own would be confidently wrong."""
    profiles = [profile for name in donors if (profile := load_profile(SHIPPED / name))]
    profile = generic_profile(chemistry, profiles, capacity_ah)
    profile = profile if ocv_log is None else with_slow_discharge(profile, Path(ocv_log))
    return Bundle(profile, _any_cell_networks(profile))


def _any_cell_networks(profile: CellProfile) -> dict[str, OnnxNetwork]:
    return load_bundle(UNFITTED).networks if profile.traits.network_class else {}


def with_cutoff(profile: CellProfile, cutoff_v: float) -> CellProfile:
    if not LOWEST_V < cutoff_v < profile.full_v - 0.3:
        raise InputError(
            f"A cut-off of {cutoff_v:g} V does not fit a cell that is full at {profile.full_v:g} V. "
            f"Give it per cell, between {LOWEST_V:g} and {profile.full_v - 0.3:.1f} V."
        )
    return replace(profile, cutoff_v=cutoff_v)
