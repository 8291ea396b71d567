"""Lines from a text file in any common encoding, a block at a time."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from bms_bridge.errors import InputError
from bms_bridge.limits import MAX_LINE_CHARS, check_ratio

_BLOCK_BYTES = 1 << 18
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Names in these code pages are garbage in any other. Each is known by its word for voltage.
_CODE_PAGES = {b"\xb5\xe7\xd1\xb9": "gb18030", b"\xb9\x71\xc0\xa3": "big5"}


def _as_latin(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("latin-1"), error.end


# Numbers are ASCII in every code page, and Latin-1 gets the degree and micro signs of most.
codecs.register_error("bms_latin", _as_latin)


class Lines:
    """Yields blocks of whole lines, without the last break; and None while a growing file has no more."""

    def __init__(self, path: Path, file: BinaryIO, growing: bool = False) -> None:
        self._path, self._file, self.growing = path, file, growing
        self.unended = ""  # The last line, where no line break follows it.

    def __iter__(self) -> Iterator[str | None]:
        decoder = None
        for data in self._blocks():
            if data is None:
                yield None
                continue
            decoder = decoder or _decoder(data)
            text = decoder.decode(data, final=not data)
            for junk in "\0\x1a\ufeff":
                text = text.replace(junk, "") if junk in text else text
            text = self.unended + text
            self._check_lengths(text)
            block, ended, self.unended = text.rpartition("\n")
            if ended:
                yield block

    def _check_lengths(self, text: str) -> None:
        start = 0
        while len(text) - start > MAX_LINE_CHARS:
            if (end := text.rfind("\n", start, start + MAX_LINE_CHARS + 1)) < 0:
                raise InputError(f"{self._path} has a line of over {MAX_LINE_CHARS} characters. Give a text log.")
            start = end + 1

    def _blocks(self) -> Iterator[bytes | None]:
        zipped = self._file.read(2) == b"\x1f\x8b"
        self._file.seek(0)
        stream: Any = gzip.GzipFile(fileobj=self._file) if zipped else self._file
        try:
            while (data := stream.read(_BLOCK_BYTES)) or self.growing:
                if zipped:
                    check_ratio(self._path, stream.tell(), self._file.tell())
                yield data or None
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{self._path} is damaged ({error}). Copy or export it again.") from error
        yield b""


def _decoder(start: bytes) -> io.IncrementalNewlineDecoder:
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8")
    even, odd = start[:64:2].count(0), start[1:64:2].count(0)
    if encoding == "utf-8" and abs(even - odd) > len(start[:64]) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    if encoding == "utf-8":
        encoding = next((name for word, name in _CODE_PAGES.items() if word in start), encoding)
    errors = "bms_latin" if encoding == "utf-8" else "replace"
    return io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), translate=True)
