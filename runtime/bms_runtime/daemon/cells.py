"""Loading a pack's cell, and keeping a copy of the last bundle that worked."""

import math
import shutil
from dataclasses import replace
from pathlib import Path

from bms_bridge import InputError, Sample
from bms_runtime.cell.cell import Cell
from bms_runtime.daemon.config import PackConfig
from bms_runtime.estimator import Estimator
from bms_runtime.inference.bundle import FILES
from bms_runtime.inference.manifest import MANIFEST_FILE
from bms_runtime.loading import load_cell
from bms_runtime.util.storage import write_synced

_KEPT = "last-good-bundle"
_DESCRIPTION = (  # Every setting that `load_pack_cell` reads.
    *("cell", "bundle", "chemistry", "capacity_ah", "ocv_log", "series", "parallel"),
    *("cutoff_v", "full_v", "reserve_soc", "backend", "backend_fallback"),
)


def load_pack_cell(config: PackConfig, bundle: Path | None = None) -> Cell:
    cell = load_cell(
        config.cell,
        bundle=bundle or config.bundle,
        chemistry=config.chemistry,
        capacity_ah=config.capacity_ah,
        ocv_log=config.ocv_log,
        series=config.series,
        parallel=config.parallel,
        cutoff_v=config.cutoff_v,
        full_v=config.full_v,
        reserve_soc=config.reserve_soc,
        backend=config.backend,
        backend_fallback=config.backend_fallback,
    )
    if config.bundle:
        _try_out(cell)
    return cell


def _try_out(cell: Cell) -> None:
    """Hashes show that a bundle is as it was written, not that it gives numbers."""
    profile, estimator = cell.profile, Estimator(replace(cell, reserve_soc=0.0))
    voltage_v = cell.series * float(profile.circuit.ocv_v[len(profile.circuit.ocv_v) // 2] - 0.02)
    try:
        for second in range(0, 130, 5):
            estimate = estimator.step(Sample(second, voltage_v, -0.2 * profile.nominal_capacity_ah * cell.parallel, 25))
    except Exception as error:
        raise InputError(f"The bundle fails on a trial discharge ({error}). Export it again.") from error
    if not all(value is not None and math.isfinite(value) for value in (estimate.soc, estimate.eod_s)):
        raise InputError(f"The bundle gives no estimate on a trial discharge ({estimate.status}). Export it again.")


class Cells:
    """Packs that are described alike share one cell, which is loaded once."""

    def __init__(self) -> None:
        self._loaded: dict[tuple[object, ...], Cell] = {}

    def of(self, config: PackConfig) -> Cell:
        key = tuple(getattr(config, name) for name in _DESCRIPTION)
        if (cell := self._loaded.get(key)) is None:
            cell = self._loaded[key] = load_pack_cell(config)
        return cell

    def or_copy(self, config: PackConfig, folder: Path) -> tuple[Cell, str | None]:
        """The pack's cell; or if its bundle is refused, that of the last good one, and the reason."""
        try:
            return self.of(config), None
        except InputError as error:
            if not (config.bundle and (folder / _KEPT / MANIFEST_FILE).is_file()):
                raise
            return load_pack_cell(config, folder / _KEPT), refusal(error)

    def forget(self) -> None:
        """Load each cell anew from now on, as its files may have changed."""
        self._loaded = {}


def refusal(error: Exception) -> str:
    return f"The new bundle or settings were refused, and the last good ones stay in use: {error}"


def keep_copy(bundle: Path | None, folder: Path) -> list[str]:
    """Copy a bundle that works into the pack's folder, for `Cells.or_copy`. Return a warning if that fails."""
    kept = folder / _KEPT
    partial = folder / f"{_KEPT}.partial"
    try:
        if bundle is None or bundle.resolve() == kept.resolve():
            return []
        if (kept / MANIFEST_FILE).is_file() and (kept / MANIFEST_FILE).read_bytes() == (
            bundle / MANIFEST_FILE
        ).read_bytes():
            return []
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        for path in bundle.iterdir():
            if path.name in FILES and path.resolve().is_relative_to(bundle.resolve()):
                write_synced(partial / path.name, path.read_bytes())
        shutil.rmtree(kept, ignore_errors=True)
        partial.rename(kept)
    except OSError as error:
        return [f"Cannot keep a copy of the bundle in {folder}: {error.strerror}. Check the disk, and reload."]
    return []
