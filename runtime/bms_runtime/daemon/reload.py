"""Rereading the configuration: applying what a running daemon can, and naming the rest."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

import msgspec

from bms_runtime.daemon.cells import Cells, keep_copy, refusal
from bms_runtime.daemon.config import Config, PackConfig, is_loopback, read_config
from bms_runtime.daemon.pack import Pack
from bms_runtime.daemon.roster import Roster
from bms_runtime.daemon.secrets import Secrets
from bms_runtime.daemon.storage.pack_state import PackState
from bms_runtime.util.wording import some_of

_log = logging.getLogger(__name__)


class _Template(Protocol):
    config: PackConfig
    keys: list[str]


def reload(
    path: Path, running: Config, roster: Roster, secrets: Secrets, templates: Sequence[_Template], cells: Cells
) -> None:
    """Apply the file to the packs and to `running`. Each reload judges afresh, so an undone change is forgotten."""
    try:
        wanted = read_config(path)
    except Exception as error:
        failure = [f"The reload failed, so all settings stay as they were, the token too: {error}"]
        roster.notes["settings"] = failure if templates else []
        for pack in roster:
            pack.notes["settings"] = failure
        return
    secrets.learn(wanted)
    cells.forget()
    _apply_token(running, wanted)
    shared = _changed(msgspec.structs.replace(running, packs=[]), msgspec.structs.replace(wanted, packs=[]), "")
    ids = {old.id for old in running.packs}
    shared += [f"packs ('{new.name}' was added)" for new in wanted.packs if new.id not in ids]
    entries = {new.id: (new, f"packs[{number}]") for number, new in enumerate(wanted.packs)}
    of_templates = []
    for template in templates:
        if entry := entries.get(template.config.id):
            entries |= {entry[0].member(key).id: (entry[0].member(key), entry[1]) for key in list(template.keys)}
            of_templates += _apply_to_template(template, *entry, cells)
        else:
            of_templates.append(f"packs ('{template.config.name}' was removed)")
    roster.notes["settings"] = _waiting(of_templates + shared) if templates else []
    applied = []
    for pack in roster:
        if entry := entries.get(pack.id):
            own = _apply_to_pack(pack, *entry, cells)
            applied += [pack.config.name] * (not pack.notes["bundle"])
        else:
            own = [f"packs ('{pack.config.name}' was removed)"]
        pack.notes["settings"] = _waiting(own + shared)
    if applied:
        _log.info("%s: reloaded the cell and limits.", some_of(applied))


def _waiting(keys: list[str]) -> list[str]:
    return [f"These changes are not applied until a restart: {some_of(keys)}."] * bool(keys)


def _apply_to_template(template: _Template, wanted: PackConfig, where: str, cells: Cells) -> list[str]:
    """Return the keys that are not applied."""
    settings = msgspec.structs.replace(wanted, source=template.config.source)
    with suppress(Exception):  # Its packs give the cause.
        PackState(settings, cells.of(settings))
        template.config = settings
    return _changed(template.config, wanted, where)


def _apply_token(running: Config, wanted: Config) -> None:
    old = running.http
    new = wanted.http
    # The host that counts is the one that is listened on, whatever the file now says.
    if old and new and (new.token or is_loopback(old.host)):
        if old.token != new.token:
            _log.info("http.token has changed, and the old one no longer works.")
        old.token = new.token
        old.token_file = new.token_file


def _apply_to_pack(pack: Pack, wanted: PackConfig, where: str, cells: Cells) -> list[str]:
    """Return the keys that wait for a restart."""
    settings = msgspec.structs.replace(wanted, source=pack.config.source, shunt=pack.config.shunt)
    try:
        pack.reconfigure(settings, cells.of(settings))
    except Exception as error:
        keys = _changed(pack.config, settings, where)
        pack.notes["bundle"] = [refusal(error) + (f" Not applied: {some_of(keys)}." if keys else "")]
    else:
        pack.notes["bundle"] = keep_copy(settings.bundle, pack.store.folder)
    return _changed(settings, wanted, where)


def _changed(old: Any, new: Any, key: str) -> list[str]:
    """The keys that differ, and never their values, which may be secret."""
    old_table = _table(old)
    new_table = _table(new)
    if old_table is None or new_table is None:
        return [] if old == new else [key]
    return [
        found
        for name in old_table | new_table
        for found in _changed(old_table.get(name), new_table.get(name), f"{key}.{name}".lstrip("."))
    ]


def _table(value: Any) -> dict[str, Any] | None:
    if isinstance(value, msgspec.Struct):
        return msgspec.structs.asdict(value)
    return value if isinstance(value, dict) else None
