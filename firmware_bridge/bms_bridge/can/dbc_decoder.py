"""Frames to values, through a DBC and a signal map."""

import copy
import difflib
import math
import re
from collections import defaultdict
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import cantools

from bms_bridge.bms_soc import reading_at_full, soc_symbol
from bms_bridge.can.dbc import load_dbc
from bms_bridge.can.frame import Frame
from bms_bridge.can.j1939 import Groups, first_code, is_j1939
from bms_bridge.can.senders import Senders
from bms_bridge.can.signal_map import Signal, SignalMap
from bms_bridge.errors import InputError
from bms_bridge.flags import worst
from bms_bridge.map_keys import targets
from bms_bridge.sampler import MAX_CELLS, Values, tripped_value
from bms_bridge.units import Dimension, Unit, find_unit, own_unit

_NOT_AVAILABLE = re.compile(r"\b(sna|n/?a)\b|not.?avail|unavail|invalid|undefined|\berror|\binit", re.I)
_FLAG_NOT_AVAILABLE = re.compile(r"\b(sna|n/?a)\b|not.?avail|unavail", re.I)  # A flag's "error" is what it is for.


class _Field:
    """One signal in a message of its own, so that neighbours which overlap it or are cut off do not matter."""

    def __init__(self, message: Any, signal: Any, signed: bool | None = None) -> None:
        self.signal = alone = copy.copy(signal)
        alone.is_multiplexer, alone.multiplexer_ids, alone.multiplexer_signal = False, None, None
        alone.is_signed = signal.is_signed if signed is None else signed
        first_bit = signal.start if signal.byte_order == "little_endian" else signal.start ^ 7
        self._bytes = (first_bit + signal.length + 7) // 8
        self._message = cantools.database.Message(0, message.name, self._bytes, [alone], strict=False)

    def raw(self, data: bytes) -> float | None:
        if len(data) < self._bytes:
            return None
        values: Any = self._message.decode_simple(data[: self._bytes], decode_choices=False, scaling=False)
        return values[self.signal.name]

    def scaled(self, raw: float) -> float:
        return raw * self.signal.scale + self.signal.offset


@dataclass
class _Mapped:
    name: str
    part: int
    field: _Field
    scale: float
    offset: float
    not_available: list[float]
    conditions: list[tuple[_Field, float]]
    index: _Field | None
    is_flag: bool
    active: tuple[float, ...]
    first_code: float  # Raw values from this one up are no measurement.

    def value(self, raw: float, data: bytes) -> float | None:
        if raw >= self.first_code:
            return None
        value = self.field.scaled(raw)
        half_bit = abs(self.field.signal.scale) / 2
        if any(abs(value - code) <= half_bit for code in self.not_available) or not math.isfinite(value):
            return None
        if any((got := field.raw(data)) is None or field.scaled(got) != want for field, want in self.conditions):
            return None
        if self.active:
            return float(any(abs(value - code) <= half_bit for code in self.active))
        value = round(value * self.scale + self.offset, 9)
        return float(value != 0) if self.is_flag else value


def _unit(dimension: Dimension | None, spec: Signal, signal: Any) -> Unit:
    """The SoC has no dimension, and no unit that could be assumed."""
    if spec.scale is not None:
        return Unit("")
    if dimension:
        return find_unit(dimension, signal.unit or "") or own_unit(dimension)
    if symbol := soc_symbol(signal.unit or ""):
        return Unit(symbol, 1 / reading_at_full(symbol))
    raise InputError(
        f"soc: the DBC does not say that {signal.name} is in per cent or a fraction. Give the scale that makes it a "
        f"fraction, as for per cent: soc = {{ signal = '{spec.signal}', scale = 0.01 }}."
    )


class DbcDecoder:
    """Several signals for voltage or for current are summed, once each of them has come anew.

    Of several for one flag, any one trips it or opens the switch.
    """

    def __init__(self, signals: SignalMap) -> None:
        assert signals.dbc
        self._path, self._database = signals.dbc, load_dbc(signals.dbc)
        self.warnings: dict[str, str] = {}
        self.names: dict[str, str] = {}
        # By identifier, then by the multiplexer values that select them.
        self._frames: dict[tuple[int, bool], dict[tuple, list[_Mapped]]] = defaultdict(lambda: defaultdict(list))
        self._selectors: dict[tuple[int, str], _Field] = {}
        self._parts: dict[str, list[float | None]] = {}
        self._j1939 = signals.j1939
        for key, target, dimension, given in targets(signals):
            is_flag = tripped_value(target) is not None
            entries: list[Any] = given if isinstance(given, list) else [given]
            specs = [Signal(signal=entry) if isinstance(entry, str) else entry for entry in entries]
            found = [(spec, *pair) for spec in specs for pair in self._find(key, spec.signal, is_flag)]
            flip = -1 if key == "current" and signals.sign == "discharge-positive" else 1
            for part, (spec, message, signal) in enumerate(found):
                self._map(key, target, dimension, part, spec, message, signal, flip)
            if found:
                role = "flags" if is_flag else key
                self.names[role] = ", ".join(filter(None, (self.names.get(role), *(spec.signal for spec in specs))))
            if len(found) > 1 and not target.endswith("."):
                if key == "soc":
                    raise InputError(f"soc takes one signal, not {len(found)}. Name the whole pack's.")
                if key.startswith("cell"):
                    raise InputError(f"{key} takes one signal, not {len(found)}. List all cells under cells.")
                self._parts[target] = [None] * len(found)
        extended = [message for message in self._database.messages if message.is_extended_frame]
        wanted = [one.frame_id for one in extended if (one.frame_id, True) in self._frames and self._is_j1939(one)]
        self._groups = Groups(wanted, (one.frame_id for one in extended), Senders(signals.address, self.warnings))
        if signals.address is not None and not self._groups:
            raise InputError(
                "address chooses among the senders of a J1939 message, and here the DBC fixes each identifier. "
                "Leave it out, or set j1939 = true."
            )

    def _is_j1939(self, message: Any) -> bool:
        return is_j1939(self._database, message) if self._j1939 is None else self._j1939 and message.is_extended_frame

    def _find(self, key: str, pattern: str, is_flag: bool) -> list[tuple[Any, Any]]:
        owner, _, name = pattern.rpartition(".")
        several = "*" in pattern or "?" in pattern
        every = [(message, signal) for message in self._database.messages for signal in message.signals]
        found = [
            (message, signal)
            for message, signal in every
            if fnmatchcase(signal.name, name)
            and (not owner or fnmatchcase(message.name, owner) or owner.lower() == hex(message.frame_id))
            and not (several and ((signal.length == 1 and not is_flag) or signal.is_multiplexer))
        ]
        if not found:
            near = difflib.get_close_matches(name, {signal.name for _, signal in every}, 5, 0.4)
            hint = f"The nearest are {', '.join(near)}." if near else "Check the name and the file."
            raise InputError(f"{key}: {self._path} has no signal '{pattern}'. {hint}")
        if len(found) > 1 and not several:
            choices = ", ".join(f"{message.name}.{name} ({message.frame_id:#x})" for message, _ in found[:8])
            raise InputError(f"{key}: {self._path} has '{name}' in {len(found)} messages. Choose from {choices}.")
        return sorted(found, key=lambda pair: re.sub(r"\d+", lambda m: m[0].zfill(9), f"{pair[1].name} {pair[0].name}"))

    def _map(
        self,
        key: str,
        target: str,
        dimension: Dimension | None,
        part: int,
        spec: Signal,
        message: Any,
        signal: Any,
        flip: int,
    ) -> None:
        def sibling(name: str) -> Any:
            name = name.replace("*", signal.name)
            if name not in (names := {other.name: other for other in message.signals}):
                raise InputError(f"{key}: the message {message.name} has no signal '{name}'. Check when and index.")
            return names[name]

        selection: list[tuple[_Field, frozenset[int]]] = []
        member = signal
        while member.multiplexer_ids and member.multiplexer_signal and len(selection) < 8:
            selector = sibling(member.multiplexer_signal)
            if (message.frame_id, selector.name) not in self._selectors:
                self._selectors[message.frame_id, selector.name] = _Field(message, selector)
            selection.append((self._selectors[message.frame_id, selector.name], frozenset(member.multiplexer_ids)))
            member = selector
        field = _Field(message, signal, spec.signed)
        is_flag = tripped_value(target) is not None
        if spec.active and not is_flag:
            raise InputError(f"{key}: active is only for protections, warnings and switches. Leave it out.")
        unit = Unit("") if is_flag else _unit(dimension, spec, signal)
        unknown = _FLAG_NOT_AVAILABLE if is_flag else _NOT_AVAILABLE
        labelled = [field.scaled(raw) for raw, text in (signal.choices or {}).items() if unknown.search(str(text))]
        if key == "current" and not field.signal.is_signed and signal.offset == 0 and not spec.offset and not part:
            self.warnings["unsigned"] = (
                f"The DBC has {signal.name} unsigned, so it cannot change direction. If it should, set signed = true."
            )
        code = first_code(field.signal, is_flag) if self._is_j1939(message) else None
        mapped = _Mapped(
            f"{target}{part + 1}" if target.endswith(".") and not spec.index else target,
            part,
            field,
            flip * (unit.scale if spec.scale is None else spec.scale),
            flip * (unit.offset + spec.offset),
            [*spec.not_available, *labelled],
            [(_Field(message, sibling(name)), value) for name, value in (spec.when or {}).items()],
            _Field(message, sibling(spec.index)) if spec.index and target.endswith(".") else None,
            is_flag,
            spec.active,
            math.inf if code is None or field.scaled(code) in spec.active else code,
        )
        self._frames[message.frame_id, message.is_extended_frame][tuple(selection)].append(mapped)

    @property
    def identifiers(self) -> list[int]:
        return sorted(identifier for identifier, _ in self._frames)

    def requests(self) -> list[Frame]:
        return []

    def decode(self, frame: Frame) -> Values:
        identifier = self._groups.message(frame.identifier) if frame.extended else frame.identifier
        if identifier is None:
            return {}
        values: Values = {}
        selected: dict[_Field, float | None] = {}
        for selection, members in self._frames.get((identifier, frame.extended), {}).items():
            for selector, wanted in selection:
                if selector not in selected:
                    selected[selector] = selector.raw(frame.data)
                if selected[selector] not in wanted:
                    break
            else:
                for mapped in members:
                    self._read(mapped, frame.data, values)
        return values

    def _read(self, mapped: _Mapped, data: bytes, values: Values) -> None:
        if (raw := mapped.field.raw(data)) is None:
            return
        value, parts = mapped.value(raw, data), self._parts.get(mapped.name)
        if mapped.index:
            if (number := mapped.index.raw(data)) is not None and 0 <= number <= MAX_CELLS:
                values[f"{mapped.name}{int(number)}"] = value
        elif mapped.is_flag and parts:
            parts[mapped.part] = value
            values[mapped.name] = worst(parts, tripped_value(mapped.name))
        elif parts is None or value is None:
            values[mapped.name] = value
        else:
            parts[mapped.part] = value
            if None not in parts:
                values[mapped.name], parts[:] = sum(filter(None, parts), 0.0), [None] * len(parts)
