"""Plain tables, which read alike on a terminal and in a log."""

from collections.abc import Iterable, Sequence

import typer

from bms_runtime.util.wording import printable


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines if lines[1:] else []:
        typer.echo("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
