"""The capacity of stored cells at the end of their test, forecast from its first third."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bms_runtime.util.arrays import Array
from bms_runtime.util.storage import encode
from bms_training.data.corpus import AgeingCell
from bms_training.data.splits import Role
from bms_training.data.storage import stored_cells
from bms_training.priors.ageing import ageing_priors
from life_command import BAND_HEADER, band_scores, forecast

STORAGE_HEADER = [
    *("Stored cells", "Series", "Error / points", *BAND_HEADER),
    *("Set left out / points", *BAND_HEADER),
    *("Square root / points", "Last capacity / points"),
]


def _ends(cell: AgeingCell, priors: Path) -> Array:
    """The truth, the band by the shipped priors and by the others, and the two rivals."""
    record = cell.history
    end = record.days[-1]
    history = record.take(record.days <= end / 3)
    bands = []
    for flags in ((), ("--priors", priors)):
        ahead = forecast(history, cell.kind, *flags)["trajectory"]
        lists = (ahead[f"capacity{edge}_ah"] for edge in ("_lo", "", "_hi"))
        bands += [np.interp(end, ahead["days"], values) / cell.kind.nominal_capacity_ah for values in lists]
    root = np.polyval(np.polyfit(np.sqrt(history.days), history.soh, 1), np.sqrt(end))
    return np.array([record.soh[-1], *bands, root, history.soh[-1]])


def _row(name: str, table: Array) -> list[object]:
    truth, low, told, high, unseen_low, unseen, unseen_high, root, last = table.T

    def points(guess: Array) -> str:
        return f"{100 * np.mean(np.abs(guess - truth)):.2f}"

    return [
        *(name, len(truth), points(told), *band_scores(truth, low, high)),
        *(points(unseen), *band_scores(truth, unseen_low, unseen_high)),
        *(points(root), points(last)),
    ]


def storage_rows(data: Path, role: Role) -> Iterator[list[object]]:
    cells = stored_cells(data, "test" if role == "test" else "train")
    tables = []
    with tempfile.TemporaryDirectory() as folder:
        priors = Path(folder) / "priors.json"
        for name in sorted({cell.dataset for cell in cells}):
            priors.write_bytes(encode(ageing_priors(data, name)))
            tables.append(np.array([_ends(cell, priors) for cell in cells if cell.dataset == name]))
            yield _row(name, tables[-1])
    yield _row("All", np.vstack(tables))
