"""What every kind of file is turned into."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_bridge.tables.numbers import Numbers
from bms_bridge.units import UNITS, find_unit

HEAD_ROWS = 1000
BATCH_ROWS = 8192
_STARTS_A_NUMBER = re.compile(r"\s*[-+(\u2212]?[.,]?\d")

# The share of the wanted columns that a row of names has. 1 makes it a header.
Score = Callable[[Sequence[str]], float]


class Cells(NamedTuple):
    """Some rows of the chosen columns, by position. An absent or unreadable number is NaN."""

    numbers: dict[int, np.ndarray]
    texts: dict[int, Sequence[str]]
    lines: Sequence[int] = ()  # Each row's line in the file, where it has one.

    def line_of(self, row: int) -> str:
        """To follow the file's name in a message."""
        return f", line {self.lines[row]}" if len(self.lines) else ""


@dataclass
class Table:
    """`batches` takes the positions to read as numbers and as text. It yields None while a writer is awaited.

    `header` has the file's own names. `known_as` has those by which the columns are recognised, which a format may
    change, or make empty to hide a column. `above` is the row over the header. `notes` say what was done to the rows.
    """

    path: Path
    container: str
    header: list[str]
    head: list[list[str]]
    batches: Callable[[Sequence[int], Sequence[int]], Iterator[Cells | None]]
    numbers: Numbers
    units: list[str] = field(default_factory=list)
    preamble: str = ""
    warnings: list[str] = field(default_factory=list)
    above: list[str] = field(default_factory=list)
    known_as: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.known_as = self.known_as or self.header
        self.numbers.names = self.header

    def meaning(self, position: int) -> str:
        """A hidden column that the user asks for has only its own name to go by."""
        return self.known_as[position] or self.header[position]

    def unit_under(self, position: int) -> str:
        """As written in the row of units, which may be short or absent."""
        return self.units[position] if position < len(self.units) else ""

    def head_numbers(self, position: int, rows: slice = slice(None)) -> np.ndarray:
        """One for each row of the head, or of that part of it."""
        return self.numbers.glance([row[position] if position < len(row) else "" for row in self.head[rows]], position)

    def head_of(self, position: int) -> list[str]:
        return [text for row in self.head if position < len(row) and (text := row[position].strip())]


def has_numbers(row: Iterable[str]) -> bool:
    return any(map(_STARTS_A_NUMBER.match, row))


def is_unit_row(row: Sequence[str]) -> bool:
    texts = [text.strip() for text in row if text.strip()]
    known = sum(map(_is_unit, texts))
    return 3 * known >= len(texts) > 0 and not has_numbers(text for text in texts if text != "1")


def _is_unit(text: str) -> bool:
    return text[0] + text[-1] in ("[]", "()") or text in ("%", "Hz") or any(find_unit(kind, text) for kind in UNITS)


def numbered(count: int) -> list[str]:
    """Stands in for the header of a table that has none."""
    return [str(position + 1) for position in range(count)]
