"""The flags that say how to read a log, shared by every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from bms_bridge import LogOptions
from bms_bridge.units import Dimension, symbols
from bms_runtime.commands.errors import clear_errors

_QUANTITIES: tuple[Dimension, ...] = ("time", "voltage", "current", "temperature")
_HELP = {
    **{f"{name}_column": ("NAME", f"The {name} column's name, or its number from 1.") for name in _QUANTITIES},
    **{f"{name}_unit": ("UNIT", f"One of {symbols(name)}.") for name in _QUANTITIES},
    "sign": ("SIGN", "charge-positive or discharge-positive."),
    "decimal": ("MARK", "point or comma."),
    "date_order": ("ORDER", "day-first or month-first."),
    "can": ("MAP", "For CAN frames: pylontech, or a TOML signal map."),
    "frame_period_s": ("SECONDS", "For CAN frames with no times: the period of the current."),
}


def with_log_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replaces the command's `options: LogOptions` by one flag for each of its fields."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        with clear_errors():
            options = LogOptions(**{name: arguments.pop(name) for name in _HELP})
        command(**arguments, options=options)

    parameters = [one for one in inspect.signature(command).parameters.values() if one.name != "options"]
    for name, (metavar, text) in _HELP.items():
        flag = "--" + name.removesuffix("_s").replace("_", "-")
        option = typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Where the log does not say")
        kind: Any = Annotated[float | None, option] if name.endswith("_s") else Annotated[str | None, option]
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind))
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
