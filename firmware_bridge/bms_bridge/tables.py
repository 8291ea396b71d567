"""Rows of chosen columns from CSV or Parquet, told apart by content and read in constant memory."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bms_bridge.columns import Column, locate
from bms_bridge.errors import InputError, needs_extra
from bms_bridge.text import text_rows

_BATCH_ROWS = 8192


def read_rows(path: Path, columns: Sequence[Column]) -> Iterator[Sequence[Any]]:
    """Yield one value per column. A number that is absent or unreadable is NaN; absent text is ""."""
    try:
        with path.open("rb") as file:
            magic = file.read(4)
        if not magic:
            raise InputError(f"{path} is empty. Export it again, with a header row and data.")
        if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path} is a workbook or an archive. Save it as CSV.")
        rows = _parquet_rows(path, columns) if magic == b"PAR1" else text_rows(path, columns)
        first = next(rows, None)
        if first is None:
            raise InputError(f"{path} has a header but no data rows. Export it again.")
        yield first
        yield from rows
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path and file.") from error


def _parquet_rows(path: Path, columns: Sequence[Column]) -> Iterator[Sequence[Any]]:
    with needs_extra("parquet", "Reading Parquet"):
        import pyarrow as pa
        import pyarrow.parquet as pq

    def values(batch: Any, name: str | None, column: Column) -> list[Any]:
        kind, absent = (pa.string(), "") if column.text else (pa.float64(), math.nan)
        if name is None:
            return [absent] * batch.num_rows
        try:
            return batch.column(name).cast(kind, safe=False).fill_null(absent).to_pylist()
        except pa.ArrowException as error:
            raise InputError(f"{path}: column '{name}' does not hold plain numbers. Convert it.") from error

    try:
        with pq.ParquetFile(path) as file:
            header = file.schema_arrow.names
            names = [None if at is None else header[at] for at in locate(path, header, columns)]
            for batch in file.iter_batches(_BATCH_ROWS, columns=[name for name in names if name]):
                yield from zip(*(values(batch, *pair) for pair in zip(names, columns, strict=True)), strict=True)
    except (pa.ArrowException, UnicodeDecodeError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Copy or export it again.") from error
