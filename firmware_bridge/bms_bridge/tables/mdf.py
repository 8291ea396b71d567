"""ASAM MDF 4: measured signals, or raw CAN frames."""

import io
import logging
import re
import struct
import traceback
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bms_bridge.errors import InputError, library_errors, needs_extra
from bms_bridge.limits import check_unpacked, inflated_bytes
from bms_bridge.tables.series import series_table
from bms_bridge.tables.table import Table

MDF_STARTS = (b"MDF     4", b"UnFinMF 4")
FRAMES_CHANNEL = "CAN_DataFrame"
_CHAINED = (b"DG", b"CG", b"CN", b"DL", b"LD", b"FH", b"AT", b"EV", b"SR")  # Their first link is to the next.
_BLOCK = re.compile(b"##(" + b"|".join((*_CHAINED, b"DZ")) + rb")\0{4}")
_HEAD_BYTES = 24
_DEFLATED = (0, 1)
_VARYING_LENGTH = 1


def mdf_table(path: Path, file: BinaryIO) -> Table:
    """Channels of one name are told apart by their groups."""
    with _opened(path, file) as data:
        from asammdf import MDF

        mdf = MDF(data, process_bus_logging=False)
        places = [
            (number, index, channel)
            for number, group in enumerate(mdf.groups)
            for index, channel in enumerate(group.channels)
            if group.channel_group.cycles_nr and index != mdf.masters_db.get(number)
        ]
        counts = Counter(channel.name for _, _, channel in places)
        owners = [group.channel_group.acq_name or f"Group {number + 1}" for number, group in enumerate(mdf.groups)]
        names = [one.name if counts[one.name] == 1 else f"{owners[number]}.{one.name}" for number, _, one in places]
        units = [one.unit or (one.conversion and one.conversion.unit) or "" for _, _, one in places]

    def load(at: int) -> tuple[np.ndarray, np.ndarray]:
        with _quietly(path):
            signal = mdf.get(group=places[at][0], index=places[at][1], ignore_invalidation_bits=True)
            values = _floats(signal.samples)
            if signal.invalidation_bits is not None:
                values[np.asarray(signal.invalidation_bits, bool)] = np.nan
            return signal.timestamps.astype(float), values

    if not names:
        raise InputError(f"{path} has no channel with values. Record or export it again.")
    return series_table(path, "mdf", ["time", *names], units, load)


def write_frames(path: Path, file: BinaryIO, out: BinaryIO) -> None:
    """Its CAN frames, as the lines that `candump -L` writes."""
    with _opened(path, file) as data:
        from can import MF4Reader

        with MF4Reader(data) as reader:
            for one in reader:
                if not (one.is_error_frame or one.is_remote_frame):
                    identifier = f"{one.arbitration_id:0{8 if one.is_extended_id else 3}X}"
                    out.write(f"({one.timestamp:.6f}) can{one.channel or 0} {identifier}#{one.data.hex()}\n".encode())
    if not out.tell():
        raise InputError(f"{path} holds no raw CAN frames. Leave out --can to read its signals.")
    out.seek(0)


@contextmanager
def _opened(path: Path, file: BinaryIO) -> Iterator[io.BytesIO]:
    """A copy, as the library mends in place a file that a logger did not finish."""
    with needs_extra("mdf", "Reading an MDF file"):
        from asammdf.blocks.mdf_v4 import MDF4

    logging.getLogger("asammdf").disabled = True  # It logs the errors that it raises, with raw bytes.
    check_unpacked(path, path.stat().st_size)
    file.seek(0)
    data = file.read()
    with _quietly(path):
        _check_blocks(path, data)
        try:
            yield io.BytesIO(data)
        except Exception as error:
            # A reader that is left half built would print a traceback when it is collected.
            for frame, _ in traceback.walk_tb(error.__traceback__):
                if isinstance(reader := frame.f_locals.get("self"), MDF4):
                    with suppress(AttributeError):
                        reader.close()
            raise


@contextmanager
def _quietly(path: Path) -> Iterator[None]:
    """The library would print among our data."""
    with library_errors(path, "MDF file"), redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
        yield


def _check_blocks(path: Path, data: bytes) -> None:
    """The library unpacks without limit, believes any count of records, and follows a loop of links for ever."""
    following: dict[int, int] = {}
    unpacked_bytes = len(data)
    for block in _BLOCK.finditer(data):
        start = block.start() + _HEAD_BYTES
        if block[1] == b"DZ":
            packing, stated_bytes, packed_bytes = struct.unpack_from("<2xB5xQQ", data, start)
            check_unpacked(path, unpacked_bytes + stated_bytes)
            packed = data[start + 24 : start + 24 + packed_bytes]
            unpacked_bytes += inflated_bytes(path, packed) if packing in _DEFLATED else stated_bytes
            continue
        links, following[block.start()] = struct.unpack_from("<QQ", data, start - 8)
        if block[1] == b"CG":
            records, flags, record_bytes = struct.unpack_from("<8xQH6xI", data, start + 8 * links)
            check_unpacked(path, 0 if flags & _VARYING_LENGTH else records * max(record_bytes, 1))
    check_unpacked(path, unpacked_bytes)
    while following:
        at = next(iter(following))
        chain = set()
        while at in following:
            chain.add(at)
            at = following.pop(at)
        if at in chain:
            raise ValueError("its blocks are linked in a loop")


def _floats(samples: Any) -> np.ndarray:
    """A channel may give words, such as "not available", for some of its values."""
    if samples.ndim == 1 and samples.dtype.kind in "iufb":
        return samples.astype(float)
    values = np.full(len(samples), np.nan)
    for at, sample in enumerate(samples.tolist()):
        with suppress(TypeError, ValueError):
            values[at] = float(sample)
    return values
