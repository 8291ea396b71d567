"""The flags that choose the cell and the pack."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from bms_runtime.cell.cell import Cell
from bms_runtime.commands.flag_groups import flag_group
from bms_runtime.loading import load_cell


def _flag(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="The cell: one of --cell, --bundle and --chemistry")


@dataclass(frozen=True)
class CellFlags:
    cell: Annotated[str | None, _flag("A built-in cell, such as lg-hg2.")] = None
    bundle: Annotated[Path | None, _flag("A folder from bms-export or --save-cell.")] = None
    chemistry: Annotated[str | None, _flag("nmc, nca, lco, lmo, lfp, lead-acid, or other with --ocv.")] = None
    capacity: Annotated[float | None, _flag("One cell's nominal Ah.")] = None
    ocv: Annotated[Path | None, _flag("A log of one cell's slow discharge.")] = None
    series: Annotated[int, _flag("Cells in series.")] = 1
    parallel: Annotated[int, _flag("Cells in parallel.")] = 1
    cutoff: Annotated[float | None, _flag("Cut-off in volts per cell.")] = None
    full: Annotated[float | None, _flag("Volts per cell that count as full. Default: learned.")] = None
    reserve_soc: Annotated[float | None, _flag("End EoD at this SoC, such as 0.2.")] = None

    @property
    def given(self) -> bool:
        return any(one is not None for one in (self.cell, self.bundle, self.chemistry))

    def load(self, backend: str = "cpu", backend_fallback: bool = False) -> Cell:
        return load_cell(
            self.cell,
            bundle=self.bundle,
            chemistry=self.chemistry,
            capacity_ah=self.capacity,
            ocv_log=self.ocv,
            series=self.series,
            parallel=self.parallel,
            cutoff_v=self.cutoff,
            full_v=self.full,
            reserve_soc=self.reserve_soc,
            backend=backend,
            backend_fallback=backend_fallback,
        )


with_cell_flags = flag_group("cell", CellFlags)
