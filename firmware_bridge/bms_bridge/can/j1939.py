"""SAE J1939: a message is known by its parameter group, whoever sends it, and high raw values are codes."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from bms_bridge.can.senders import Senders

_FIRST_BROADCAST = 240
_STAND_IN = 0xFE


def _is_addressed(identifier: int) -> bool:
    return identifier >> 16 & 0xFF < _FIRST_BROADCAST


def group_of(identifier: int) -> int:
    """The PGN. It leaves out the priority, the sender and any destination."""
    return identifier >> 8 & (0x3FF00 if _is_addressed(identifier) else 0x3FFFF)


def is_j1939(database: Any, message: Any) -> bool:
    protocol = database.dbc.attributes.get("ProtocolType") if database.dbc else None
    declared = message.protocol == "j1939" or (protocol is not None and str(protocol.value).upper() == "J1939")
    return declared and message.is_extended_frame


def first_code(signal: Any, is_flag: bool) -> int | None:
    """The lowest raw value that is no measurement."""
    ones = (1 << signal.length) - 1
    if signal.is_signed or signal.is_float or signal.length == 1:
        return None
    if is_flag:  # Its "error" counts as a trip. A DBC that names all ones has given it a meaning.
        return None if ones in (signal.choices or {}) else ones
    if signal.length % 8:
        return ones - 1
    first = 0xFB << signal.length - 8
    # Editors mark a DBC as J1939 by default. So where a signal's range runs into the codes, only "error" and
    # "not available" are kept out.
    ranged_on = signal.maximum is not None and signal.maximum > signal.offset + (first - 0.5) * signal.scale
    return 0xFE << signal.length - 8 if ranged_on else first


class Groups:
    """Finds the DBC's message for a frame.

    Args:
        wanted: The identifiers of the J1939 messages that the map uses.
        every: Those of all extended messages. Where several share a group, the DBC means their addresses.
        senders: Chooses among the devices that send one group.
    """

    def __init__(self, wanted: Iterable[int], every: Iterable[int], senders: Senders) -> None:
        counts = Counter(map(group_of, every))
        self._messages = {group_of(one): one for one in wanted if counts[group_of(one)] == 1}
        self._senders = senders
        self._exact: set[int] = set()

    def __bool__(self) -> bool:
        return bool(self._messages)

    def message(self, identifier: int) -> int | None:
        """The identifier under which to look the frame up, or None where it is another device's."""
        known = self._messages.get(group_of(identifier))
        if known is None:
            return identifier
        sender = identifier & 0xFF
        if _is_addressed(known) and sender == known >> 8 & 0xFF != _STAND_IN and sender != known & 0xFF:
            return None  # The same group the other way is the request.
        if identifier == known:
            self._exact.add(known)
        elif known in self._exact and sender == known & 0xFF:
            return None  # The DBC's own identifier is on the bus, so it meant its destination too.
        return known if self._senders.takes(known, sender, sender == known & 0xFF) else None
