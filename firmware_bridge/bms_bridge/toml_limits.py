"""What a TOML text may hold. It is checked before parsing, whose cost grows with the square of a key's depth."""

import re

from bms_bridge.errors import InputError

MAX_BYTES = 4 << 20
MAX_DEPTH = 16
MAX_LINES = 250_000
MAX_VALUES = 250_000
MAX_TABLES = 100_000
MAX_WORD_CHARS = 1000

# A closing quote is optional, so that no match fails and has to be tried again from further on.
_PROSE = re.compile(r"""\"{3}.*?(?:"{3,5}|\Z)|'{3}.*?(?:'{3,5}|\Z)|"[^"\n]*"?|'[^'\n]*'?|#[^\n]*""", re.DOTALL)
_DEEP_KEY = re.compile(rf"\.(?:[^.\n=,]*\.){{{MAX_DEPTH - 1}}}")
_LONG_WORD = re.compile(rf"(?<!\w)\w{{{MAX_WORD_CHARS + 1}}}")
_FRACTION = re.compile(r"\.\d+[ \t]*[,}\r\n]")
_BRACKET = re.compile(r"[][{}]")


def check_toml(text: str, source: object) -> None:
    """Raise `InputError` for a text that is over a limit. Whether it is TOML is left to the parser."""

    def check_count(count: int, most: int, things: str) -> None:
        if count > most:
            raise InputError(f"{source} has over {most:,} {things}. Check the path, or split the file.")

    def refuse(at: int, fault: str) -> InputError:
        line = bare.count("\n", 0, at) + 1
        return InputError(f"{source}, line {line}: {fault}. No setting needs that; mend the line.")

    check_count(text.count("\n"), MAX_LINES, "lines")
    unescaped = text.replace("\\\\", "__").replace('\\"', "__")
    bare, texts = _PROSE.subn(lambda found: " " + "\n" * found[0].count("\n"), unescaped, count=MAX_VALUES + 1)
    check_count(texts, MAX_VALUES, "texts and comments")
    check_count(bare.count("=") + bare.count(","), MAX_VALUES, "values")
    if found := _DEEP_KEY.search(bare):
        raise refuse(found.start(), f"a key has over {MAX_DEPTH} parts")
    if found := _LONG_WORD.search(bare):
        raise refuse(found.start(), f"a key or a number has over {MAX_WORD_CHARS:,} characters")
    depth = 0
    tables = bare.count(".") - len(_FRACTION.findall(bare))  # Each dot of a key opens a table.
    for bracket in _BRACKET.finditer(bare):
        depth += 1 if bracket[0] in "[{" else -1
        tables += bracket[0] in "[{"
        if depth > MAX_DEPTH:
            raise refuse(bracket.start(), f"tables and lists are nested over {MAX_DEPTH} deep")
        if depth < 0 or tables > MAX_TABLES:  # The parser stops at a bracket that closes nothing.
            break
    check_count(tables, MAX_TABLES, "tables and lists")
