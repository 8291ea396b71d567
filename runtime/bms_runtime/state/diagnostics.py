"""From the cell diagnostics to their stored state, and back."""

import numpy as np

from bms_runtime.diagnostics.blocks import Block
from bms_runtime.diagnostics.cell_filter import STATE_NAMES, CellFilter
from bms_runtime.diagnostics.findings import Finding
from bms_runtime.diagnostics.live import LiveDiagnostics
from bms_runtime.state import schema
from bms_runtime.state.copying import check_names, stored, working

_ROWS, _COLUMNS = np.triu_indices(len(STATE_NAMES))


def learned_cells(diagnostics: LiveDiagnostics) -> schema.Cells | None:
    if (cells := diagnostics.cells) is None:
        return None
    return schema.Cells(
        names=list(STATE_NAMES),
        mean=cells.mean,
        covariance=cells.covariance[:, _ROWS, _COLUMNS],
        soc=cells.soc,
        numbered=diagnostics.numbered,
        since_s=diagnostics.since_s,
        finding=stored(schema.Finding, diagnostics.finding),
    )


def diagnostics_of(cells: schema.Cells | None, block: schema.Block | None) -> LiveDiagnostics:
    """It raises ValueError for parts that do not fit together."""
    if cells is None:
        return LiveDiagnostics()
    check_names(cells.names, STATE_NAMES)
    count = len(cells.mean)
    fits = cells.mean.shape == (count, len(STATE_NAMES)) and cells.covariance.shape == (count, len(_ROWS))
    if block:
        fits &= block.apart_v.shape == block.squares_v2.shape == block.lacking.shape == (count,)
    if not fits:
        raise ValueError("the cells' tables differ in size")
    covariance = np.empty((count, len(STATE_NAMES), len(STATE_NAMES)))
    covariance[:, _ROWS, _COLUMNS] = cells.covariance
    covariance[:, _COLUMNS, _ROWS] = cells.covariance
    places = [cells.names.index(name) for name in STATE_NAMES]
    in_order = CellFilter(cells.mean[:, places].copy(), covariance[:, places][:, :, places].copy(), cells.soc)
    return LiveDiagnostics(
        cells=in_order,
        numbered=cells.numbered,
        block=working(Block, block) if block else None,
        since_s=cells.since_s,
        finding=working(Finding, cells.finding),
    )
