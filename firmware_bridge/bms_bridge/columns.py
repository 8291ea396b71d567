"""Finding wanted columns in a header."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bms_bridge.errors import InputError


@dataclass(frozen=True)
class Column:
    """Header spellings in order of preference. A text column is returned as it stands."""

    names: tuple[str, ...]
    required: bool = False
    text: bool = False


def _key(name: str) -> str:
    return "".join(name.split()).strip("\"'\ufeff").lower()


def count_known(header: Sequence[str], columns: Sequence[Column]) -> int:
    keys = {_key(name) for name in header}
    return sum(any(_key(name) in keys for name in column.names) for column in columns)


def locate(path: Path, header: Sequence[str], columns: Sequence[Column]) -> list[int | None]:
    """The position of each column in the header, or None for an absent optional one."""
    keys = [_key(name) for name in header]
    positions: list[int | None] = []
    for column in columns:
        name = next((name for name in column.names if _key(name) in keys), None)
        if name is not None and keys.count(_key(name)) > 1:
            raise InputError(f"{path} has two columns named '{name}'. Remove or rename one.")
        positions.append(None if name is None else keys.index(_key(name)))
    missing = [c.names[0] for c, at in zip(columns, positions, strict=True) if c.required and at is None]
    if missing:
        found = ", ".join(repr(name[:40]) for name in header[:12])
        raise InputError(
            f"{path} has no column {' or '.join(map(repr, missing[:4]))}; its header has {found}. "
            "Add or rename the column, in the unit that its name gives."
        )
    return positions
