"""A message's values by name: its topic, then the keys that lead to each in its JSON."""

from typing import Any

import msgspec

from bms_bridge.sampler import MAX_CELLS

MAX_NAMES = 2 * MAX_CELLS
_MAX_DEPTH = 6
_MAX_NAME_CHARS = 200
_WRAPPERS = ("state", "value")  # These say nothing of what a value is.
_decode = msgspec.json.Decoder().decode


def plain_name(topic: str) -> str:
    stem, _, last = topic.rpartition("/")
    return stem if stem and last in _WRAPPERS else topic


def named_values(topic: str, payload: bytes) -> dict[str, Any]:
    """Text that is no JSON, such as ON or nan, is one value."""
    try:
        content = _decode(payload)
    except (msgspec.MsgspecError, RecursionError, UnicodeDecodeError):
        content = _lenient(payload)
    found: dict[str, Any] = {}
    _gather(plain_name(topic), content, found, _MAX_DEPTH)
    if len(topic) + len(payload) <= _MAX_NAME_CHARS:
        return found
    return {name: value for name, value in found.items() if len(name) <= _MAX_NAME_CHARS}


def _lenient(payload: bytes) -> Any:
    """Small boards write a failed sensor's value as nan, which JSON lacks."""
    mended = payload
    for word in (b"NaN", b"nan", b"-Infinity", b"Infinity", b"-inf", b"inf"):
        for lead in (b":", b": ", b",", b", ", b"["):
            mended = mended.replace(lead + word, lead + b"null")
    try:
        return _decode(mended)
    except (msgspec.MsgspecError, RecursionError, UnicodeDecodeError):
        return payload[:100].decode(errors="replace")


def _gather(name: str, content: Any, found: dict[str, Any], depth: int) -> None:
    if len(name) > _MAX_NAME_CHARS:
        return
    if type(content) is dict:
        if "value" in content and content.keys() <= {"value", "min", "max", "text"}:  # As Victron wraps one.
            return _gather(name, content["value"], found, depth - 1)
        parts: Any = content.items()
    elif type(content) is list:
        parts = enumerate(content[:MAX_CELLS], 1)
    else:
        found[name] = content
        return
    for key, part in parts if depth > 0 else ():
        if type(part) is dict or type(part) is list:
            _gather(f"{name}/{key}", part, found, depth - 1)
        elif len(found) < MAX_NAMES:
            found[name if key in _WRAPPERS else f"{name}/{key}"] = part
