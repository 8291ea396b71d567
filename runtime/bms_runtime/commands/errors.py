"""How every command ends on bad input."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from bms_bridge import InputError
from bms_runtime.util.wording import WARNING_LOGS, printable

CHECK_FAILED, BAD_INPUT = 1, 2


def new_app(help_text: str, example: str) -> typer.Typer:
    return typer.Typer(
        help=help_text,
        epilog=f"Example: {example}",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )


def warn(message: str) -> None:
    typer.echo(f"warning: {printable(message)}", err=True)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


_WARNINGS = _Warnings(logging.WARNING)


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
