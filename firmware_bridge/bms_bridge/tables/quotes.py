"""Records that a line break inside quotes has spread over several lines."""

import re
from collections.abc import Iterator

from bms_bridge.limits import MAX_LINE_CHARS
from bms_bridge.tables.lines import Lines

_MOST_LINES = 50  # A quote that is still open after these was a stray one.
_OPENS = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*$')
_CLOSES = re.compile(r'(?:[^"]|"")*"(?:$|[,;\t|])')
_ALL_BUT_QUOTES = bytes(range(256)).translate(None, b'"\n')


def whole_records(lines: Lines) -> Iterator[str | None]:
    """The same blocks with each record on one line. Blank lines follow it, so that later ones keep their numbers."""
    opened: list[str] = []
    for block in lines:
        if block is None or not (opened or _has_odd_quotes(block)):
            yield block
        elif done := [whole for line in block.split("\n") for whole in _take(opened, line)]:
            yield "\n".join(done)
    if opened:
        done = _take(opened, lines.unended) + opened
        lines.unended = "" if not done[-1] else done.pop()
        yield "\n".join(done)


def _has_odd_quotes(block: str) -> bool:
    return '"' in block and b'"' in block.encode().translate(None, _ALL_BUT_QUOTES).replace(b'""', b"")


def _take(opened: list[str], line: str) -> list[str]:
    """The lines that are now settled. `opened` keeps those of a record that is not."""
    odd = line.count('"') % 2
    if not opened:
        if odd and _OPENS.search(line):
            opened.append(line)
        return [] if opened else [line]
    opened.append(line)
    fits = len(opened) <= _MOST_LINES and sum(map(len, opened)) < MAX_LINE_CHARS
    if fits and not odd:
        return []
    done = [" ".join(opened), *[""] * (len(opened) - 1)] if fits and _CLOSES.match(line) else opened.copy()
    opened.clear()
    return done
