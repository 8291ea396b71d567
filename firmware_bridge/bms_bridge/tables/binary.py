"""Files that hold typed columns: Parquet, MATLAB and Neware's own."""

import struct
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bms_bridge.errors import InputError, library_errors, needs_extra
from bms_bridge.limits import MAX_UNPACKED_BYTES, check_unpacked, inflated_bytes
from bms_bridge.tables.numbers import Numbers
from bms_bridge.tables.table import BATCH_ROWS, HEAD_ROWS, Cells, Score, Table
from bms_bridge.tables.workbook import cell_text

_MATLAB_COMPRESSED = 15


def parquet_table(path: Path, source: BinaryIO, numbers: Numbers) -> Table:
    with needs_extra("parquet", "Reading Parquet"):
        import pyarrow as pa
        import pyarrow.parquet as pq

    def texts_of(column: Any) -> list[str]:
        if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
            column = column.cast(
                (pa.timestamp if pa.types.is_timestamp(column.type) else pa.duration)("us"), safe=False
            )
        return list(map(cell_text, column.to_pylist()))

    def numbers_of(column: Any, position: int) -> np.ndarray:
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            return _floats(column.cast(pa.float64(), safe=False))
        return numbers.column(texts_of(column), lambda _: "", position)

    def batches(wanted: Sequence[int], texts: Sequence[int]) -> Iterator[Cells]:
        with library_errors(path, "Parquet file"):
            for batch in file.iter_batches(BATCH_ROWS, columns=list({header[at] for at in (*wanted, *texts)})):
                read = {at: numbers_of(batch.column(header[at]), at) for at in wanted}
                yield Cells(read, {at: texts_of(batch.column(header[at])) for at in texts})

    with library_errors(path, "Parquet file"):
        file = pq.ParquetFile(source)
        for group in map(file.metadata.row_group, range(file.num_row_groups)):
            if any(group.column(at).total_uncompressed_size > MAX_UNPACKED_BYTES for at in range(group.num_columns)):
                check_unpacked(path, group.total_byte_size)
        header, first = file.schema_arrow.names, next(file.iter_batches(HEAD_ROWS), None)
        head = [list(row) for row in zip(*map(texts_of, first.columns), strict=True)] if first else []
    return Table(path, "parquet", header, head, batches, numbers)


def _floats(column: Any) -> np.ndarray:
    """Straight from the buffers, as Arrow's own conversions import pandas, which is slow."""
    validity, data = column.buffers()
    rows = slice(column.offset, column.offset + len(column))
    values = np.frombuffer(data, float, rows.stop)[rows].copy()
    if column.null_count:
        values[np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[rows] == 0] = np.nan
    return values


def matlab_table(path: Path, file: BinaryIO, score: Score, numbers: Numbers) -> Table:
    """Vectors of one length, as variables or as the fields of a structure."""
    with needs_extra("matlab", "Reading a MATLAB file"):
        from scipy.io import loadmat

    with library_errors(path, "MATLAB file"):
        order, total = "<" if file.read(128)[-2:] == b"IM" else ">", 0
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(order + "II", tag)
            check_unpacked(path, total + size)
            total += inflated_bytes(path, file.read(size)) if kind == _MATLAB_COMPRESSED else len(file.read(size))
        check_unpacked(path, total)
        variables = loadmat(path, appendmat=False, simplify_cells=True)
    candidates = []
    for group in (variables, *(value for value in variables.values() if isinstance(value, dict))):
        vectors = {name: value for name, value in group.items() if isinstance(value, np.ndarray) and value.ndim == 1}
        length = max(map(len, vectors.values()), default=0)
        candidates.append({name: value for name, value in vectors.items() if len(value) == length})
    columns = max(candidates, key=lambda columns: (score(list(columns)), len(columns)))
    if not columns:
        raise InputError(f"{path} holds no vectors. Save time, voltage and current as vectors of one length.")
    return array_table(path, "matlab", columns, numbers)


def neware_table(path: Path, suffix: str, numbers: Numbers) -> Table:
    with needs_extra("neware", "Reading Neware's binary files"):
        import fastnda

    check_unpacked(path, path.stat().st_size)
    with library_errors(path, "Neware file"), tempfile.TemporaryDirectory() as folder:
        link = Path(folder, "log" + suffix)  # The library goes by the name.
        link.symlink_to(path.resolve())
        ours = zlib.decompress, zlib.decompressobj
        try:
            frame = fastnda.read(link)
        finally:  # fastnda replaces these for the whole process, with functions that raise other errors.
            zlib.decompress, zlib.decompressobj = ours
        return array_table(path, suffix[1:], {name: frame[name].to_numpy() for name in frame.columns}, numbers)


def array_table(path: Path, container: str, columns: dict[str, np.ndarray], numbers: Numbers) -> Table:
    arrays = list(columns.values())

    def texts_of(array: np.ndarray) -> list[str]:
        return list(map(cell_text, array.tolist()))

    def numbers_of(array: np.ndarray, at: int) -> np.ndarray:
        return array.astype(float) if array.dtype.kind in "iuf" else numbers.column(texts_of(array), lambda _: "", at)

    def batches(wanted: Sequence[int], texts: Sequence[int]) -> Iterator[Cells]:
        for start in range(0, len(arrays[0]), BATCH_ROWS):
            part = [array[start : start + BATCH_ROWS] for array in arrays]
            yield Cells({at: numbers_of(part[at], at) for at in wanted}, {at: texts_of(part[at]) for at in texts})

    head = [list(row) for row in zip(*(texts_of(array[:HEAD_ROWS]) for array in arrays), strict=True)]
    return Table(path, container, list(columns), head, batches, numbers)
