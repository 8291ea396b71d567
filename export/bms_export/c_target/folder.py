"""Writing the folder of C: the estimator's sources, the cell's values, the network, and programs to try them with."""

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

from bms_bridge import InputError
from bms_export.c_target import constants, program
from bms_export.c_target.gate import Difference, difference, trial_log, without_learner
from bms_export.c_target.network import network_sources
from bms_export.options import ExportCheckError
from bms_runtime import Cell
from bms_runtime.bundle_writer import write_bundle
from bms_runtime.inference.manifest import PROFILE_FILE
from bms_runtime.util.storage import encode

SOURCES = Path(__file__).with_name("sources")
_LISTING = "exported.txt"  # What an export wrote, so that the next one replaces nothing else.
_BUILT = ("build", "replay", "example")
_WORST_SHARE = 3.0  # Of the limit on the mean.


def sources_of(cell: Cell) -> dict[str, str]:
    files = {path.name: path.read_text("utf-8") for path in sorted(SOURCES.iterdir()) if path.is_file()}
    network = network_sources(soc.graph) if (soc := cell.networks.get("soc")) else None
    generated = {
        "bms_constants.h": constants.constants_header(cell, files.values()),
        "bms_cell.h": constants.cell_header(cell, network.window if network else None),
        "bms_cell.c": constants.cell_tables(cell.profile),
        "bms_status.h": constants.status_header(),
    }
    return files | generated | (network.files if network else {})


def without_network(cell: Cell) -> Cell:
    return replace(cell, networks={name: one for name, one in cell.networks.items() if name != "soc"})


def check_replaceable(out: Path) -> None:
    if not next(path for path in (out, *out.resolve().parents) if path.exists()).is_dir():
        raise InputError(f"{out} is a file, or lies under one. Choose a new or empty folder for --out.")
    held = {path.name for path in out.iterdir()} if out.exists() else set()
    if held and _LISTING not in held:
        raise InputError(f"{out} holds files that are not an export's. Choose a new or empty folder for --out.")


def export_c(cell: Cell, out: Path, limit_points: float) -> Difference:
    """Write the folder if it passes the gate. An earlier export's files are replaced, and any others are kept."""
    check_replaceable(out)
    program.check_tools()
    files = sources_of(cell)
    with tempfile.TemporaryDirectory() as scratch:
        _write(Path(scratch), files)
        try:
            program.make(Path(scratch), "replay")
            found = difference(Path(scratch), without_learner(cell), trial_log(cell))
        except RuntimeError as error:
            raise ExportCheckError(f"The C does not build or run here: {error}\nNothing was written.") from error
    if found.mean_points > limit_points or found.worst_points > _WORST_SHARE * limit_points or found.flagged_otherwise:
        raise ExportCheckError(
            f"The C differs from Python by {found.mean_points:.3g} SoC points on average and {found.worst_points:.3g} "
            f"at worst, where {limit_points:g} and {_WORST_SHARE * limit_points:g} are allowed, and flags "
            f"{found.flagged_otherwise} samples otherwise. Check CC and CFLAGS. Nothing was written."
        )
    out.mkdir(parents=True, exist_ok=True)
    _clear(out)
    (out / _LISTING).write_text("".join(f"{name}\n" for name in files), "utf-8")
    _write(out, files)
    write_bundle(out / "bundle", {PROFILE_FILE: encode(cell.profile)}, {})  # For the bench to simulate this cell.
    return found


def _write(folder: Path, files: dict[str, str]) -> None:
    for name, text in files.items():
        (folder / name).write_text(text, "utf-8")


def _clear(out: Path) -> None:
    if not (out / _LISTING).exists():
        return
    written = {*(out / _LISTING).read_text("utf-8").splitlines(), *_BUILT}
    for path in [path for path in out.iterdir() if path.name in written]:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
