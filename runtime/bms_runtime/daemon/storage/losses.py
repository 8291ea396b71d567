"""What was lost from the disk, for the operator to hear of."""

from dataclasses import dataclass, field
from os.path import exists
from pathlib import Path

from bms_bridge import clock

_SHOWN_S = 86_400.0


@dataclass
class Loss:
    """Nothing brings it back, so it is news for a day, or until the damaged files are cleared away."""

    sentence: str
    remains: list[Path] = field(default_factory=list)
    found_s: float = field(default_factory=lambda: clock.monotonic_s())

    @property
    def is_news(self) -> bool:
        cleared = bool(self.remains) and not any(map(exists, self.remains))
        return not cleared and clock.monotonic_s() - self.found_s < _SHOWN_S

    @property
    def warning(self) -> str:
        names = " and ".join(path.name for path in self.remains)
        return f"{self.sentence} Check the disk" + (f", then remove {names}." if names else ".")
