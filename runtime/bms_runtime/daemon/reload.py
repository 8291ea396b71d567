"""Rereading the configuration: applying what a running daemon can, and naming the rest."""

import logging
from pathlib import Path
from typing import Any

import msgspec

from bms_runtime.daemon.cells import keep_copy, load_pack_cell, refusal
from bms_runtime.daemon.config import Config, PackConfig, is_loopback, read_config
from bms_runtime.daemon.pack import Pack
from bms_runtime.daemon.secrets import Secrets

_MOST_NAMED = 20
_log = logging.getLogger(__name__)


def reload(path: Path, running: Config, packs: list[Pack], secrets: Secrets) -> None:
    """Apply the file to the packs and to `running`. Each reload judges afresh, so an undone change is forgotten."""
    try:
        wanted = read_config(path)
    except Exception as error:
        for pack in packs:
            pack.notes["settings"] = [f"The reload failed, so all settings stay as they were, the token too: {error}"]
        return
    secrets.learn(wanted)
    _apply_token(running, wanted)
    shared = _changed(msgspec.structs.replace(running, packs=[]), msgspec.structs.replace(wanted, packs=[]), "")
    ids = {pack.id for pack in packs}
    shared += [f"packs ('{new.name}' was added)" for new in wanted.packs if new.id not in ids]
    numbers = {new.id: number for number, new in enumerate(wanted.packs)}
    for pack in packs:
        if (number := numbers.get(pack.id)) is None:
            own = [f"packs ('{pack.config.name}' was removed)"]
        else:
            own = _apply_to_pack(pack, wanted.packs[number], f"packs[{number}]")
        waiting = own + shared
        pack.notes["settings"] = [f"These changes are not applied until a restart: {_listed(waiting)}."] * bool(waiting)


def _apply_token(running: Config, wanted: Config) -> None:
    old = running.http
    new = wanted.http
    # The host that counts is the one that is listened on, whatever the file now says.
    if old and new and (new.token or is_loopback(old.host)):
        if old.token != new.token:
            _log.info("http.token has changed, and the old one no longer works.")
        old.token = new.token
        old.token_file = new.token_file


def _apply_to_pack(pack: Pack, wanted: PackConfig, where: str) -> list[str]:
    """Return the keys that wait for a restart."""
    settings = msgspec.structs.replace(wanted, source=pack.config.source, shunt=pack.config.shunt)
    try:
        pack.reconfigure(settings, load_pack_cell(settings))
    except Exception as error:
        keys = _changed(pack.config, settings, where)
        pack.notes["bundle"] = [refusal(error) + (f" Not applied: {_listed(keys)}." if keys else "")]
    else:
        pack.notes["bundle"] = keep_copy(settings.bundle, pack.store.folder)
        _log.info("%s: reloaded its cell and limits.", settings.name)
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


def _listed(keys: list[str]) -> str:
    more = len(keys) - _MOST_NAMED
    return ", ".join(keys[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
