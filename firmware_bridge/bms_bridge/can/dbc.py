"""Loading DBC files as they are found in the wild."""

import logging
import re
from pathlib import Path
from typing import Any

import cantools

from bms_bridge.errors import InputError, library_errors, reading

_MAX_BYTES = 32 << 20
# Vector's editor keeps unassigned signals in a message of this number, and cantools refuses their value tables.
_ORPHAN_VALUES = re.compile(r"^[ \t]*VAL_ 3221225472 [^;]*;", re.M)


def load_dbc(path: Path) -> Any:
    with reading(path), path.open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise InputError(f"{path} is over {_MAX_BYTES >> 20} MiB, so is no DBC. Check the path.")
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    logging.getLogger("cantools").setLevel(logging.ERROR)  # It warns of clashes among messages that we never use.
    with library_errors(path, "DBC file"):
        # Not strict, as signals that overlap are common and each is decoded alone.
        return cantools.database.load_string(_ORPHAN_VALUES.sub("", text), "dbc", strict=False)
