"""Starting, running, reloading and stopping."""

import errno
import logging
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Protocol

from bms_bridge import InputError, Source, clock
from bms_bridge.sources.line_source import check_shared_ports
from bms_runtime.daemon.cells import keep_copy, load_or_fall_back, load_pack_cell
from bms_runtime.daemon.config import Config, read_config
from bms_runtime.daemon.feeds import Feeds, new_sources, stale_after_s
from bms_runtime.daemon.outputs.health import OUTPUTS
from bms_runtime.daemon.outputs.json_lines import JsonLines
from bms_runtime.daemon.pack import Pack
from bms_runtime.daemon.reload import reload
from bms_runtime.daemon.requests import take_request
from bms_runtime.daemon.secrets import DiscreetNotes, Secrets
from bms_runtime.daemon.state import State
from bms_runtime.daemon.stepper import Stepper
from bms_runtime.daemon.storage.pack_state import restore_pack
from bms_runtime.daemon.system import locked, logging_to_stderr, notify, share_one_heap

_TICK_S = 0.2
_STUCK_S = 10.0
_STOP_S = 3.0
_log = logging.getLogger(__name__)


class Output(Protocol):
    """The constructor checks its settings and opens nothing."""

    @property
    def problem(self) -> str | None:
        """Why states do not get out, while they do not."""

    def start(self) -> None: ...
    def publish(self, state: State) -> None: ...
    def close(self) -> None: ...


@contextmanager
def _under(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from error


def _build(
    path: Path, config: Config, secrets: Secrets, running: bool
) -> tuple[dict[Pack, dict[str, Source]], list[Output]]:
    packs: dict[Pack, dict[str, Source]] = {}
    for number, settings in enumerate(config.packs):
        where, folder = f"packs[{number}]", config.folder_of(settings)
        sources = new_sources(settings, path.parent, where)
        chosen = next((key for key in ("bundle", "cell", "chemistry") if getattr(settings, key)), "cell")
        with _under(f"{where}.{chosen}"):
            cell, refused = load_or_fall_back(settings, folder) if running else (load_pack_cell(settings), None)
        with _under(where):
            kept = restore_pack(settings, cell, folder, repair=running)
            pack = Pack(settings, kept, folder, config.storage, max(map(stale_after_s, sources.values())))
        pack.store.losses += kept.losses
        pack.notes = DiscreetNotes(secrets)
        pack.notes["bundle"] = [refused] if refused else []
        packs[pack] = sources
    check_shared_ports(source for own in packs.values() for source in own.values())
    outputs: list[Output] = [JsonLines(config.jsonl)] if config.jsonl else []
    if config.http:
        from bms_runtime.daemon.outputs.http import Http  # Loaded only if used, to keep the daemon small.

        outputs.append(Http(config.http, list(packs)))
    if config.mqtt:
        from bms_runtime.daemon.outputs.mqtt import Mqtt

        outputs.append(Mqtt(config.mqtt, config.packs))
    return packs, outputs


def check(path: Path) -> Config:
    """Everything but opening ports. It writes nothing, so is safe beside a running daemon."""
    config = read_config(path)
    _build(path, config, Secrets(), running=False)
    return config


def run(path: Path, lock_step: bool = False) -> None:
    share_one_heap()
    stop = threading.Event()
    reload_asked = threading.Event()
    signals: list[int] = []  # A handler may interrupt a thread that holds an event's lock, so it only takes a note.
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda caught, _: signals.append(caught))
    config = read_config(path)
    stepper = Stepper() if lock_step else None
    if stepper:
        stepper.set_clock()
        config.jsonl = None  # Standard output carries the answers.
    secrets = Secrets()
    secrets.learn(config)
    with logging_to_stderr(secrets), ExitStack() as stack:
        assert config.storage.folder
        stack.enter_context(locked(config.storage.folder))
        _check_writable(config.storage.folder)
        packs, outputs = _build(path, config, secrets, running=True)
        outputs += [stepper] if stepper else []
        for output in outputs:
            output.start()
            stack.enter_context(closing(output))
        _note_troubles(list(packs), outputs)
        feeds = [Feeds(pack, sources, stop) for pack, sources in packs.items()]
        for pack, feed in zip(packs, feeds, strict=True):
            if not pack.notes["bundle"]:
                pack.notes["bundle"] = keep_copy(pack.config.bundle, pack.store.folder)
            pack.publish = lambda state: _publish(outputs, state)
            pack.store.start()
            if not stepper:
                feed.start()
        reloading = (reload_asked, path, config, list(packs), secrets)
        threading.Thread(target=_reload_when_asked, args=reloading, daemon=True).start()
        stack.callback(_finish, list(packs), feeds, stop)
        _log.info("Running %s, with state in %s.", ", ".join(p.config.name for p in packs), config.storage.folder)
        notify("READY=1")
        while stepper and not signals:
            for feed in feeds:
                feed.step()
            _tick(list(packs), feeds, outputs)
            for pack in packs:
                pack.store.settle()
            if not stepper.answer():
                return
        while not set(signals) - {signal.SIGHUP}:
            if signal.SIGHUP in signals:
                signals.remove(signal.SIGHUP)
                reload_asked.set()
            _tick(list(packs), feeds, outputs)
            time.sleep(_TICK_S)


def _check_writable(folder: Path) -> None:
    if folder.exists() and not os.access(folder, os.W_OK) and not os.statvfs(folder).f_flag & os.ST_RDONLY:
        raise InputError(f"storage.folder: {folder}: {os.strerror(errno.EACCES)}. Give it to the daemon's user.")


def _note_troubles(packs: list[Pack], outputs: list[Output]) -> None:
    problems = [problem for output in outputs if (problem := output.problem)]
    for pack in packs:
        pack.notes[OUTPUTS] = problems
        pack.notes["losses"] = [loss.warning for loss in pack.store.losses if loss.is_news]


def _tick(packs: list[Pack], feeds: list[Feeds], outputs: list[Output]) -> None:
    _note_troubles(packs, outputs)
    for pack in packs:
        try:
            if take_request(pack.store.folder):
                pack.acknowledge()
            pack.tick()
            pack.notes["tick"] = []
        except Exception as error:
            pack.notes["tick"] = [f"Saving or publishing failed: {error!r}"]
    # A restart would interrupt the healthy packs too, so one that is stuck is only reported.
    if any(clock.monotonic_s() - feed.turned_s < _STUCK_S for feed in feeds):
        notify("WATCHDOG=1")


def _publish(outputs: list[Output], state: State) -> None:
    for output in outputs:
        try:
            output.publish(state)
        except Exception as error:
            _log.debug("%s failed to publish: %r", type(output).__name__, error)


def _reload_when_asked(asked: threading.Event, path: Path, config: Config, packs: list[Pack], secrets: Secrets) -> None:
    while asked.wait():
        asked.clear()
        reload(path, config, packs, secrets)


def _finish(packs: list[Pack], feeds: list[Feeds], stop: threading.Event) -> None:
    notify("STOPPING=1")
    stop.set()
    deadline_s = time.monotonic() + _STOP_S
    for feed in feeds:
        feed.join(deadline_s - time.monotonic())
    for pack in packs:
        pack.finish()
    for pack in packs:
        pack.store.close(max(deadline_s + _STOP_S - time.monotonic(), 0.1))
    _log.info("Stopped.")
