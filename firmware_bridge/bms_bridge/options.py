"""What a user can say about a log where the file does not."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from bms_bridge.errors import InputError
from bms_bridge.units import UNITS, find_unit, symbols

Sign = Literal["charge-positive", "discharge-positive"]
Decimal = Literal["point", "comma"]
DECIMAL_MARKS: dict[Decimal | None, str] = {"point": ".", "comma": ",", None: ""}
DateOrder = Literal["day-first", "month-first"]


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """Columns go by name, or by number from 1. `can` is "pylontech" or the path of a signal map."""

    time_column: str | None = None
    voltage_column: str | None = None
    current_column: str | None = None
    temperature_column: str | None = None
    time_unit: str | None = None
    voltage_unit: str | None = None
    current_unit: str | None = None
    temperature_unit: str | None = None
    sign: Sign | None = None
    decimal: Decimal | None = None
    date_order: DateOrder | None = None
    can: str | None = None
    frame_period_s: float | None = None

    def __post_init__(self) -> None:
        for dimension in UNITS:
            unit = getattr(self, f"{dimension}_unit", None)
            if unit is not None and not find_unit(dimension, unit):
                raise InputError(f"'{unit}' is no unit of {dimension}. Choose from {symbols(dimension)}.")
        for name, kind in (("sign", Sign), ("decimal", Decimal), ("date_order", DateOrder)):
            if getattr(self, name) not in (None, *get_args(kind)):
                raise InputError(f"The {name} is {' or '.join(get_args(kind))}, not '{getattr(self, name)}'.")
        if self.frame_period_s is not None and not 0 < self.frame_period_s < math.inf:
            raise InputError(f"The frame period is a positive number of seconds, not {self.frame_period_s:g}.")
