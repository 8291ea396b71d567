"""One battery's columns, where names also say whose they are, as in `sensor.shed_battery_voltage`."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from bms_bridge.bms_soc import name_rank
from bms_bridge.cyclers.format import BATTERY
from bms_bridge.cyclers.names import Role, match
from bms_bridge.cyclers.pack_names import pack_name
from bms_bridge.errors import InputError
from bms_bridge.sampler import PROBE

Words = tuple[str, ...]

_LONGEST_NAME = 200
_QUANTITY_WORDS = 6
_MOST_LISTED = 12
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")
_LABELS = re.compile(r"(.*?)\s*\{(.*)\}")  # As Grafana names a series.
_NUMBERED = re.compile(r"(.*[^\W\d_])[ _]?(\d{1,3})(\s*[(\[/].*)?")
_TELLING = re.compile(r"volt|curr|amp|spannung|strom|(?:\b|_)[vuia](?:\b|_)", re.I)
_PAIR: tuple[Role, ...] = ("voltage", "current")


class Owner(NamedTuple):
    """`pair` has the positions of its voltage and current."""

    words: Words
    pair: tuple[int, ...]

    @property
    def label(self) -> str:
        return " ".join(self.words)


def words_of(text: str) -> Words:
    return tuple(word.lower() for word in _WORD.findall(text))


@lru_cache(maxsize=4096)
def _readings(name: str) -> dict[Words, str]:
    """Each way to part a name into an owner and a quantity, the shortest owner first."""
    if len(name) > _LONGEST_NAME:
        return {}
    if labelled := _LABELS.fullmatch(name):
        name = f"{labelled[2]} {labelled[1]}"
    readings = {(): name, **dict(_partings(name))}
    if numbered := _NUMBERED.fullmatch(name):  # As in "Voltage 2".
        bare = numbered[1] + (numbered[3] or "")
        readings |= {(*owner, numbered[2]): quantity for owner, quantity in _partings(bare)}
    return readings


def _partings(name: str) -> Iterator[tuple[Words, str]]:
    words = words_of(name)
    for count, word in list(enumerate(_WORD.finditer(name)))[-_QUANTITY_WORDS:]:
        if name[word.start() - 1] not in "([":
            yield words[:count], name[word.start() :]


def find_owners(names: Sequence[str]) -> list[Owner]:
    """Those that have both a voltage and a current, each under the longest name that its two share."""
    best: dict[Words, dict[Role, tuple[float, int]]] = {}
    for at, name in enumerate(names):
        for words, quantity in _readings(name).items() if _TELLING.search(name) else ():
            for role in _PAIR:
                if known := match(role, quantity):
                    found = best.setdefault(words, {})
                    found[role] = min(found.get(role, (known.rank, at)), (known.rank, at))
    whole = sorted((words for words in best if len(best[words]) == len(_PAIR)), key=len)
    pairs = {tuple(best[words][role][1] for role in _PAIR): words for words in whole}
    return [Owner(words, pair) for pair, words in sorted(pairs.items())]


def preferred(owners: list[Owner], patterns: Sequence[str]) -> list[Owner]:
    """Those that fit the first pattern that any does. A part of another, such as its charger, is left out."""
    for pattern in patterns:
        if fitting := [owner for owner in owners if re.search(pattern, owner.label)]:
            return [owner for owner in fitting if not any(_is_part(owner, other) for other in fitting)]
    return []


def _is_part(owner: Owner, other: Owner) -> bool:
    more = owner.words[len(other.words) :]
    return bool(more) and _begins(owner.words, other.words) and not any(map(str.isdigit, more))


def _begins(words: Words, start: Words) -> bool:
    return words[: len(start)] == start


def choose_owner(path: Path, owners: list[Owner], patterns: Sequence[str], battery: str | None) -> Owner | None:
    found = preferred(owners, patterns)
    if battery:
        label = " ".join(words_of(battery))
        within = [owner for owner in owners if f" {label} " in f" {owner.label} "]
        found = [owner for owner in within if owner.label == label] or preferred(within, (*patterns, ""))
        if not found:
            choices = f"Choose from {_listed(owners)}" if any(one.words for one in owners) else "Leave out --battery"
            raise InputError(f"{path} has no battery '{battery}' with a voltage and a current. {choices}.")
    if len(found) > 1:
        raise InputError(f"{path} has several batteries: {_listed(found)}. Choose one with --battery.")
    return found[0] if found else None


def _listed(owners: list[Owner]) -> str:
    return ", ".join(repr(owner.label) for owner in owners[:_MOST_LISTED]) + ", ..." * (len(owners) > _MOST_LISTED)


def owned_names(names: Sequence[str], owner: Owner, owners: list[Owner]) -> list[str]:
    """What each column is to that owner. Another's columns, and any other voltage or current, are hidden."""
    others = [other.words for other in owners if not _begins(owner.words, other.words)]
    known_as = []
    for at, name in enumerate(names):
        readings = _readings(name)
        meaning = "" if any(words in readings for words in others) else _meaning(readings, owner.words)
        if at in owner.pair:
            meaning = readings[owner.words]
        elif any(match(role, meaning) for role in _PAIR):
            meaning = ""
        known_as.append(meaning)
    return known_as


def _meaning(readings: dict[Words, str], owner: Words) -> str:
    """A device's cells and SoC often lack the last word of its battery's name. A bare temperature may be its own."""
    for count in range(len(owner), 0, -1):
        quantity = readings.get(owner[:count], "")
        if _is_known(quantity) and (count == len(owner) or _is_the_batterys(quantity, quantity)):
            return quantity
    return readings.get((), "")


def unowned_names(names: Sequence[str]) -> list[str]:
    """Where the voltage and the current come from different devices, each name stands for its longest known end."""
    known_as = []
    for name in names:
        quantity = next(filter(_is_known, _readings(name).values()), name)
        known_as.append(quantity if _is_the_batterys(quantity, name) else name)
    for role in _PAIR:
        rivals = [at for at, quantity in enumerate(known_as) if match(role, quantity)]
        if any(_says_battery(names[at]) for at in rivals):
            for at in rivals:
                known_as[at] = known_as[at] if _says_battery(names[at]) else ""
    return known_as


def is_outranked(owner: Owner, names: Sequence[str]) -> bool:
    """Whether a device that does not sound like a battery stands beside a voltage and a current that do."""
    if not owner.words or _says_battery(owner.label):
        return False
    quantities = unowned_names([name for name in names if _says_battery(name)])
    return all(any(match(role, quantity) for quantity in quantities) for role in _PAIR)


def _says_battery(name: str) -> bool:
    return bool(re.search(BATTERY, " ".join(words_of(name))))


def _is_known(quantity: str) -> bool:
    named = any(match(role, quantity) for role in (*_PAIR, "temperature", "ambient"))
    return len(quantity) > 1 and (named or pack_name(quantity) is not None or name_rank(quantity) is not None)


def _is_the_batterys(quantity: str, name: str) -> bool:
    """Many things in a house have a temperature."""
    part = pack_name(quantity)
    is_temperature = match("temperature", quantity) or (part and part.kind == PROBE)
    return not is_temperature or _says_battery(name)
