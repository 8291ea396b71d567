"""Copying between a record of the schema and a working class by their fields' names, with none left over."""

from collections.abc import Sequence
from functools import cache
from typing import Any, TypeVar

import msgspec

T = TypeVar("T")


class _Overlay:
    """An object's attributes, with some replaced or added."""

    def __init__(self, base: object, more: dict[str, Any]) -> None:
        self.__dict__ |= more
        self.__base = base

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__base, name)


def stored(kind: type[T], working: object) -> T:
    """The fields that `kind` names, read from a working object."""
    return msgspec.convert(working, kind, from_attributes=True)


def working(kind: type[T], record: object, **more: Any) -> T:
    """A working object from a stored record and from `more`, which together must give every field.

    Working classes have defaults, for a new pack. This keeps them from standing in for a field that was renamed.
    """
    kinds: tuple[type, type] = (kind, type(record))
    _check_same_fields(kinds, frozenset(more))
    return msgspec.convert(_Overlay(record, more), kind, from_attributes=True)


@cache
def _check_same_fields(kinds: tuple[type, type], more: frozenset[str]) -> None:
    kind, record_kind = kinds
    wanted = {path for path in _paths(msgspec.inspect.type_info(kind)) if path[0] not in more}
    if odd := wanted ^ _paths(msgspec.inspect.type_info(record_kind)):
        names = ", ".join(sorted(".".join(path) for path in odd))
        raise TypeError(f"{kind.__name__} and the stored {record_kind.__name__} differ in: {names}")


def _paths(kind: Any) -> set[tuple[str, ...]]:
    """Of all the fields in a type, at any depth."""
    paths: set[tuple[str, ...]] = set()
    for part in (*getattr(kind, "types", ()), *filter(None, [getattr(kind, "item_type", None)])):
        paths |= _paths(part)
    for field in getattr(kind, "fields", ()):
        paths |= {(field.name, *path) for path in _paths(field.type) | {()}}
    return paths


def check_names(found: Sequence[str], wanted: Sequence[str]) -> None:
    if sorted(found) != sorted(wanted):
        odd = min(set(found) ^ set(wanted), default=None)
        raise ValueError(
            "a name is repeated" if odd is None else f"'{odd}' is {'unknown' if odd in found else 'missing'}"
        )
