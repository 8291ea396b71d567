"""What every source of live readings is."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from bms_bridge import clock
from bms_bridge.errors import InputError
from bms_bridge.sampler import Reading
from bms_bridge.settings import Settings

_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.25, 5.0


class Source(ABC):
    """A live link to a BMS, which is reopened when it fails.

    A subclass gives `settings_type`, `connect`, `poll` and `disconnect`; a user calls `read` and `close`. The
    constructor checks its settings and opens nothing. Only one thread uses a source.

    Args:
        settings: An instance of `settings_type`.

    Attributes:
        settings_type: The class into which `new_source` reads the settings.
        link_errors: The exceptions that mean a failed link. Any other reaches the caller of `read`.
        problem: Why the link is down, or None.
    """

    settings_type: ClassVar[type] = Settings
    address_key: ClassVar[str] = "port"  # The setting that `bms inspect` fills from its argument.
    link_errors: ClassVar[tuple[type[Exception], ...]] = (OSError, InputError)

    def __init__(self, settings: Any) -> None:
        self.settings = settings
        self.problem: str | None = None
        self._connected, self._wait_s, self._retry_s = False, _FIRST_WAIT_S, 0.0

    @abstractmethod
    def connect(self) -> None:
        """Open the link, or raise one of `link_errors`."""

    @abstractmethod
    def poll(self, timeout_s: float) -> list[Reading]:
        """Return as soon as there is a reading, and at the latest after about `timeout_s`."""

    @abstractmethod
    def disconnect(self) -> None:
        """Close the link. It is also called after a `connect` that failed."""

    @property
    def warnings(self) -> list[str]:
        return []

    def send(self, estimate: Mapping[str, Any], alarm_bits: int) -> None:  # noqa: B027
        """Pass an estimate to the device, where the settings ask for that. It must not wait."""

    def read(self, timeout_s: float) -> list[Reading]:
        """Wait for readings, opening the link if need be.

        Args:
            timeout_s: About how long to wait.

        Returns:
            The new readings. A link that fails gives none and sets `problem`. It is reopened, ever less often.
        """
        try:
            if not self._connected:
                time.sleep(min(max(self._retry_s - clock.monotonic_s(), 0), timeout_s))
                if clock.monotonic_s() < self._retry_s:
                    return []
                self.connect()
                self._connected, self.problem = True, None
            readings = self.poll(timeout_s)
        except self.link_errors as error:
            self.close()
            self.problem = str(error) or type(error).__name__
            self._retry_s, self._wait_s = clock.monotonic_s() + self._wait_s, min(2 * self._wait_s, _LONGEST_WAIT_S)
            return []
        if readings:
            self._wait_s = _FIRST_WAIT_S
        return readings

    def close(self) -> None:
        """Close the link. A later `read` opens it again."""
        self._connected = False
        try:
            self.disconnect()
        except self.link_errors:  # A device that has vanished cannot be told goodbye.
            return


class PortlessSource(Source):
    """A source that may have no port of its own, and then needs no thread of its own either.

    Attributes:
        dropped: How many of its messages found no room.
    """

    dropped = 0
    _wake: Callable[[], None] | None = None

    @property
    def needs_looks(self) -> bool:
        """Whether a reading may become ready with no `wake`."""
        return True

    def wake_with(self, wake: Callable[[], None]) -> bool:
        """Ask, before the first read, to be told when there is something to read.

        Returns:
            Whether `read(0)` will do, called after each `wake` and every few seconds; more often with `needs_looks`.
        """
        self._wake = wake
        return True
