"""Recognising a quantity and its unit in a column's name."""

import re
import unicodedata
from functools import lru_cache
from typing import Literal, NamedTuple

from bms_bridge.units import UNITS, Dimension, find_unit

Role = Literal[
    "time", "stamp", "voltage", "current", "temperature", "ambient", "power",
    "state", "charged", "discharged", "counter", "increment", "energy",
]  # fmt: skip
_OWNER = "(pack|battery|batt?|bms|hv|total|terminal|measured|bus|dc)"
_PACK = f"((veh)?(bms|hv)?{_OWNER})"
_TEMP = "(temperature|temperatur|temp)"

# Patterns in order of preference, over names in lower case with only their letters and digits.
_ROLES: dict[Role, tuple[Dimension | None, str]] = {
    "time": (
        "time",
        "testtime (total|cumulative|cum)time|总时间|總時間|测试时间 prog(r|ram)?(time|duration|zeit) runtime test"
        " elapsed(time)?|timeelapsed time|zeit|temps|tiempo|时间|相对时间|時間 uptime|duration t",
    ),
    "stamp": (
        "time",
        "unix(time)?(stamp)?|epoch(time)? date(and)?time(iso)?(string|utc)?|dpttime|realtime"
        "|absolutetime|systime|绝对时间|絕對時間|真实时间"
        " timestamp(utc)?|zeitstempel|ts|utc date|datum"
        " last(changed|updated)(ts)?|(created|recorded)at|(tbox|gps|local|server|collect|upload)(date)?time(stamp)?",
    ),
    "voltage": (
        "voltage",
        f"voltage|volt|spannung|tension|potential|电压|電壓|总电压"
        f" {_PACK}(voltage|volt|v)|(voltage|v|u){_PACK}"
        " ecell eweece ewe cellvoltage|[uv]cell vol|u|e",
    ),
    "current": (
        "current",
        f"current|strom|courant|电流|電流|总电流|amperage {_PACK}(current|curr|amperage|i)|(current|i){_PACK}"
        " cellcurrent|icell curr?|i",
    ),
    "temperature": (
        "temperature",
        f"((cell)?surface|cell|{_PACK}){_TEMP}(t?1)?|{_TEMP}(surface|cell|{_PACK})|t(cell|batt?|surf)"
        f" {_TEMP}(t?0?1)?|温度|溫度 (aux|log)\\d?{_TEMP}0*1?|t0?1 {_TEMP}t?\\d+|avgt t",
    ),
    "ambient": ("temperature", f"(ambient|environment|chamber|ev){_TEMP}|tamb|环境温度"),
    "power": ("power", f"{_PACK}?power|leistung p"),
    "state": (None, "md step(type|name|mode)|工步(类型|名称|状态) state|status|mode|状态"),
    "charged": ("charge", "(charge|charging|chg)cap(acity)?|capacitancechg qcharge"),
    "discharged": ("charge", "(discharge|discharging|dchg)cap(acity)?|capacitancedchg qdischarge"),
    "counter": ("charge", "qqo|netcapacity|ahaccu ah cap(acity)?|容量"),
    "increment": ("charge", "dq"),
    "energy": ("energy", "energy|能量"),
}
_NAMED_BY_UNIT = ("time", "voltage", "current", "counter", "energy")
_STATED = re.compile(r"(.*?)\s*(?:[(\[]([^()\[\]]*)[)\]](?:_?\d+)?|(?:[/#]|, | in )([^()/]+))")


class Match(NamedTuple):
    """A lower rank is a surer name. `unit` is as written, and may be empty or unknown."""

    rank: float
    unit: str


def dimension_of(role: Role) -> Dimension | None:
    return _ROLES[role][0]


def squash(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).lower().replace("\u03bc", "u"))


def stated_unit(name: str, dimension: Dimension) -> str:
    """The unit in a name that is not otherwise known."""
    if stated := _STATED.fullmatch(name[:80]):
        return (stated[2] or stated[3] or "").strip()
    *words, last = re.split(r"[\s_]", name)
    return last if words and find_unit(dimension, last) else ""


def match(role: Role, name: str) -> Match | None:
    return _matches(name).get(role) if len(name) <= 80 and not name[:1].isdigit() else None


@lru_cache(maxsize=1024)
def _matches(name: str) -> dict[Role, Match]:
    stated = _STATED.fullmatch(name)
    key, unit = squash(stated[1] if stated else name), (stated[2] or stated[3] or "").strip() if stated else ""
    found: dict[Role, Match] = {}
    for role, (dimension, text) in _ROLES.items():
        patterns = text.split()
        spellings = UNITS[dimension] if dimension else {}
        readings = [(key, unit)] + [(key.removesuffix(end), unit or end) for end in spellings if key.endswith(end)]
        for stem, written in readings:
            rank: float | None = next((at for at, pattern in enumerate(patterns) if re.fullmatch(pattern, stem)), None)
            if rank is None and not stem and role in _NAMED_BY_UNIT and key not in "dhs":
                rank = len(patterns)  # The name is only a unit, as in "Amps".
            if rank is None or (stem in ("t", "e", "p") and unit and dimension and not find_unit(dimension, unit)):
                continue
            if role == "time" and name.startswith("T") and stem == "t":
                rank += 0.5  # Beside a small t, that one is the temperature.
            # A unit that is spelled out can be a name too, as in "Volt".
            found.setdefault(role, Match(rank, written or (key if key in spellings else "")))
    return found
