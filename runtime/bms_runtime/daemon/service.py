"""Starting, running, reloading and stopping."""

import errno
import logging
import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from bms_bridge import InputError, Source
from bms_bridge.sources.line_source import share_ports
from bms_runtime.daemon.config import Config, read_config
from bms_runtime.daemon.feeds import new_sources
from bms_runtime.daemon.outputs.json_lines import JsonLines
from bms_runtime.daemon.packs import Packs, under
from bms_runtime.daemon.reload import reload
from bms_runtime.daemon.secrets import Secrets
from bms_runtime.daemon.state import State
from bms_runtime.daemon.stepper import Stepper
from bms_runtime.daemon.storage.pack_state import PackState
from bms_runtime.daemon.system import collect_seldom, locked, logging_to_stderr, notify, share_one_heap
from bms_runtime.util.wording import some_of

if TYPE_CHECKING:
    from bms_runtime.daemon.templates import Template

_TICK_S = 0.2
_STUCK_S = 10.0
_log = logging.getLogger(__name__)


class Output(Protocol):
    """The constructor checks its settings and opens nothing."""

    @property
    def problem(self) -> str | None:
        """Why states do not get out, while they do not."""

    def start(self) -> None: ...
    def publish(self, state: State) -> None: ...
    def close(self) -> None: ...


def _add_packs(path: Path, config: Config, packs: Packs) -> "list[Template]":
    """What only some configurations need is imported late, to keep the daemon small."""
    templates = []
    every_source: list[Source] = []
    for number, settings in enumerate(config.packs):
        where = f"packs[{number}]"
        sources = new_sources(settings, path.parent, where)
        every_source += sources.values()
        if settings.is_template:
            from bms_runtime.daemon.templates import Template

            with under(f"{where}.{settings.cell_key}"):
                cell = packs.cells.of(settings)
            with under(where):
                PackState(settings, cell)  # So that bad settings do not wait for the first pack.
            templates.append(Template(settings, sources["source"], where, packs))
        else:
            packs.add(settings, sources, where)
    share_ports(every_source)
    for template in templates:
        template.restore()
    return templates


def _outputs(config: Config, packs: Packs) -> list[Output]:
    outputs: list[Output] = [JsonLines(config.jsonl)] if config.jsonl else []
    if config.http:
        from bms_runtime.daemon.outputs.http import Http

        outputs.append(Http(config.http, packs.roster))
    if config.mqtt:
        from bms_runtime.daemon.outputs.mqtt import Mqtt

        outputs.append(Mqtt(config.mqtt, packs.roster))
    return outputs


def check(path: Path) -> Config:
    """Everything but opening ports. It writes nothing, so is safe beside a running daemon."""
    config = read_config(path)
    packs = Packs(config, Secrets(), running=False)
    _add_packs(path, config, packs)
    if problems := packs.roster.warnings:
        raise InputError(problems[0])
    _outputs(config, packs)
    return config


def run(path: Path, lock_step: bool = False) -> None:
    share_one_heap()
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
        packs = Packs(config, secrets, running=True)
        stack.enter_context(locked(packs.folder))
        _check_writable(packs.folder)
        templates = _add_packs(path, config, packs)
        outputs = _outputs(config, packs) + ([stepper] if stepper else [])
        for output in outputs:
            output.start()
            stack.enter_context(closing(output))
        collect_seldom()
        packs.note_troubles(_problems(outputs))
        packs.start(partial(_publish, outputs), lock_step)
        stack.callback(_finish, packs)
        for template in templates:
            template.start()
            stack.callback(template.close)
        reloading = partial(reload, path, config, packs.roster, secrets, templates, packs.cells)
        threading.Thread(target=_when_asked, args=(reload_asked, reloading), daemon=True).start()
        _log.info("Running %s, with state in %s.", some_of([one.name for one in config.packs]), packs.folder)
        notify("READY=1")
        while stepper and not signals:
            packs.step()
            _tick(packs, templates, outputs)
            for pack in packs.roster:
                pack.store.settle()
            if not stepper.answer():
                return
        while not set(signals) - {signal.SIGHUP}:
            if signal.SIGHUP in signals:
                signals.remove(signal.SIGHUP)
                reload_asked.set()
            _tick(packs, templates, outputs)
            time.sleep(_TICK_S)


def _check_writable(folder: Path) -> None:
    if folder.exists() and not os.access(folder, os.W_OK) and not os.statvfs(folder).f_flag & os.ST_RDONLY:
        raise InputError(f"storage.folder: {folder}: {os.strerror(errno.EACCES)}. Give it to the daemon's user.")


def _problems(outputs: list[Output]) -> list[str]:
    return [problem for output in outputs if (problem := output.problem)]


def _tick(packs: Packs, templates: "list[Template]", outputs: list[Output]) -> None:
    packs.tick(_problems(outputs))
    for template in templates:
        template.wake()
    # A restart would interrupt the healthy packs too, so one that is stuck is only reported.
    if packs.any_turned(_STUCK_S):
        notify("WATCHDOG=1")


def _publish(outputs: list[Output], state: State) -> None:
    for output in outputs:
        try:
            output.publish(state)
        except Exception as error:
            _log.debug("%s failed to publish: %r", type(output).__name__, error)


def _when_asked(asked: threading.Event, action: Callable[[], None]) -> None:
    while asked.wait():
        asked.clear()
        action()


def _finish(packs: Packs) -> None:
    notify("STOPPING=1")
    packs.finish(lambda: notify("EXTEND_TIMEOUT_USEC=10000000"))  # A thousand saves may take a while.
    _log.info("Stopped.")
