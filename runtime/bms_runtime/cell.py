"""Choosing the cell and the networks that an estimator works with."""

import logging
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from bms_bridge import InputError
from bms_runtime.backends import Backend
from bms_runtime.bundle import SHIPPED, UNFITTED, Bundle, general_networks, load_bundle, load_profile
from bms_runtime.generic import DONORS, generic_profile, with_slow_discharge
from bms_runtime.manifest import PROFILE_FILE
from bms_runtime.networks import OnnxNetwork
from bms_runtime.profile import CHEMISTRIES, CellProfile, Chemistry
from bms_runtime.tracking.gate import LOWEST_V

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Cell:
    """What `load_cell` returns. Estimators may share one; its attributes are not public."""

    profile: CellProfile
    networks: dict[str, OnnxNetwork]
    series: int = 1
    parallel: int = 1

    @property
    def backend(self) -> str:
        """What really runs its networks."""
        return "+".join(sorted({network.backend for network in self.networks.values()}))

    @property
    def warnings(self) -> list[str]:
        return [network.warning for network in self.networks.values() if network.warning]


def built_in_names() -> list[str]:
    return sorted(path.parent.name for path in SHIPPED.glob(f"*/{PROFILE_FILE}"))


def check_ratings(chemistry: str, capacity_ah: float | None) -> tuple[Chemistry, float]:
    known = next((name for name in CHEMISTRIES if name == chemistry.lower()), None)
    if known is None:
        raise InputError(f"Unknown chemistry '{chemistry}'. Choose from: {', '.join(CHEMISTRIES)}.")
    if capacity_ah is None or not 0 < capacity_ah < math.inf:
        raise InputError("A chemistry needs a capacity: one cell's nominal Ah, as a positive number.")
    return known, capacity_ah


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
    backend: str = "cpu",
    backend_fallback: bool = False,
) -> Cell:
    """A built-in cell by `name`, a `bundle` folder, or a `chemistry` with `capacity_ah`.

    Capacity and cut-off are those of one cell. A bundle with no cell profile goes with either of the other
    two choices. Networks that a bundle lacks come from the shipped ones. A `backend` that cannot run a network
    is an error; with `backend_fallback` it is a logged warning, and the CPU runs that network.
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
    if min(series, parallel) < 1 or series % 1 or parallel % 1:
        raise InputError(f"Series and parallel counts are whole numbers from 1, not {series} and {parallel}.")
    chosen = own
    if name is not None:
        chosen = _built_in(name)
    elif chemistry is not None:
        known, capacity_ah = check_ratings(chemistry, capacity_ah)
        chosen = unfitted(known, capacity_ah, ocv_log, DONORS[known])
    assert chosen.profile is not None
    profile = chosen.profile if cutoff_v is None else with_cutoff(chosen.profile, cutoff_v)
    networks = general_networks(own.networks) | chosen.networks | own.networks
    cell = Cell(profile, {name: network.on(wanted) for name, network in networks.items()}, series, parallel)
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
    chemistry: Chemistry, capacity_ah: float, ocv_log: str | os.PathLike[str] | None, donors: Iterable[str]
) -> Bundle:
    """With the SoC network for any cell, as a donor's own would be confidently wrong."""
    profiles = [profile for name in donors if (profile := load_profile(SHIPPED / name))]
    profile = generic_profile(chemistry, profiles, capacity_ah)
    profile = profile if ocv_log is None else with_slow_discharge(profile, Path(ocv_log))
    return Bundle(profile, load_bundle(UNFITTED).networks)


def with_cutoff(profile: CellProfile, cutoff_v: float) -> CellProfile:
    if not LOWEST_V < cutoff_v < profile.full_v - 0.3:
        raise InputError(
            f"A cut-off of {cutoff_v:g} V does not fit a cell that is full at {profile.full_v:g} V. "
            f"Give it per cell, between {LOWEST_V:g} and {profile.full_v - 0.3:.1f} V."
        )
    return replace(profile, cutoff_v=cutoff_v)
