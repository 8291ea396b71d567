"""What a user can say about a log where the file does not."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from bms_bridge.bms_soc import SOC_SYMBOLS, soc_symbol
from bms_bridge.errors import InputError
from bms_bridge.units import UNITS, find_unit, symbols

Sign = Literal["charge-positive", "discharge-positive"]
Decimal = Literal["point", "comma"]
DECIMAL_MARKS: dict[Decimal | None, str] = {"point": ".", "comma": ",", None: ""}
DateOrder = Literal["day-first", "month-first"]


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """How to read a log. What is left as None is worked out from the file.

    Attributes:
        time_column: The column of the time, by name or by number from 1.
        voltage_column: That of the voltage, likewise.
        current_column: That of the current.
        temperature_column: That of the temperature.
        soc_column: That of the BMS's own SoC.
        time_unit: Such as "s", "ms" or "h".
        voltage_unit: Such as "V" or "mV".
        current_unit: Such as "A" or "mA".
        temperature_unit: Such as "K".
        soc_unit: "%", "permille", or "1" for a fraction.
        sign: The file's own convention: "charge-positive" or "discharge-positive".
        decimal: The decimal mark, "point" or "comma". The other one then separates thousands.
        date_order: "day-first" or "month-first".
        battery: Which of several batteries to read: its number, its device's name, or COLUMN=VALUE.
        hold_s: Where quantities come at their own times, how long a value stays good.
        can: How to decode a CAN log, which needs it: "pylontech", "daly", or the path of a signal map.
        frame_period_s: For CAN frames with no times, the period of the current.

    Raises:
        InputError: A unit or a choice is unknown, or a span of time is not a positive number.
    """

    time_column: str | None = None
    voltage_column: str | None = None
    current_column: str | None = None
    temperature_column: str | None = None
    soc_column: str | None = None
    time_unit: str | None = None
    voltage_unit: str | None = None
    current_unit: str | None = None
    temperature_unit: str | None = None
    soc_unit: str | None = None
    sign: Sign | None = None
    decimal: Decimal | None = None
    date_order: DateOrder | None = None
    battery: str | None = None
    hold_s: float | None = None
    can: str | None = None
    frame_period_s: float | None = None

    def __post_init__(self) -> None:
        for dimension in UNITS:
            unit = getattr(self, f"{dimension}_unit", None)
            if unit is not None and not find_unit(dimension, unit):
                raise InputError(f"'{unit}' is no unit of {dimension}. Choose from {symbols(dimension)}.")
        if self.soc_unit is not None and not soc_symbol(self.soc_unit):
            raise InputError(f"'{self.soc_unit}' is no unit of SoC. Choose from {SOC_SYMBOLS}.")
        for name, kind in (("sign", Sign), ("decimal", Decimal), ("date_order", DateOrder)):
            if getattr(self, name) not in (None, *get_args(kind)):
                raise InputError(f"The {name} is {' or '.join(get_args(kind))}, not '{getattr(self, name)}'.")
        for name, span_s in (("frame period", self.frame_period_s), ("hold", self.hold_s)):
            if span_s is not None and not 0 < span_s < math.inf:
                raise InputError(f"The {name} is a positive number of seconds, not {span_s:g}.")
