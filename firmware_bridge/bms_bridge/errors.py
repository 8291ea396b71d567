"""The error that a user can mend."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The message names the cause and the fix."""


@contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    """Turn a failed import of an optional library into an install hint."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f'{purpose} needs {error.name}. In the bms-edge checkout, run: pip install ".[{extra}]"; or with no '
            f'checkout, in the environment that has bms-edge: pip install "bms-edge[{extra}]"'
        ) from error


@contextmanager
def library_errors(path: object, kind: str) -> Iterator[None]:
    """Other people's parsers raise anything at all on a damaged file, Rust panics included."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:
        cause = str(error)[:200]
        if not (cause and cause.isascii() and cause.isprintable()) or "\\x" in cause:  # It may quote the bytes.
            cause = type(error).__name__
        raise InputError(f"{path} is a damaged {kind} ({cause}). Copy or export it again.") from error


@contextmanager
def reading(path: object) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise  # That is the output's reader, such as `head`, having gone.
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path and file.") from error
