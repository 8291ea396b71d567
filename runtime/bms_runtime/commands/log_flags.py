"""The flags that say how to read a log, shared by every command that reads one."""

from typing import Annotated, Any

import typer

from bms_bridge import LogOptions
from bms_bridge.bms_soc import SOC_SYMBOLS
from bms_bridge.units import Dimension, symbols
from bms_runtime.commands.flag_groups import flag_group

_QUANTITIES: tuple[Dimension, ...] = ("time", "voltage", "current", "temperature")
_HELP = {
    **{f"{name}_column": ("NAME", f"The {name} column's name, or its number from 1.") for name in _QUANTITIES},
    **{f"{name}_unit": ("UNIT", f"One of {symbols(name)}.") for name in _QUANTITIES},
    "soc_column": ("NAME", "The column of the BMS's own SoC, by name or by number from 1."),
    "soc_unit": ("UNIT", f"One of {SOC_SYMBOLS}; 1 is a fraction."),
    "sign": ("SIGN", "charge-positive or discharge-positive."),
    "decimal": ("MARK", "point or comma."),
    "date_order": ("ORDER", "day-first or month-first."),
    "battery": ("WHICH", "Of several batteries: its number, its device's name, or COLUMN=VALUE."),
    "hold_s": ("SECONDS", "Where quantities come at their own times: how long a value stays good."),
    "can": ("MAP", "For CAN frames: pylontech, daly, or a TOML signal map."),
    "frame_period_s": ("SECONDS", "For CAN frames with no times: the period of the current."),
}


def _flag(name: str) -> Any:
    flag, (metavar, text) = "--" + name.removesuffix("_s").replace("_", "-"), _HELP[name]
    option = typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Where the log does not say")
    return Annotated[float | None, option] if name.endswith("_s") else Annotated[str | None, option]


with_log_flags = flag_group("options", LogOptions, {name: _flag(name) for name in _HELP})
