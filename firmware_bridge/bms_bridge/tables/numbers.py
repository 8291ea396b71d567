"""Numbers as spreadsheets write them."""

import math
import re
import struct
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec
import numpy as np

from bms_bridge.errors import InputError
from bms_bridge.units import Dimension, Unit, find_unit

_GROUP_SPACE = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_FIRST_NUMBERS = 200
_FIX = "Save it with one decimal mark and no thousands separators."


_JSON = msgspec.json.Decoder(list[float])


def json_numbers(text: str) -> np.ndarray | None:
    """Plain numbers between commas, or else None. A JSON parser reads them five times faster than NumPy."""
    try:
        values = _JSON.decode(f"[{text}]")
    except msgspec.MsgspecError:
        return None
    return np.frombuffer(struct.pack(f"{len(values)}d", *values))


class Numbers:
    """Reads either decimal mark. The other one is a thousands separator only where the file proves it."""

    def __init__(self, path: Path, mark: str = "") -> None:
        self._path, self.mark, self._grouped = path, mark, bool(mark)
        self.names: Sequence[str] = ()  # Of the columns, for messages.
        # By column: the unit that it is read in. A number that states another of that dimension is converted.
        self.units: dict[int | None, tuple[Dimension, Unit]] = {}

    def learn(self, texts: Iterable[str], commas_are_decimal: bool, where: Callable[[str], str]) -> None:
        """From the first rows, before any of them is read for good. `where` finds the place of a number."""
        marked = [text for text in texts if "," in text or "." in text]
        if not any("," in text for text in marked):  # Then the first sure number settles it.
            marked = marked[:_FIRST_NUMBERS]
        marked = list(map(_plain, marked))
        for text in marked:
            if "," in text and "." in text:
                try:
                    self.parse(text, "")
                except InputError:
                    self.parse(text, where(text))  # Only a failure is worth the search for its place.
        sure = next((text for text in marked if not _GROUPED["."].fullmatch(text) and text[-1].isdigit()), "")
        if sure and not self.mark:
            self.parse(sure, "")
        if marked and all(map(_GROUPED["."].fullmatch, marked)) and not (self.mark or commas_are_decimal):
            raise InputError(
                f"{self._path}{where(marked[0])}: '{marked[0]}' is ambiguous, as its comma may mark decimals or "
                "thousands. For a log, say which with --decimal; or save it with decimal points."
            )

    def column(self, texts: Sequence[str], where: Callable[[int], str], position: int | None = None) -> np.ndarray:
        joined = "\n".join(texts)
        if not any(mark in joined for mark in ".," if mark != self.mark):
            plain = joined.replace(",", ".")
            values = json_numbers(plain.replace("\n", ","))
            with suppress(ValueError):
                values = np.array([text or "nan" for text in plain.split("\n")], float) if values is None else values
                if len(values) == len(texts):
                    return values
        return np.array([self.parse(text, where(row), position) for row, text in enumerate(texts)], dtype=float)

    def parse(self, text: str, where: str, position: int | None = None) -> float:
        if position in self.units and not text[-1:].isdigit() and (suffix := unit_after(text)):
            dimension, unit = self.units[position]
            if written := find_unit(dimension, suffix):
                return written.expressed_in(unit, self.parse(text.strip().removesuffix(suffix), where, position))
        plain = _plain(text)
        if "," in plain and "." in plain:
            mark = "." if plain.rfind(".") > plain.rfind(",") else ","
            if self.mark in ("", mark) and _GROUPED[mark].fullmatch(plain):
                self.mark, self._grouped = mark, True
        for mark, other in (".,", ",."):
            if plain.count(other) > 1 and self.mark in ("", mark) and _GROUPED[mark].fullmatch(plain):
                self.mark = mark  # No number has two decimal marks.
                self._grouped = True
        if self._grouped and _GROUPED[self.mark].fullmatch(plain):
            plain = plain.replace("," if self.mark == "." else ".", "")
        marks = "." * ("." in plain) + "," * ("," in plain)
        try:
            value = float(plain.replace(",", "" if len(marks) == 2 else "."))
        except ValueError:
            return math.nan
        if marks and marks != self.mark:
            if self.mark or len(marks) == 2:
                column = f" in column '{self.names[position]}'" if position is not None and self.names else ""
                raise InputError(
                    f"{self._path}{where}: '{text.strip()}' is ambiguous{column}, as the file has both points and "
                    f"commas in numbers. {_FIX}"
                )
            self.mark = marks
        return value

    def glance(self, texts: Sequence[str], position: int) -> np.ndarray:
        """To see what a column is. Nothing is learned, and a number in doubt is NaN, for the reading proper to name."""
        apart = Numbers(self._path, self.mark if self._grouped else "")
        apart.units = self.units
        if not apart.mark and not any("," in text for text in texts):
            apart.mark = "."
        with suppress(InputError):
            return apart.column(texts, lambda _: "", position) if texts else np.empty(0)
        values = np.full(len(texts), np.nan)
        for row, text in enumerate(texts):
            with suppress(InputError):
                values[row] = apart.parse(text, "", position)
        return values


def unit_after(text: str) -> str:
    found = re.fullmatch(r"[-+\u2212]?[\d.,]{1,30}\s?([^\d\s.,:-]{1,5})", text.strip())
    return found[1] if found else ""


def _plain(text: str) -> str:
    text = text.strip().lstrip("'")
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    text = _GROUP_SPACE.sub("", text)
    if text and (text[-1] == "-" or text[0] + text[-1] == "()"):
        return "-" + text.strip("()-")
    return text
