"""Which of the names in a pack's messages are which signals: as the settings say, or as the names do."""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import NamedTuple

from bms_bridge.bms_soc import SOC_SYMBOLS, name_rank, soc_symbol, split_name
from bms_bridge.cyclers.format import BATTERY
from bms_bridge.cyclers.names import Role, match, squash, stated_unit
from bms_bridge.cyclers.owners import find_owners, owned_names, preferred
from bms_bridge.cyclers.pack_names import flag_name, pack_name
from bms_bridge.errors import InputError
from bms_bridge.map_keys import targets
from bms_bridge.mqtt.payload import plain_name
from bms_bridge.mqtt.settings import Field, MqttSettings
from bms_bridge.sampler import BMS_SOC, CELL, CURRENT, MAX_CELLS, PROBE, TEMPERATURE, VOLTAGE
from bms_bridge.units import Dimension, Unit, find_unit, own_unit, symbols

TIME = "time"
UNSTATED = Unit("")
_SHOWN_NAMES = 8
_PAIR: dict[Role, tuple[str, Dimension]] = {"voltage": (VOLTAGE, "voltage"), "current": (CURRENT, "current")}
_FIX = "Name them, as in voltage = 'pack_v' and current = 'pack_a'."


class Meaning(NamedTuple):
    signal: str
    unit: Unit


class Wanted(NamedTuple):
    """A signal that ends in a point is numbered: by `place`, or if that is 0 by the name's last number."""

    pattern: str
    signal: str
    dimension: Dimension | None
    unit: Unit | None
    place: int


class Meanings(NamedTuple):
    by_name: dict[str, Meaning]
    doubt: str | None


def wanted_by(settings: MqttSettings) -> tuple[Wanted, ...]:
    """What the settings name. It raises `InputError` for a unit that is not known."""
    found = []
    for key, signal, dimension, given in (*targets(settings), (TIME, TIME, "time", settings.time or [])):
        for place, one in enumerate(given if isinstance(given, list) else [given], 1):
            field = Field(one) if isinstance(one, str) else one
            unit = _given_unit(key, field.unit, dimension) if field.unit else None
            found.append(Wanted(plain_name(field.name), signal, dimension, unit, place * isinstance(given, list)))
    return tuple(found)


def _given_unit(key: str, text: str, dimension: Dimension | None) -> Unit:
    symbol = soc_symbol(text)
    if unit := find_unit(dimension, text) if dimension else symbol and Unit(symbol):
        return unit
    raise InputError(f"{key}.unit is one of {symbols(dimension) if dimension else SOC_SYMBOLS}, not '{text}'.")


@lru_cache(maxsize=256)  # The packs of a fleet have the same names.
def meanings_of(names: tuple[str, ...], wanted: tuple[Wanted, ...]) -> Meanings:
    """What is named stands in place of what is recognised. Once voltage or current is named, nothing else is."""
    named = dict(_named(names, wanted))
    signals = {one.signal for one in wanted}
    by_name, doubt = Meanings({}, None) if {VOLTAGE, CURRENT} & signals else _recognised(names)
    by_name = {name: one for name, one in by_name.items() if not one.signal.startswith(tuple(signals))}
    if TIME not in signals:
        by_name |= _stamps(names)
    for signal in (VOLTAGE, CURRENT):
        rivals = [name for name, one in named.items() if one.signal == signal]
        if len(rivals) > 1:
            return Meanings({}, f"One name fits several values: {_listed(rivals)}. Give more of its topic.")
        if signal in signals and not rivals:
            doubt = f"No value has the name that is set for {signal.partition('_')[0]}. There are {_listed(names)}."
    return Meanings(by_name | named, doubt)


def _named(names: tuple[str, ...], wanted: tuple[Wanted, ...]) -> Iterator[tuple[str, Meaning]]:
    for one in wanted:
        numbered = one.signal.endswith(".")
        for name in names:
            stem = re.sub(r"/\d+$", "", name) if numbered else name
            if not any(fnmatchcase(f"/{whole}", f"*/{one.pattern}") for whole in (name, stem)):
                continue
            last = stem.rpartition("/")[2]
            unit = one.unit or _unit_in(last, one.signal, one.dimension)
            if not numbered:
                yield name, Meaning(one.signal, unit)
                continue
            digits = re.findall(r"\d{1,6}", name.rpartition("/")[2])
            number = one.place or int(digits[-1] if digits else 1)
            if number <= MAX_CELLS:
                yield name, Meaning(f"{one.signal}{number}", unit)


def _unit_in(name: str, signal: str, dimension: Dimension | None) -> Unit:
    if dimension is None:
        return Unit(soc_symbol(split_name(name)[1]) or "") if signal == BMS_SOC else UNSTATED
    unstated = UNSTATED if signal == TIME or signal.startswith("cell") else own_unit(dimension)
    return find_unit(dimension, stated_unit(name, dimension)) or unstated


def _recognised(names: tuple[str, ...]) -> Meanings:
    spoken = [name.replace("/", " ") for name in names]
    owners = find_owners(spoken)
    likely = preferred(owners, (BATTERY, ""))
    if not likely:
        return Meanings({}, f"No voltage and current are recognised among {_listed(names)}. {_FIX}")
    if len(likely) > 1:
        rivals = _listed([names[owner.pair[0]] for owner in likely])
        return Meanings({}, f"The topic has several voltages with a current: {rivals}. Narrow it. Or: {_FIX}")
    by_name = {}
    for name, quantity in zip(names, owned_names(spoken, likely[0], owners), strict=True):
        if flag := flag_name(".".join(name.split("/")[-2:])) or flag_name(name.rpartition("/")[2]):
            by_name[name] = Meaning(flag, UNSTATED)
        elif meaning := _meaning(quantity):
            by_name[name] = meaning
    return Meanings(by_name, None)


def _meaning(quantity: str) -> Meaning | None:
    for role, (signal, dimension) in _PAIR.items():
        if known := match(role, quantity):
            unit = find_unit(dimension, known.unit) if known.unit else own_unit(dimension)
            return unit and Meaning(signal, unit)
    if name_rank(quantity) is not None:
        return Meaning(BMS_SOC, _unit_in(quantity, BMS_SOC, None))
    part = pack_name(quantity)
    if part and part.kind != PROBE:
        signal = part.kind + str(part.number) * (part.kind == CELL)
        return Meaning(signal, find_unit("voltage", part.unit) or UNSTATED)
    if found := part or match("temperature", quantity):
        return Meaning(TEMPERATURE + squash(quantity), find_unit("temperature", found.unit) or own_unit("temperature"))
    return None


def _stamps(names: tuple[str, ...]) -> dict[str, Meaning]:
    """Each object's surest time: a date before a time since the start."""
    roles: tuple[Role, ...] = ("stamp", "time")
    best: dict[str, tuple[tuple[int, float], str, Unit]] = {}
    for name in names:
        stem, _, last = name.rpartition("/")
        for order, role in enumerate(roles):
            # A lone T is as often a temperature, and a duration or a run time is no clock.
            if (known := match(role, last)) and last != "T" and not re.search("duration|run|date$", last.lower()):
                found = (order, known.rank), name, find_unit("time", known.unit) or UNSTATED
                best[stem] = min(best.get(stem, found), found)
    return {name: Meaning(TIME, unit) for _, name, unit in best.values()}


def _listed(names: list[str] | tuple[str, ...]) -> str:
    return ", ".join(repr(name[-60:]) for name in names[:_SHOWN_NAMES]) + ", ..." * (len(names) > _SHOWN_NAMES)
