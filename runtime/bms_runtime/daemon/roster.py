"""The packs that a daemon runs. More may come at any time, and none goes."""

import threading
from collections.abc import Callable, Iterable, Iterator

from bms_bridge import InputError
from bms_runtime.daemon.pack import Pack


class Roster:
    """Any thread may read it.

    Attributes:
        notes: The warnings that are of no one pack, by who has them.
        problems: Likewise, those that mean that packs go unseen.
        on_added: Each is told of a pack that is added.
    """

    def __init__(self, packs: Iterable[Pack] = ()) -> None:
        self.notes: dict[str, list[str]] = {}
        self.problems: dict[str, list[str]] = {}
        self.on_added: list[Callable[[Pack], None]] = []
        self._packs: dict[str, Pack] = {}  # By the id in lower case, as some file systems ignore case.
        self._lock = threading.Lock()
        for pack in packs:
            self.add(pack)

    def __iter__(self) -> Iterator[Pack]:
        return iter(list(self._packs.values()))

    def __len__(self) -> int:
        return len(self._packs)

    @property
    def warnings(self) -> list[str]:
        return [text for texts in [*self.problems.values(), *self.notes.values()] for text in texts]

    def get(self, pack_id: str | None) -> Pack | None:
        pack = self.like(pack_id or "")
        return pack if pack and pack.id == pack_id else None

    def like(self, pack_id: str) -> Pack | None:
        return self._packs.get(pack_id.lower())

    def add(self, pack: Pack) -> None:
        with self._lock:
            if other := self.like(pack.id):
                raise InputError(f"Another pack is called '{other.config.name}'. Give each its own name.")
            self._packs[pack.id.lower()] = pack
        for tell in self.on_added:
            tell(pack)
