"""Delimited text as people save it, in constant memory."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from bms_bridge.errors import InputError
from bms_bridge.tables.header import Header, find_header
from bms_bridge.tables.lines import Lines
from bms_bridge.tables.numbers import Numbers, json_numbers
from bms_bridge.tables.quotes import whole_records
from bms_bridge.tables.table import HEAD_ROWS, Cells, Score, Table, has_numbers

_START_CHARS = 1 << 20  # The header and the first rows must lie within this.
_BLOCK_LINES = 5000  # In one piece, those first rows would take 20 MB to parse.
_DELIMITERS = "\t;,| "
_COMMENT = re.compile(r'```|"?#(?!N/A|#|[A-Z/0]+[!?])')  # Not a spreadsheet's #DIV/0!, which is data.
_SPACED_FIELD = re.compile(r'"[^"]*"|\d+[./-]\d+[./-]\d+ \d+:\S+(?: [AP]M)?|\S+(?: [(\[]\S+[)\]]| / \S+)?')
_ALL_BYTES = bytes(range(256))
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x1f]")

# From a file's first lines, how many of them it says come before the header.
Titles = Callable[[Sequence[str]], int]


def text_table(
    path: Path, lines: Lines, score: Score, numbers: Numbers, known: Table | None = None, titles: Titles | None = None
) -> Table:
    """`known` lends its header to a file that has none, as after a rotation."""
    blocks = whole_records(lines)
    start: list[str] = []
    size = 0
    for block in blocks:
        if block is None:
            break
        start += block.split("\n")
        if (size := size + len(block) + 1) >= _START_CHARS:
            break
    unended = [lines.unended] if size < _START_CHARS and not lines.growing else []
    header = _header(start + unended, score, titles(start) if titles else 0)
    if header is None:
        raise InputError(f"{path} is empty. Export it again, with a header row and data.")
    if header.score < 1 and known and start:
        ways = [
            way for way in _DELIMITERS if len(row := split(start[0], way)) == len(known.head[0]) and has_numbers(row)
        ]
        header = Header(1, known.header, ways[0], 0, known.units) if ways else header
    preamble = "\n".join(start[: header.start])
    if _is_binary(header, "".join((start + unended)[:2000])[:2000]):
        raise InputError(f"{path} is a binary file of a kind that is not known. Export it as CSV.")
    if header.start > len(start):
        lines.unended = ""
    opening = ["\n".join(start[at : at + _BLOCK_LINES]) for at in range(header.start, len(start), _BLOCK_LINES)]
    body = _Body(path, lines, header, score, numbers, chain(opening or [""], blocks))
    body.begin((start + unended)[header.start :])
    table = Table(path, "text", header.names, body.head, body.batches, numbers, header.units, preamble, body.warnings)
    table.above = list(header.above)
    return table


def _header(lines: list[str], score: Score, skipped: int) -> Header | None:
    header = find_header(({way: split(line, way) for way in _DELIMITERS} for line in lines[skipped:]), score)
    if skipped and (header is None or header.score < 1):  # The file has been edited since it said so.
        return _header(lines, score, 0)
    return header and header._replace(start=header.start + skipped)


def _is_binary(header: Header, start: str) -> bool:
    """A title may hold a few stray bytes, but no header does."""
    controls = len(_CONTROL.findall(start))
    garbled = any(map(_CONTROL.search, header.names))
    return (controls > 20 and garbled) if header.score == 1 else controls > min(20, len(start) / 20)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [field.strip('"') for field in _SPACED_FIELD.findall(line)]
    if '"' not in line:
        return line.split(delimiter)
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    if len(fields) == 1:  # A spreadsheet that took the whole line for one cell saves it wrapped in quotes.
        fields = next(csv.reader(fields, delimiter=delimiter), [])
    return [field[2:-1] if field.startswith('="') else field for field in fields]


class _Body:
    """The lines under the header. A block whose lines are all alike is split in one go, and any other by line."""

    def __init__(
        self, path: Path, lines: Lines, header: Header, score: Score, numbers: Numbers, blocks: Iterator[str | None]
    ) -> None:
        self._path, self._lines, self._header, self._score = path, lines, header, score
        self._numbers, self._blocks = numbers, blocks
        # Neware indents records by two fields, between rows that sum up cycles and steps.
        self._nested = len(header.names) > 2 and not any(header.names[:2])
        self.head: list[list[str]] = []
        self._head_lines: list[int] = []
        self.warnings: list[str] = []

    def begin(self, lines: list[str]) -> None:
        rows = ((number, row) for number, line in enumerate(lines, self._header.start + 1) if (row := self.row(line)))
        for number, row in islice(rows, HEAD_ROWS):
            self.head.append(row)
            self._head_lines.append(number)

    def _place_in_head(self, text: str) -> str:
        for number, row in zip(self._head_lines, self.head, strict=True):
            for name, field in zip(self._header.names, row, strict=False):
                if field.strip() == text:
                    return f", line {number}, column '{name}'"
        return ""

    def row(self, line: str) -> list[str] | None:
        """None for a line that is no record."""
        fields = split(line, self._header.way)
        if self._nested and any(map(str.strip, fields[:2])):
            return None
        # Gamry indents records by one, between shorter lines of settings.
        if not self._header.names[0] and line[:1].isalpha() and 2 * len(fields) <= len(self._header.names):
            return None
        if has_numbers(fields):
            return None if _COMMENT.match(line) else fields
        texts = [text.strip() for text in fields]
        names = [text.lstrip("~#") for text in texts]
        if (
            not any(names)
            or self._header.units in (texts, names)
            or names == self._header.names
            or _COMMENT.match(line)
        ):
            return None
        return fields

    def batches(self, numbers: Sequence[int], texts: Sequence[int]) -> Iterator[Cells | None]:
        first_texts = (row[at] for row in self.head for at in numbers if at < len(row))
        self._numbers.learn(first_texts, self._header.way == ";", self._place_in_head)
        number = self._header.start + 1
        for block in self._blocks:
            if block is None:
                yield None
                continue
            quick = self._quickly(block, numbers, texts)
            cells = quick or self._carefully(block.split("\n"), number, numbers, texts)
            count = len(quick.numbers[numbers[0]]) if quick and not self._nested else block.count("\n") + 1
            if quick and not self._nested:
                cells = quick._replace(lines=range(number, number + count))
            number += count
            if cells:
                yield cells
        if row := self.row(self._lines.unended):
            if self._is_cut(row, [*numbers, *texts]):
                self.warnings.append(f"The last line, {number}, is cut off and was left out.")
            else:
                yield self._carefully([self._lines.unended], number, numbers, texts)

    def _quickly(self, block: str, numbers: Sequence[int], texts: Sequence[int]) -> Cells | None:
        way, width = self._header.way, len(self.head[0]) if self.head else 0
        if self._nested:
            block = "\n".join(line for line in block.split("\n") if line.startswith(way * 2))
        if '"' in block and '="' not in block:
            block = block.replace('"', "")  # Were a delimiter inside them, the count below would show it.
        marks = block.encode().translate(None, _ALL_BYTES.translate(None, f'{way}\n"#'.encode())) + b"\n"
        if not max([*numbers, *texts]) < width or marks != f"{way * (width - 1)}\n".encode() * (len(marks) // width):
            return None
        mark = self._numbers.mark
        if len(numbers) == width and mark not in ("", way) and (mark == "." or "." not in block):
            plain = block if way == "," else block.replace(",", "." if mark == "," else "?").replace(way, ",")
            if (values := json_numbers(plain.replace("\n", ","))) is not None:
                return Cells(dict(enumerate(values.reshape(-1, width).T)), {})
        fields = block.replace("\n", way).split(way)
        if any("".join(fields[at::width]).strip() for at in range(len(self._header.names), width)):
            return None
        try:
            read = {at: self._numbers.column(fields[at::width], lambda _: "", at) for at in numbers}
        except InputError:  # The slow way knows the line's number.
            return None
        if np.isnan([*read.values()]).all(axis=0).any():  # A blank row, or a header again.
            return None
        return Cells(read, {at: fields[at::width] for at in texts})

    def _carefully(self, lines: list[str], first: int, numbers: Sequence[int], texts: Sequence[int]) -> Cells | None:
        width = len(self._header.names)
        rows = [(number, row) for number, line in enumerate(lines, first) if line and (row := self.row(line))]
        for number, row in rows:
            if any(map(str.strip, row[width:])) and has_numbers(row):
                raise InputError(
                    f"{self._path}, line {number}: {len(row)} fields under a header of {width}. "
                    "Mend that line; with decimal commas, separate the fields with semicolons."
                )
            if not has_numbers(row) and self._score([text.strip() for text in row]) == 1:
                raise InputError(f"{self._path}, line {number}: another header begins. Split the file there.")
        columns = {at: [row[at] if at < len(row) else "" for _, row in rows] for at in (*numbers, *texts)}
        read = {at: self._numbers.column(columns[at], lambda row: f", line {rows[row][0]}", at) for at in numbers}
        return Cells(read, {at: columns[at] for at in texts}, [number for number, _ in rows]) if rows else None

    def _is_cut(self, row: list[str], wanted: Sequence[int]) -> bool:
        """A line with no break after it is whole unless it is short of fields or of decimals."""
        others, last = [other for other in self.head if other != row], len(row) - 1
        if len(row) < min(map(len, others), default=len(self._header.names)):
            return True
        decimals = {_decimals(other[last]) for other in others if last < len(other)}
        return last in wanted and len(others) > 3 and len(decimals) == 1 and _decimals(row[last]) < min(decimals)


def _decimals(text: str) -> int:
    return len(text.strip().replace(",", ".").partition(".")[2])
