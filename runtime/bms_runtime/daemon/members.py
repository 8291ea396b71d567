"""The packs that a template has made, which a file in each one's folder remembers across restarts."""

from contextlib import suppress
from pathlib import Path

import msgspec

from bms_bridge import InputError
from bms_runtime.daemon.config import Config, PackConfig
from bms_runtime.util.storage import NewerFormatError, decode, encode

MEMBER_VERSION = 1
MEMBER_FILE = "member.json"


class _Member(msgspec.Struct, forbid_unknown_fields=True):
    format_version: int
    key: str


def member_file(key: str) -> dict[str, bytes]:
    return {MEMBER_FILE: encode(_Member(MEMBER_VERSION, key))}


def stored_keys(folder: Path, template: PackConfig) -> list[str]:
    """A pack whose file is damaged is made again by its next message, and then finds its state."""
    keys = []
    for path in sorted(folder.glob(f"*/{MEMBER_FILE}")):
        with suppress(OSError):
            try:
                key = decode(path.read_bytes(), _Member, MEMBER_VERSION, path, "").key
            except NewerFormatError:
                raise
            except InputError:
                continue
            if template.member(key).id == path.parent.name:
                keys.append(key)
    return keys


def known_packs(config: Config) -> list[PackConfig]:
    """Those that the file names, and those that its templates have made so far."""
    assert config.storage.folder
    packs = {pack.id: pack for pack in config.packs if not pack.is_template}
    for template in config.packs:
        for key in stored_keys(config.storage.folder, template) if template.is_template else ():
            packs.setdefault(template.member(key).id, template.member(key))
    return list(packs.values())
