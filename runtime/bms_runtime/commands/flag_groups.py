"""Flags that several commands share, each group as one argument of the command."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from bms_runtime.commands.errors import clear_errors

Command = Callable[..., None]


def flag_group(
    name: str, make: Callable[..., Any], kinds: dict[str, Any] | None = None
) -> Callable[[Command], Command]:
    """Replaces the argument `name` by the parameters of `make`, annotated for typer there or in `kinds`."""
    group = [
        one.replace(kind=one.KEYWORD_ONLY, annotation=kinds[one.name] if kinds else one.annotation)
        for one in inspect.signature(make).parameters.values()
    ]

    def with_flags(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            with clear_errors():
                made = make(**{one.name: arguments.pop(one.name) for one in group})
            command(**arguments, **{name: made})

        parameters = [one for one in inspect.signature(command).parameters.values() if one.name != name] + group
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return with_flags
