"""Telling files apart by their content."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from bms_bridge.errors import InputError, library_errors, reading
from bms_bridge.limits import check_archive, check_unpacked
from bms_bridge.tables.binary import matlab_table, neware_table, parquet_table
from bms_bridge.tables.dataflash import DATAFLASH_START, BatteryLines
from bms_bridge.tables.delimited import Titles, text_table
from bms_bridge.tables.lines import Lines
from bms_bridge.tables.mdf import MDF_STARTS, mdf_table
from bms_bridge.tables.numbers import Numbers
from bms_bridge.tables.table import Score, Table
from bms_bridge.tables.ulog import ULOG_START, ulog_table
from bms_bridge.tables.workbook import check_extent, workbook_table

_NEEDS_EXPORT = {
    b"BIO-LOGIC MODULAR FILE": "a BioLogic .mpr file. In EC-Lab or BT-Lab, choose Experiment > Export as Text, with "
    "time/s, Ewe/V or Ecell/V, and I/mA or <I>/mA, and give the .mpt or .txt file",
    b"\0\1\0\0Standard Jet DB": "an Arbin .res database. Export it from MITS Pro as a workbook or as CSV",
    b"MATLAB 7.3": "a MATLAB 7.3 file. Save it again with the -v7 option",
    b"MDF     2": "an MDF 2 file. Convert it to MDF 4",
    b"MDF     3": "an MDF 3 file. Convert it to MDF 4",
    b"\xa3\x95\x80": "an ArduPilot .bin log. Convert it to .log in Mission Planner, or with "
    "`mavlogdump.py --types BAT --format csv`",
    b"SQLite format 3\0": "an SQLite database. Export the log as CSV; in Home Assistant, use History > Download data",
}


@contextmanager
def open_file(path: Path) -> Iterator[BinaryIO]:
    with reading(path):
        if path.exists() and not path.is_file() and not path.is_dir():
            raise InputError(f"{path} is a device or a pipe. Give a file; for a port, use `bms inspect --source`.")
        with path.open("rb") as file:
            yield file


def read_table(path: Path, file: BinaryIO, score: Score, decimal_mark: str = "", titles: Titles | None = None) -> Table:
    start, numbers = file.read(32), Numbers(path, decimal_mark)
    file.seek(0)
    for magic, advice in _NEEDS_EXPORT.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {advice}.")
    if start.startswith(b"PAR1"):
        return parquet_table(path, file, numbers)
    if start.startswith(b"MATLAB 5.0 MAT"):
        return matlab_table(path, file, score, numbers)
    if start.startswith(b"NEWARE") and b"\0" in start:
        return neware_table(path, ".nda", numbers)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        check_unpacked(path, path.stat().st_size)
        return workbook_table(path, score, numbers)
    if start.startswith(b"PK\x03\x04"):
        return _archive_table(path, file, score, numbers)
    if start.startswith(ULOG_START):
        return ulog_table(path, file, numbers)
    if start.startswith(MDF_STARTS):
        return mdf_table(path, file)
    lines = (BatteryLines if DATAFLASH_START.match(start) else Lines)(path, file)
    return text_table(path, lines, score, numbers, titles=titles)


def _archive_table(path: Path, file: BinaryIO, score: Score, numbers: Numbers) -> Table:
    with library_errors(path, "workbook or archive"), zipfile.ZipFile(file) as archive:
        check_archive(path, archive)
        check_extent(path, archive)
        names = archive.namelist()
    if any(name.endswith(".ndc") for name in names):
        return neware_table(path, ".ndax", numbers)
    if "[Content_Types].xml" in names or "content.xml" in names:
        return workbook_table(path, score, numbers)
    raise InputError(f"{path} is a zip archive. Unpack it, and give the log inside.")


def check_has_rows(table: Table) -> None:
    if not table.head:
        raise InputError(f"{table.path} has a header but no data rows. Export it again.")


def show_header(table: Table) -> str:
    legible = ("".join(one if one.isprintable() else "?" for one in name[:60]) for name in table.header if name)
    names = [repr(name) for name in legible]
    return ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
