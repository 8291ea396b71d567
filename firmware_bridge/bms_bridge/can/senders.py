"""Keeping to one sender where several send the same messages, so that two batteries are not read as one."""

_MAX_NAMED = 8


class Senders:
    """With `address`, only that one is read. Otherwise each message is taken from the sender that was heard first."""

    def __init__(self, address: int | None, warnings: dict[str, str]) -> None:
        self._address = address
        self._warnings = warnings
        self._ranks: dict[int, int] = {}
        self._chosen: dict[int, int] = {}  # By message.
        self._passed_over: set[int] = set()

    def takes(self, message: int, sender: int, preferred: bool = False) -> bool:
        """A `preferred` sender displaces any other."""
        if self._address is not None:
            return sender == self._address
        self._ranks.setdefault(sender, -1 if preferred else len(self._ranks))
        chosen = self._chosen.setdefault(message, sender)
        if chosen == sender:
            return True
        chosen, other = sorted((chosen, sender), key=self._ranks.__getitem__)
        self._chosen[message] = chosen
        if other not in self._passed_over and len(self._passed_over) < _MAX_NAMED:
            self._passed_over.add(other)
            others = ", ".join(f"{address:#04x}" for address in sorted(self._passed_over))
            self._warnings["senders"] = (
                f"Several devices send these messages. Address {chosen:#04x} is read, and not {others}. "
                f"Choose one in the signal map, as in address = {other:#04x}."
            )
        return chosen == sender
