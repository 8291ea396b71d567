"""The units that equipment states, and how they convert to ours."""

import re
import unicodedata
from functools import lru_cache
from typing import Literal, NamedTuple

Dimension = Literal["time", "voltage", "current", "temperature", "charge", "energy", "power"]


class Unit(NamedTuple):
    symbol: str
    scale: float = 1.0
    offset: float = 0.0

    def expressed_in(self, other: "Unit", value: float) -> float:
        return value if other == self else (value * self.scale + self.offset - other.offset) / other.scale


def _spelled(*rows: tuple[Unit, str]) -> dict[str, Unit]:
    return {spelling: unit for unit, spellings in rows for spelling in (unit.symbol.lower(), *spellings.split())}


# The first of each dimension is ours.
UNITS: dict[Dimension, dict[str, Unit]] = {
    "time": _spelled(
        (Unit("s"), "sec secs second seconds"),
        (Unit("ms", 1e-3), "msec millis millisecond milliseconds"),
        (Unit("us", 1e-6), "usec micros microsecond microseconds"),
        (Unit("ns", 1e-9), "nanoseconds"),
        (Unit("min", 60), "mins minute minutes"),
        (Unit("h", 3600), "hr hrs hour hours decimalhours"),
        (Unit("d", 86_400), "day days"),
    ),
    "voltage": _spelled(
        (Unit("V"), "volt volts vdc"),
        (Unit("mV", 1e-3), "mvolt mvolts millivolt millivolts"),
        (Unit("uV", 1e-6), "microvolt microvolts"),
    ),
    "current": _spelled(
        (Unit("A"), "amp amps ampere amperes"),
        (Unit("mA", 1e-3), "mamp mamps milliamp milliamps milliampere milliamperes"),
        (Unit("uA", 1e-6), "uamps microamp microamps microampere"),
        (Unit("kA", 1e3), ""),
    ),
    "temperature": _spelled(
        (Unit("degC"), "c oc celsius degreec degreesc degreecelsius"),
        (Unit("K", 1, -273.15), "kelvin"),
        (Unit("degF", 5 / 9, -160 / 9), "f of fahrenheit"),
    ),
    "charge": _spelled(
        (Unit("Ah"), "ahr amphr"),
        (Unit("mAh", 1e-3), "mahr mamphr"),
        (Unit("uAh", 1e-6), ""),
    ),
    "energy": _spelled((Unit("Wh"), "whr watthr"), (Unit("mWh", 1e-3), "mwhr mwatthr"), (Unit("kWh", 1e3), "")),
    "power": _spelled((Unit("W"), "watt watts"), (Unit("mW", 1e-3), ""), (Unit("kW", 1e3), "")),
}


@lru_cache(maxsize=4096)  # Every title line is tried as a row of names.
def find_unit(dimension: Dimension, text: str) -> Unit | None:
    if text.strip("()<>[] ") in ("MW", "MWh"):  # Mega, or milli in capitals: a factor of a billion.
        return None
    plain = unicodedata.normalize("NFKC", text).lower().replace("\u03bc", "u")
    # A degree sign rarely survives a code page, but a lost micro sign would cost a factor of a million.
    noise = r"[^a-z]" if dimension == "temperature" else r"[\s.·*_\-()<>\[\]]"
    return UNITS[dimension].get(re.sub(noise, "", plain))


def own_unit(dimension: Dimension) -> Unit:
    return next(iter(UNITS[dimension].values()))


def symbols(dimension: Dimension) -> str:
    return ", ".join(dict.fromkeys(unit.symbol for unit in UNITS[dimension].values()))
