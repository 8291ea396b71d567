"""From one pack's messages to its signals, in our units."""

import math
from typing import Any

import numpy as np

from bms_bridge.bms_soc import SocScale
from bms_bridge.cell_scale import CellScale
from bms_bridge.flags import flag_state
from bms_bridge.mqtt.names import TIME, UNSTATED, Meaning, Wanted, meanings_of
from bms_bridge.mqtt.payload import MAX_NAMES
from bms_bridge.mqtt.stamps import Stamp, read_stamp
from bms_bridge.sampler import BMS_SOC, CURRENT, Values, tripped_value
from bms_bridge.units import Unit

_SOC_FIX = "Give it a unit, as in soc = { name = 'soc', unit = '%' }."


class Decoder:
    """It learns the names as they come."""

    def __init__(self, wanted: tuple[Wanted, ...], flipped: bool) -> None:
        self._wanted = wanted
        self._flipped = flipped
        self._names: dict[str, None] = {}
        self._by_name: dict[str, Meaning] = {}
        self._doubt: str | None = None
        self._settled = True
        self._cells = CellScale()
        self._soc: SocScale | None = None

    @property
    def warnings(self) -> list[str]:
        crowded = len(self._names) >= MAX_NAMES and f"The topic has over {MAX_NAMES:,} values. Narrow it."
        return [text for text in (self._doubt, self._soc and self._soc.doubt, crowded) if text]

    def learn(self, named: dict[str, Any]) -> None:
        if not named.keys() <= self._names.keys() and len(self._names) < MAX_NAMES:
            self._names |= dict.fromkeys(named)
            self._settled = False

    def decode(self, named: dict[str, Any]) -> tuple[Values, Stamp | None]:
        if not self._settled:
            self._by_name, self._doubt = meanings_of(tuple(self._names), self._wanted)
            self._settled = True
        values: Values = {}
        stamp = None
        for name, written in named.items():
            if (meaning := self._by_name.get(name)) is None:
                continue
            signal, unit = meaning
            if signal == TIME:
                # On a topic of its own, it does not say when any other value was measured.
                stamp = stamp or (read_stamp(written, unit) if len(named) > 1 else None)
            elif signal == BMS_SOC:
                values[signal] = self._fraction(name, written, unit)
            elif unit is not UNSTATED:
                number = _number(written)
                values[signal] = None if number is None else number * unit.scale + unit.offset
            elif tripped_value(signal) is None:
                values[signal] = self._cell_v(_number(written))
            else:
                values[signal] = flag_state(written)
        if self._flipped and (current_a := values.get(CURRENT)):
            values[CURRENT] = -current_a
        return values, stamp

    def _cell_v(self, number: float | None) -> float | None:
        if number is not None and not self._cells.symbol:
            self._cells.volts(np.array([number]))
        return number / 1000 if number and self._cells.symbol == "mV" else number

    def _fraction(self, name: str, written: Any, unit: Unit) -> float | None:
        self._soc = self._soc or SocScale(name, unit.symbol or None, _SOC_FIX)
        number = _number(written.removesuffix("%") if isinstance(written, str) else written)
        soc = self._soc.fraction(math.nan if number is None else number)
        return None if math.isnan(soc) else soc


def _number(written: Any) -> float | None:
    """None for such as null, nan and "unavailable"."""
    try:
        number = float(written)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) and type(written) is not bool else None
