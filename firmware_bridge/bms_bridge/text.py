"""Delimited text as people save it: any common encoding, delimiter and decimal mark."""

import codecs
import csv
import gzip
import io
import math
import re
import unicodedata
import zlib
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

from bms_bridge.columns import Column, count_known, locate
from bms_bridge.errors import InputError

MAX_LINE_CHARS = 65_536
_HEADER_SEARCH_LINES = 100
_DIGIT_GROUP_SPACE = re.compile(r"(?<=\d) (?=\d{3}\b)")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # But not a spreadsheet's #DIV/0!, which opens a row of data.
_DELIMITERS = ",;\t|"


def text_rows(path: Path, columns: Sequence[Column]) -> Iterator[Sequence[Any]]:
    try:
        with _open(path) as file:
            lines = _lines(path, file)
            header, delimiter = _find_header(path, lines, columns)
            wanted = list(zip(locate(path, header, columns), columns, strict=True))
            numbers = _Numbers(path)
            for number, line in lines:
                fields = _split(line, delimiter)
                if fields == header or not any(map(str.strip, fields)):
                    continue
                if any(map(str.strip, fields[len(header) :])):
                    raise InputError(
                        f"{path}, line {number}: {len(fields)} fields under a header of {len(header)}. "
                        "Mend that line; with decimal commas, separate the fields with semicolons."
                    )
                if len(fields) < len(header) and not line.endswith("\n"):
                    fields[-1] = ""  # The writer stopped inside this field, so its digits are incomplete.
                texts = ["" if at is None or at >= len(fields) else fields[at].strip() for at, _ in wanted]
                yield [
                    text if column.text else numbers.parse(text, number)
                    for text, (_, column) in zip(texts, wanted, strict=True)
                ]
    except (EOFError, zlib.error, csv.Error) as error:
        raise InputError(f"{path} is damaged ({error}). Copy or export it again.") from error


def _open(path: Path) -> TextIO:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    raw: Any = gzip.open(path) if zipped else path.open("rb")  # noqa: SIM115
    start = raw.peek(4)[:4]
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif start[1::2] == b"\0\0" or start[::2] == b"\0\0":
        encoding = "utf-16-le" if start[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    # Names and numbers are ASCII, so a legacy code page only garbles text that is not used.
    return io.TextIOWrapper(raw, encoding=encoding, errors="replace")


def _lines(path: Path, file: TextIO) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_CHARS), ""), start=1):
        if len(line) == MAX_LINE_CHARS:
            raise InputError(f"{path}, line {number}: over {MAX_LINE_CHARS} characters. Give a CSV or Parquet file.")
        if line.strip("\0\x1a \t\n") and not _COMMENT.match(line):
            yield number, line.replace("\0", "")


def _split(line: str, delimiter: str) -> list[str]:
    line = line.rstrip("\n")
    if '"' not in line:
        return line.split(delimiter)
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    # A spreadsheet that took the whole line for one cell saves it wrapped in quotes.
    return next(csv.reader(fields, delimiter=delimiter), []) if len(fields) == 1 else fields


def _find_header(path: Path, lines: Iterator[tuple[int, str]], columns: Sequence[Column]) -> tuple[list[str], str]:
    """The first line with every required column; failing that the nearest, for the error message."""
    required = [column for column in columns if column.required]
    best: tuple[tuple[int, int], list[str], str] | None = None
    for _, line in islice(lines, _HEADER_SEARCH_LINES):
        for delimiter in _DELIMITERS:
            fields = _split(line, delimiter)
            if count_known(fields, required) == len(required):
                return fields, delimiter
            score = (count_known(fields, columns), min(len(fields), 2))
            if best is None or score > best[0]:
                best = (score, fields, delimiter)
    if best is None:
        raise InputError(f"{path} is empty. Export it again, with a header row and data.")
    return best[1], best[2]


class _Numbers:
    """Reads either decimal mark, but not both in one file: one would be a thousands separator."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._mark = ""

    def parse(self, text: str, line: int) -> float:
        if not text:
            return math.nan
        plain = text if text.isascii() else unicodedata.normalize("NFKC", text).replace("\u2212", "-")
        plain = _DIGIT_GROUP_SPACE.sub("", plain) if " " in plain else plain
        if plain[-1] == "-" or plain[0] + plain[-1] == "()":  # Negatives as spreadsheets can show them.
            plain = "-" + plain.strip("()-")
        marks = "." * ("." in plain) + "," * ("," in plain)
        try:
            value = float(plain.replace(",", "" if len(marks) == 2 else "."))
        except ValueError:
            return math.nan
        if marks and marks != self._mark:
            if self._mark or len(marks) == 2:
                raise InputError(
                    f"{self._path}, line {line}: '{text}' is ambiguous, as the file has both points and "
                    "commas in numbers. Save it with one decimal mark and no thousands separators."
                )
            self._mark = marks
        return value
