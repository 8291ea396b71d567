"""What the C is made from: a run, a bundle or a built-in cell."""

import tempfile
from pathlib import Path

from bms_bridge import InputError
from bms_bridge.errors import needs_extra
from bms_export.options import Limits, Options
from bms_runtime import Cell, load_cell
from bms_runtime.inference.manifest import MANIFEST_FILE
from bms_runtime.loading import built_in_names, load_profile


def cell_of(given: list[Path], series: int, parallel: int, limits: Limits) -> Cell:
    """A run goes through a bundle's gate first."""
    first = given[0]
    if len(given) == 1 and not first.exists():
        if str(first) not in built_in_names():
            raise InputError(f"{first} is no run, bundle or built-in cell ({', '.join(built_in_names())}).")
        return load_cell(str(first), series=series, parallel=parallel)
    if len(given) == 1 and (first / MANIFEST_FILE).exists():
        return _from_bundle(first, first, series, parallel)
    with needs_extra("export", "Exporting a run"):
        import onnxscript  # noqa: F401  (torch would miss it only half-way through)

        from bms_export.writer import export_bundle
    with tempfile.TemporaryDirectory() as scratch:
        export_bundle(given, Path(scratch, "bundle"), Options("fp32", limits=limits))
        return _from_bundle(Path(scratch, "bundle"), first, series, parallel)


def _from_bundle(bundle: Path, named: Path, series: int, parallel: int) -> Cell:
    if load_profile(bundle) is None:
        raise InputError(
            f"{named} has no cell profile, and the C is for one cell. Give a run of bms-train fit, a bundle of "
            "bms replay --save-cell, or a built-in cell."
        )
    return load_cell(bundle=bundle, series=series, parallel=parallel)
