"""Output files that never cost the user an input or an earlier result."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from bms_bridge import InputError
from bms_runtime.util.storage import partial_of

STDOUT = Path("-")


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Call this before any work is done, so that a long replay cannot fail at its very end."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if taken & {path.resolve(), partial_of(path.resolve())}:
            raise InputError(f"Writing {path} would overwrite another file of this command. Choose another name.")
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise InputError(f"Cannot write {path}. Give a file name in a folder that exists.")
        taken.add(path.resolve())


def write_new(path: Path, text: str) -> None:
    check_outputs([path], [])
    if path.exists():
        raise InputError(f"{path} exists, and is left as it is. Give another name, or remove it.")
    with replacing(path) as file:
        file.write(text)


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """The old file stays until the new one is complete."""
    if path == STDOUT:
        yield sys.stdout
    else:
        with replacing_path(path) as partial, partial.open("w", encoding="utf-8") as file:
            yield file


@contextmanager
def replacing_path(path: Path) -> Iterator[Path]:
    if path.exists() and not path.is_file():  # A device or a pipe must not be renamed over.
        yield path
        return
    path = path.resolve()
    partial = partial_of(path)
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
