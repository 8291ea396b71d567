"""The daemon's TOML file."""

import hashlib
import ipaddress
import re
import socket
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, field

from bms_bridge import InputError
from bms_bridge.errors import reading
from bms_bridge.settings import Positive, Settings, Text, convert, read_toml
from bms_runtime.inference.backends import BackendName
from bms_runtime.life.inputs import DEFAULT_EOL_SOH
from bms_runtime.power.ratings import Limits

CONFIG_VERSION = 1
_LEAST_TOKEN_CHARS = 16
_MAX_SECRET_CHARS = 65_535  # All that MQTT can carry.
_Count = Annotated[int, Meta(ge=1, le=10_000)]
_NotNegative = Annotated[float, Meta(ge=0, lt=1e12)]
_Name = Annotated[str, Meta(min_length=1, max_length=80)]
_Topic = Annotated[str, Meta(pattern=r"^[\w-]+(/[\w-]+)*\Z", max_length=200)]


class PackConfig(Settings, kw_only=True):
    name: _Name
    source: dict[str, Any]
    shunt: dict[str, Any] | None = None
    cell: Text | None = None
    bundle: Path | None = None
    chemistry: Text | None = None
    capacity_ah: Positive | None = None
    ocv_log: Path | None = None
    series: _Count = 1
    parallel: _Count = 1
    cutoff_v: Positive | None = None
    full_v: Positive | None = None
    reserve_soc: Annotated[float, Meta(ge=0, lt=1)] | None = None
    use_bms_soc: bool = True
    initial_soc: Annotated[float, Meta(ge=0, le=1)] | None = None
    eol_soh: Annotated[float, Meta(ge=0.5, lt=1)] = DEFAULT_EOL_SOH
    life_model: Literal["ensemble", "accept", "gru", "arcana", "ageing"] = "ensemble"
    backend: BackendName = "cpu"
    backend_fallback: bool = False
    limits: Limits = field(default_factory=Limits)

    @property
    def id(self) -> str:
        return safe_id(self.name)


class StorageConfig(Settings):
    folder: Path | None = None
    save_every_s: Annotated[float, Meta(gt=0, le=86_400)] = 45.0
    history_every_s: Annotated[float, Meta(gt=0, le=60)] = 10.0
    history_mb: Annotated[float, Meta(ge=0.1, le=1e6)] = 100.0


class JsonLinesConfig(Settings):
    path: Path | None = None
    every_s: _NotNegative = 0.0
    max_mb: Positive = 50.0


class HttpConfig(Settings):
    host: Text = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65_535)] = 8750
    token: Text | None = None
    token_file: Path | None = None


class MqttConfig(Settings, kw_only=True):
    host: Text
    port: Annotated[int, Meta(ge=1, le=65_535)] | None = None
    username: Text | None = None
    password: Text | None = None
    password_file: Path | None = None
    tls: bool = False
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    prefix: _Topic = "bms-edge"
    device: _Name = field(default_factory=socket.gethostname)
    every_s: Annotated[float, Meta(ge=0, le=3600)] = 1.0
    discovery: bool = True
    discovery_prefix: _Topic = "homeassistant"


class Config(Settings, kw_only=True):
    version: int = CONFIG_VERSION
    packs: Annotated[list[PackConfig], Meta(min_length=1)]
    storage: StorageConfig = field(default_factory=StorageConfig)
    jsonl: JsonLinesConfig | None = None
    http: HttpConfig | None = None
    mqtt: MqttConfig | None = None

    def folder_of(self, pack: PackConfig) -> Path:
        assert self.storage.folder
        return self.storage.folder / pack.id


def read_config(path: Path) -> Config:
    """With its secrets read in, and the storage folder filled in."""
    table = read_toml(path)
    if isinstance(version := table.get("version"), int) and version > CONFIG_VERSION:
        raise InputError(f"version: {path} is of version {version}, and this reads {CONFIG_VERSION}. Upgrade bms-edge.")
    config = convert(table, Config, "", path.parent)
    config.storage.folder = config.storage.folder or path.with_name(path.stem + "-state")
    if not (config.jsonl or config.http or config.mqtt):
        config.jsonl = JsonLinesConfig()
    ids = set()
    for number, pack in enumerate(config.packs):
        if pack.id.lower() in ids:
            raise InputError(f"packs[{number}].name: another pack is called '{pack.name}' too. Give each its own.")
        ids.add(pack.id.lower())
    if http := config.http:
        http.token = _secret("http.token", http.token, http.token_file)
        if http.token is None and not is_loopback(http.host):
            raise InputError(f"http.token: listening on {http.host} needs one. Set token_file, or leave out host.")
        if http.token is not None and not re.fullmatch(rf"[!-~]{{{_LEAST_TOKEN_CHARS},}}", http.token):
            raise InputError(f"http.token: give {_LEAST_TOKEN_CHARS} or more ASCII characters, with no spaces.")
    if mqtt := config.mqtt:
        mqtt.password = _secret("mqtt.password", mqtt.password, mqtt.password_file)
        if mqtt.password and not mqtt.username:
            raise InputError("mqtt.username: a password needs one.")
        if not mqtt.tls and (mqtt.ca_file or mqtt.cert_file or mqtt.key_file):
            raise InputError("mqtt.tls: certificate files are given, so set it to true.")
    return config


def _secret(key: str, text: str | None, file: Path | None) -> str | None:
    if file is None:
        return text
    if text is not None:
        raise InputError(f"{key}: give it or {key}_file, not both.")
    with reading(f"{key}_file, {file}"), file.open(encoding="utf-8-sig", errors="replace") as opened:
        text = opened.read(_MAX_SECRET_CHARS + 1)
    if len(text) > _MAX_SECRET_CHARS:
        raise InputError(f"{key}_file: {file} has over {_MAX_SECRET_CHARS:,} characters. Check the path.")
    return text.strip()


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def safe_id(name: str) -> str:
    """What stands for a name in a folder, a route or a topic."""
    if re.fullmatch(r"[A-Za-z0-9_-]+", name):
        return name
    words = "-".join(re.findall(r"[a-z0-9]+", name.lower()))[:40]
    return f"{words}-{hashlib.sha256(name.encode()).hexdigest()[:8]}".lstrip("-")
