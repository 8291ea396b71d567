"""`bms replay --save-cell`."""

from collections.abc import Sequence
from pathlib import Path

from bms_bridge import InputError
from bms_runtime.bundle_writer import check_replaceable, write_bundle
from bms_runtime.cell.profile import CellProfile
from bms_runtime.commands.files import STDOUT
from bms_runtime.estimator import Estimator
from bms_runtime.inference.bundle import read_manifest
from bms_runtime.inference.manifest import PROFILE_FILE
from bms_runtime.learned_profile import check_learns, learned_profile
from bms_runtime.util.storage import encode

_FLAG = "--save-cell"


def check_saving(folder: Path, profile: CellProfile, bundle: Path | None, outputs: Sequence[Path | None]) -> None:
    """Before the replay, refuse all that does not depend on what it learns."""
    check_learns(profile)
    check_replaceable(folder, _FLAG)
    # The folder is swapped for a new one, which would leave a shell in a deleted folder.
    if folder.resolve() == Path.cwd():
        raise InputError(f"{_FLAG} replaces its folder, so it cannot be the current one. Name a new folder.")
    for path in filter(None, outputs):
        if path != STDOUT and path.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"{path} would be lost when {_FLAG} replaces {folder}. Write it elsewhere.")
    if bundle and bundle.resolve() == folder.resolve() and read_manifest(bundle).models:
        raise InputError(f"{_FLAG} writes no networks, so those of {bundle} would be lost. Choose another folder.")


def save_learned(estimator: Estimator, folder: Path) -> str:
    """Write the learned profile as a bundle, and return a line that says so."""
    try:
        profile = learned_profile(estimator)
    except InputError as error:
        raise InputError(f"{error} {folder} was not written, but all other outputs were.") from error
    check_replaceable(folder, _FLAG)  # A long replay leaves time to put files there.
    write_bundle(folder, {PROFILE_FILE: encode(profile)}, {})
    return f"Wrote {folder}: a cell of {profile.slow_capacity_ah:.4g} Ah, full at {profile.full_v:.2f} V"
