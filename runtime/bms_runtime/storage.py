"""Versioned JSON files, checked against their types on reading and replaced atomically on writing."""

import os
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from bms_bridge import InputError

T = TypeVar("T")


class NewerFormatError(InputError):
    """Not damage, so the file must be left as it is."""

    def __init__(self, source: object, found: int, known: int) -> None:
        super().__init__(
            f"{source} has format version {found}, and this bms-edge reads up to {known}. Upgrade bms-edge."
        )


class _Versioned(msgspec.Struct):
    format_version: int


def _to_array(kind: type, value: Any) -> np.ndarray:
    array = np.array(value, dtype=float)
    if not np.isfinite(array).all():
        raise ValueError("Expected finite numbers")
    return array


def encode(record: Any) -> bytes:
    compact = msgspec.json.encode(record, enc_hook=lambda value: value.tolist())
    return msgspec.json.format(compact, indent=1) + b"\n"


def decode(data: bytes, kind: type[T], version: int, source: object, fix: str) -> T:
    try:
        found = msgspec.json.decode(data, type=_Versioned).format_version
        if found <= version:
            return msgspec.json.decode(data, type=kind, dec_hook=_to_array)
    except (msgspec.MsgspecError, UnicodeDecodeError) as error:
        raise InputError(f"{source} is damaged ({error}). {fix}") from error
    raise NewerFormatError(source, found, version)


def read_bytes(path: Path, fix: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {fix}") from error


def write_atomically(path: Path, data: bytes) -> None:
    """After a crash the file holds the old bytes or the new ones, never a part."""
    partial = path.with_name(path.name + ".partial")
    with partial.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
