"""Finding the row of names among titles, metadata and units."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from bms_bridge.tables.table import Score, has_numbers, is_unit_row, numbered

SEARCH_ROWS = 5000


class Header(NamedTuple):
    """`start` is the index of the first row after names and units. `way` is how its row was split."""

    score: float
    names: list[str]
    way: str
    start: int
    units: list[str]
    above: Sequence[str] = ()


def find_header(rows: Iterable[dict[str, list[str]]], score: Score) -> Header | None:
    """Each row comes split in every way that it might be. Failing a header, the nearest is returned, to be shown."""
    best: Header | None = None
    data_rows = 0
    before: dict[str, list[str]] = {}
    for index, ways in zip(range(SEARCH_ROWS), rows, strict=False):
        if best and best.way == " " and best.start == index and (way := _better_way(before, ways)):
            names = _names(before[way])
            best = Header(score(names), names, way, index, [])
        if best and best.score == 1:
            row = ways.get(best.way, [])
            if not best.units and is_unit_row(row):
                best = best._replace(start=index + 1, units=[text.strip() for text in row])
                continue
            if has_numbers(row):
                break
        # A later header replaces an earlier one with no data under it, which was a title or a comment.
        for way, row in ways.items():
            names = _names(row)
            found = Header(score(names), names, way, index + 1, [], before.get(way, ()))
            if found.score < 1 and _is_data(row) and score(numbered(len(row))) == 1:
                found = Header(1, numbered(len(row)), way, index, [])
                return best if best and best.score == 1 else found
            if any(names) and (best is None or found.score == 1 or _nearness(found) > _nearness(best)):
                best = found
            if found.score == 1:
                break
        before = ways
        data_rows = data_rows + 1 if any(map(_is_data, ways.values())) else 0
        if data_rows > 200:
            break
    return best


def _names(row: Sequence[str]) -> list[str]:
    return [name.strip().strip("\"'").lstrip("~#%").strip() for name in row]


def _better_way(names: dict[str, list[str]], values: dict[str, list[str]]) -> str:
    """Spaces part the words of a name too. The row of values under it shows what parts the columns."""
    if len(values[" "]) == len(names[" "]) or not has_numbers(values[" "]):
        return ""
    return next((way for way in names if len(names[way]) == len(values[way]) > 1), "")


def _is_data(row: Sequence[str]) -> bool:
    return len(row) > 1 and 2 * sum(has_numbers([text]) for text in row) > len(row)


def _nearness(header: Header) -> tuple[float, bool]:
    return header.score, len(header.names) > 1 and header.way != " "
