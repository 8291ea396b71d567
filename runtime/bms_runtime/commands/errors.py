"""What every command line shares: its version, its warnings, and how it ends on bad input."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

import typer
from typer.core import TyperGroup

from bms_bridge import InputError
from bms_runtime.util.wording import WARNING_LOGS, printable

CHECK_FAILED, BAD_INPUT = 1, 2


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version  # It takes a while to import.

        typer.echo(f"bms-edge {version('bms-edge')}")
        raise typer.Exit


def _global_flags(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version, and stop.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


def new_app(help_text: str, example: str, group: type[TyperGroup] | None = None) -> typer.Typer:
    return typer.Typer(
        cls=group,
        callback=_global_flags,
        help=help_text,
        epilog=f"Example: {example}",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )


def warn(message: str) -> None:
    typer.echo(f"warning: {printable(message)}", err=True)


class _Warnings(logging.Handler):
    def __init__(self, take: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self._take = take

    def emit(self, record: logging.LogRecord) -> None:
        self._take(record.getMessage())


_WARNINGS = _Warnings(warn)


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Collect the warnings that are logged inside the block. They are still shown."""
    kept: list[str] = []
    keeper = _Warnings(kept.append)
    for name in WARNING_LOGS:
        logging.getLogger(name).addHandler(keeper)
    try:
        yield kept
    finally:
        for name in WARNING_LOGS:
            logging.getLogger(name).removeHandler(keeper)


@contextmanager
def clear_errors() -> Iterator[None]:
    for name in WARNING_LOGS:
        logging.getLogger(name).addHandler(_WARNINGS)
    try:
        yield
    except BrokenPipeError:
        raise  # Typer ends quietly when the reader, such as `head`, has gone.
    except (InputError, OSError) as error:
        message = str(error)
        if isinstance(error, OSError):
            message = f"{error.filename or 'Output'}: {error.strerror}. Check the path, its rights and free space."
        typer.echo(f"error: {printable(message)}", err=True)
        raise typer.Exit(BAD_INPUT) from error
