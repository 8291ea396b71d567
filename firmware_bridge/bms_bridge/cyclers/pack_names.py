"""Recognising the names of a pack's cells, probes and flags."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from bms_bridge.sampler import CELL, CELL_MAX, CELL_MIN, CHARGE_SWITCH, DISCHARGE_SWITCH, PROBE, PROTECTION, WARNING
from bms_bridge.units import UNITS

SAYS_VOLTAGE, SAYS_CELL, BARE = range(3)

_OWNER = "(?:veh)?(?:bms|pack|battery|batt?)?"
_VOLTAGE = "(?:voltages?|volts?|vol|spannung|v|u)"
_CELL = "(?:cells?|zellen?|zell)"
_VOLTS = f"(?:(?:in)?(?P<unit>{'|'.join(UNITS['voltage'])}))?"
_NUMBER = r"(?P<number>\d{1,6})"
_LOW = "(?:min|minimum|lowest|low)"
_HIGH = "(?:max|maximum|highest|high)"
_TEMP = "(?:temperatures?|temperatur|temps?)"
_DEGREES = f"(?:(?:in)?(?P<unit>{'|'.join(UNITS['temperature'])}))?"
_WHICH = f"{_LOW}|{_HIGH}|avg|average|mean"
_PLACE = f"(?:veh|bms|pack|battery|batt?|cells?|module|surface|surf|probe|sensor|ntc|aux|log|{_WHICH}|[\\d:])"


def _extreme(end: str) -> str:
    orders = (
        f"{end}{_OWNER}{_CELL}{_VOLTAGE}??",
        f"{_CELL}{end}{_VOLTAGE}??",
        f"(?:{_CELL}{_VOLTAGE}|{_VOLTAGE}{_CELL}){end}",
        f"{end}{_VOLTAGE}{_CELL}",
    )
    return f"{_OWNER}(?:{'|'.join(orders)}){_VOLTS}"


# Over a name's letters and digits in lower case. The first that fits counts.
_PATTERNS = (
    (CELL, SAYS_VOLTAGE, f"{_OWNER}{_CELL}{_VOLTAGE}??(?P<unit>mv){_NUMBER}"),
    (CELL, SAYS_VOLTAGE, f"{_OWNER}(?:{_CELL}{_VOLTAGE}v?|{_VOLTAGE}{_CELL}){_NUMBER}{_VOLTS}"),
    (CELL, SAYS_CELL, f"{_OWNER}{_CELL}{_NUMBER}{_VOLTS}"),
    (CELL, SAYS_VOLTAGE, f"{_OWNER}{_CELL}{_NUMBER}{_VOLTAGE}{_VOLTS}"),
    (CELL, BARE, f"(?:v|u|cp){_NUMBER}{_VOLTS}"),
    (CELL_MIN, SAYS_CELL, _extreme(_LOW)),
    (CELL_MAX, SAYS_CELL, _extreme(_HIGH)),
    (PROBE, SAYS_CELL, f"{_PLACE}*{_TEMP}(?:{_PLACE}|t(?=\\d))*{_DEGREES}\\d*"),
    (PROBE, SAYS_CELL, f"(?:aux)?t(?:cell|batt?|surf|min|max|\\d)\\d*{_DEGREES}"),
    (PROBE, SAYS_CELL, f"{_OWNER}(?:probe|ntc)\\d+{_DEGREES}"),
    (PROBE, SAYS_CELL, f"{_OWNER}{_CELL}\\d+(?P<unit>c|degc)"),
)
_FLAG = re.compile(r"(protection|warning)[._ ]([a-z][a-z0-9_ ]*)|(charge|discharge)[_ ]switch")
_FLAG_SIGNALS = {"protection": PROTECTION, "warning": WARNING, "charge": CHARGE_SWITCH, "discharge": DISCHARGE_SWITCH}


class PackName(NamedTuple):
    """`kind` is a signal, or the prefix of numbered ones. A lower rank is a surer name. `unit` may be empty."""

    kind: str
    rank: int
    number: int
    unit: str


@lru_cache(maxsize=4096)
def pack_name(name: str) -> PackName | None:
    if len(name) > 80:
        return None
    plain = unicodedata.normalize("NFKC", name).lower().replace("\u03bc", "u")
    # Two numbers must not run into one, nor a per cent sign go unseen.
    key = re.sub(r"[^\w%:]|_", "", re.sub(r"(?<=\d)[\W_]+(?=\d)", ":", plain.replace(":", " ")))
    for kind, rank, pattern in _PATTERNS:
        if found := re.fullmatch(pattern, key):
            unit = found["unit"] or ""
            # In "Cell 1 Volt" the last word is the quantity, and its numbers may well be millivolts.
            unit = "" if unit in ("volt", "volts") else unit
            return PackName(kind, rank, int(found.groupdict().get("number") or 0), unit)
    return None


def flag_name(name: str) -> str | None:
    """The signal, where the name is that of a protection, a warning or a switch."""
    if found := _FLAG.fullmatch(name.lower()) if len(name) <= 80 else None:
        return _FLAG_SIGNALS[found[1] or found[3]] + (found[2] or "").replace(" ", "_")
    return None


def cell_positions(names: Sequence[str]) -> set[int]:
    """The columns that cannot be a pack's voltage. A lone numbered one can, as a cycler's channel."""
    kinds = {at: known.kind for at, name in enumerate(names) if (known := pack_name(name))}
    numbered = {at for at, kind in kinds.items() if kind == CELL}
    extremes = {at for at, kind in kinds.items() if kind in (CELL_MIN, CELL_MAX)}
    return extremes | numbered if len(numbered) > 1 else extremes
