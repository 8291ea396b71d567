"""Making the daemon's packs, giving each its turn, and ending them."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from bms_bridge import InputError, Reading, Source, clock
from bms_runtime.daemon.cells import Cells, keep_copy
from bms_runtime.daemon.config import Config, PackConfig
from bms_runtime.daemon.feeds import Feeds, stale_after_s
from bms_runtime.daemon.outputs.health import OUTPUTS
from bms_runtime.daemon.pack import Pack
from bms_runtime.daemon.pool import Pool
from bms_runtime.daemon.requests import take_request
from bms_runtime.daemon.roster import Roster
from bms_runtime.daemon.secrets import DiscreetNotes, Secrets
from bms_runtime.daemon.state import State
from bms_runtime.daemon.storage.pack_state import restore_pack

_PACKS_PER_TICK = 200
_STOP_S = 3.0
_GOLDEN = 0.6180339887  # Its multiples spread evenly, however many there are.


@contextmanager
def under(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from error


class Packs:
    """Without `running`, it writes nothing."""

    def __init__(self, config: Config, secrets: Secrets, running: bool) -> None:
        assert config.storage.folder
        self.folder = config.storage.folder
        self.roster = Roster()
        self.roster.notes = DiscreetNotes(secrets)
        self.roster.problems = DiscreetNotes(secrets)
        self.cells = Cells()
        self.pool = Pool("estimator", 1)  # More would only take turns at the interpreter.
        self._config = config
        self._secrets = secrets
        self._running = running
        self._feeds: list[Feeds] = []
        self._next = 0
        self._stop = threading.Event()
        self._adding = threading.Lock()
        self._publish: Callable[[State], None] | None = None
        self._lock_step = False

    def add(
        self,
        settings: PackConfig,
        sources: dict[str, Source],
        where: str,
        files: Mapping[str, bytes] = {},
        readings: Sequence[Reading] = (),
    ) -> None:
        """`files` go into its folder with its first save, and `readings` are its first."""
        folder = self._config.folder_of(settings)
        if other := self.roster.like(settings.id):
            raise InputError(f"{where}.name: another pack is called '{other.config.name}'. Give each its own.")
        with under(f"{where}.{settings.cell_key}"):
            cell, refused = self.cells.or_copy(settings, folder) if self._running else (self.cells.of(settings), None)
        with under(where):
            kept = restore_pack(settings, cell, folder, repair=self._running)
            stale_s = max(map(stale_after_s, sources.values()))
            pack = Pack(settings, kept, folder, self._config.storage, stale_s, len(self._feeds) * _GOLDEN % 1)
        pack.store.losses += kept.losses
        pack.store.files |= files
        pack.notes = DiscreetNotes(self._secrets)
        pack.notes["bundle"] = [refused] if refused else []
        feeds = Feeds(pack, sources, self._stop)
        with self._adding:
            if self._stop.is_set():
                return
            self.roster.add(pack)
            self._feeds.append(feeds)
        if self._publish:
            self._start(feeds, readings)

    def start(self, publish: Callable[[State], None], lock_step: bool) -> None:
        self._publish = publish
        self._lock_step = lock_step
        for feeds in self._feeds:
            self._start(feeds, ())

    def _start(self, feeds: Feeds, readings: Sequence[Reading]) -> None:
        assert self._publish
        pack = feeds.pack
        if not pack.notes["bundle"]:
            pack.notes["bundle"] = keep_copy(pack.config.bundle, pack.store.folder)
        pack.publish = self._publish
        if not self._lock_step:
            feeds.start(self.pool, readings)
            feeds.wake()

    def step(self) -> None:
        """In lock-step, in place of the threads."""
        for feeds in self._feeds:
            feeds.step()

    def note_troubles(self, problems: list[str]) -> None:
        for pack in self.roster:
            _note_troubles(pack, problems)

    def tick(self, problems: list[str]) -> None:
        """Many packs take turns, so that a tick's cost is bounded. `problems` are those of the outputs."""
        count = len(self._feeds)
        save_period_s = self._config.storage.save_period_s(count)
        for _ in range(count if self._lock_step else min(count, _PACKS_PER_TICK)):
            feeds = self._feeds[self._next % count]
            self._next = self._next % count + 1
            feeds.look()
            _note_troubles(feeds.pack, problems)
            _tick(feeds.pack, save_period_s)

    def any_turned(self, within_s: float) -> bool:
        now_s = clock.monotonic_s()
        return not self._feeds or any(now_s - feeds.turned_s < within_s for feeds in self._feeds)

    def finish(self, progress: Callable[[], None]) -> None:
        """Stop the sources and save. `progress` is called while the saves get on."""
        with self._adding:
            self._stop.set()
        deadline_s = time.monotonic() + _STOP_S
        for feeds in self._feeds:
            feeds.wake()
        for feeds in self._feeds:
            feeds.join(deadline_s)
        for pack in self.roster:
            pack.finish()
            progress()
        deadline_s = time.monotonic() + _STOP_S
        for pack in self.roster:
            if pack.store.close(max(deadline_s - time.monotonic(), 0.0)):
                deadline_s = time.monotonic() + _STOP_S
                progress()


def _note_troubles(pack: Pack, problems: list[str]) -> None:
    if problems or pack.notes.get(OUTPUTS):
        pack.notes[OUTPUTS] = problems
    if pack.store.losses:
        pack.notes["losses"] = [loss.warning for loss in pack.store.losses if loss.is_news]


def _tick(pack: Pack, save_period_s: float) -> None:
    try:
        if take_request(pack.store.folder):
            pack.acknowledge()
        pack.tick(save_period_s)
        pack.notes.pop("tick", None)
    except Exception as error:
        pack.notes["tick"] = [f"Saving or publishing failed: {error!r}"]
