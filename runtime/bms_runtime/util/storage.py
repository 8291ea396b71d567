"""Versioned JSON files, checked against their types on reading and replaced atomically on writing."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from bms_bridge import InputError

T = TypeVar("T")
Document = dict[str, Any]
Migration = Callable[[Document], Document]


class NewerFormatError(InputError):
    """Not damage, so the file must be left as it is."""

    def __init__(self, source: object, found: int, known: int) -> None:
        super().__init__(
            f"{source} has format version {found}, and this bms-edge reads up to {known}. Upgrade bms-edge."
        )


class _Versioned(msgspec.Struct):
    format_version: int


def _to_array(kind: type, value: Any) -> np.ndarray:
    """msgspec's hook for the one type of ours that it does not know."""
    array = np.array(value, dtype=float)
    if not np.isfinite(array).all():
        raise ValueError("Expected finite numbers")
    return array


def encode_compact(record: Any) -> bytes:
    return msgspec.json.encode(record, enc_hook=lambda value: value.tolist())


def encode(record: Any) -> bytes:
    """Indented, for files that people read."""
    return msgspec.json.format(encode_compact(record), indent=1) + b"\n"


def decode(
    data: bytes, kind: type[T], version: int, source: object, fix: str, migrations: Mapping[int, Migration] = {}
) -> T:
    """Read a file of `version`, or of an earlier one through the migration that leads on from each version between.

    Raises:
        NewerFormatError: A later release wrote it.
        InputError: It does not fit its version's schema. The message names `source` and ends with `fix`.
    """
    try:
        found = msgspec.json.decode(data, type=_Versioned).format_version
        if found < version:
            data = msgspec.json.encode(migrated(msgspec.json.decode(data), version, migrations))
        if found <= version:
            return msgspec.json.decode(data, type=kind, dec_hook=_to_array)
    except (msgspec.MsgspecError, ValueError, RecursionError) as error:
        raise InputError(f"{source} is damaged ({error}). {fix}") from error
    raise NewerFormatError(source, found, version)


def migrated(document: Document, version: int, migrations: Mapping[int, Migration]) -> Document:
    """Bring a document up to `version`, one version at a time. It raises ValueError for one that does not fit."""
    try:
        while (found := document["format_version"]) < version:
            if found not in migrations:
                raise ValueError(f"no release wrote format version {found}")
            document = migrations[found](document) | {"format_version": found + 1}
    except KeyError as error:
        raise ValueError(f"it lacks the field {error}") from error
    except (TypeError, AttributeError, IndexError) as error:
        raise ValueError("a field is of the wrong kind") from error
    return document


def read_bytes(path: Path, fix: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {fix}") from error


def partial_of(path: Path) -> Path:
    """Where a file is written until it is complete."""
    return path.parent / f"{path.name}.partial"


def write_atomically(path: Path, data: bytes) -> None:
    """After a crash the file holds the old bytes or the new ones, never a part."""
    partial = partial_of(path)
    write_synced(partial, data)
    partial.replace(path)


def write_synced(path: Path, data: bytes) -> None:
    """Return only once the bytes are on the disk."""
    with path.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
