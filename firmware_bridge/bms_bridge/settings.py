"""TOML settings, checked against their types."""

import re
import sys
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec

from bms_bridge.errors import InputError, reading
from bms_bridge.toml_limits import MAX_BYTES, check_toml

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

T = TypeVar("T")
Positive = Annotated[float, msgspec.Meta(gt=0, lt=1e12)]
NotNegative = Annotated[float, msgspec.Meta(ge=0, lt=1e12)]
Finite = Annotated[float, msgspec.Meta(gt=-1e12, lt=1e12)]
Text = Annotated[str, msgspec.Meta(min_length=1, pattern="^[^\\x00]*$")]
_MAX_SECRET_CHARS = 65_535  # All that MQTT can carry.
_SHOWN_CHARS = 300  # An error quotes the key or value at fault, which may be of any length.


class Settings(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    """A misspelt key must not pass for an absent one."""


def check_pace(period_s: float, stale_s: float) -> None:
    if stale_s <= period_s:
        raise ValueError("stale_s must be longer than period_s")


def parse_toml(text: str, source: object) -> dict[str, Any]:
    check_toml(text, source)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        problem = _shortened(str(error))
        raise InputError(f"{source} is not valid TOML: {problem}. Text and paths go in 'single quotes'.") from error


def _shortened(text: str) -> str:
    return text if len(text) <= _SHOWN_CHARS else f"{text[: _SHOWN_CHARS // 2]}...{text[-_SHOWN_CHARS // 2 :]}"


def unicode_text(data: bytes) -> str:
    """UTF-8, or UTF-16 with its mark. It raises UnicodeDecodeError, and guesses no code page."""
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")


def read_toml(path: Path) -> dict[str, Any]:
    with reading(path), path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES >> 20} MiB, so is no settings file. Check the path.")
    try:
        return parse_toml(unicode_text(data), path)
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8, which TOML must be. Save it as UTF-8.") from error


def read_secret(key: str, text: str | None, file: Path | None) -> str | None:
    """What is given under `key`, or in the file under `key`_file."""
    if file is None:
        return text
    if text is not None:
        raise InputError(f"{key}: give it or {key}_file, not both.")
    with reading(f"{key}_file, {file}"), file.open(encoding="utf-8-sig", errors="replace") as opened:
        text = opened.read(_MAX_SECRET_CHARS + 1)
    if len(text) > _MAX_SECRET_CHARS:
        raise InputError(f"{key}_file: {file} has over {_MAX_SECRET_CHARS:,} characters. Check the path.")
    return text.strip()


def convert(table: Any, kind: type[T], where: str, folder: Path = Path()) -> T:
    """`where` is the table's key, for errors. A relative path is taken from `folder`."""

    def path(_: type, value: Any) -> Path:
        if not isinstance(value, str) or not value or "\0" in value:
            raise TypeError("Expected a path in quotes")
        return folder / Path(value).expanduser()

    try:
        return msgspec.convert(table, kind, dec_hook=path)
    except msgspec.ValidationError as error:
        problem, _, at = str(error).partition(" - at `$")
        key = (where + at.rstrip("`")).lstrip(".")
        problem = re.sub(r"^Object (contains|missing)", lambda m: m[1].replace("missing", "lacks"), problem)
        problem = problem.replace("field", "key").replace("`object`", "a table").replace(" | null", "")
        problem = _shortened(problem)
        if "unknown key" in problem or "enum" in problem or problem.startswith("Invalid value"):
            problem += _choices(kind, at.rstrip("`"))
        raise InputError(f"{key or 'The top level'}: {problem.rstrip('.')}.") from error


def _choices(kind: type, at: str) -> str:
    """The keys or values that are allowed at a path such as .packs[0].limits."""
    nodes: list[Any] = [msgspec.inspect.type_info(kind)]
    for name in [*re.findall(r"\.(\w+)", at), None]:
        for node in nodes:
            nodes += [*getattr(node, "types", ()), *filter(None, [getattr(node, "item_type", None)])]
        fields = [field for node in nodes for field in getattr(node, "fields", ())]
        if name == "type" and (tags := [node.tag for node in nodes if getattr(node, "tag", None)]):
            return f"; choose from {', '.join(tags)}"
        if name is None:
            choices = [field.name for field in fields] or [v for node in nodes for v in getattr(node, "values", ())]
            return f"; choose from {', '.join(map(str, dict.fromkeys(choices)))}" if choices else ""
        nodes = [field.type for field in fields if field.name == name]
    return ""
