"""The daemon's TOML file."""

import ipaddress
import re
import socket
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, field
from msgspec.structs import replace

from bms_bridge import InputError
from bms_bridge.mqtt.settings import PACK, BrokerSettings
from bms_bridge.settings import NotNegative, Positive, Settings, Text, convert, read_secret, read_toml
from bms_runtime.inference.backends import BackendName
from bms_runtime.life.inputs import DEFAULT_EOL_SOH
from bms_runtime.power.ratings import Limits
from bms_runtime.util.names import safe_id

CONFIG_VERSION = 1
_LEAST_TOKEN_CHARS = 16
MAX_NAME_CHARS = 80
_SAVE_EVERY_S = 45.0
_SAVES_PER_S = 5
_Count = Annotated[int, Meta(ge=1, le=10_000)]
_Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_CHARS)]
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
    life_model: Literal["ensemble", "accept", "gru", "arcana", "early_curves", "ageing"] = "ensemble"
    backend: BackendName = "cpu"
    backend_fallback: bool = False
    limits: Limits = field(default_factory=Limits)

    @property
    def id(self) -> str:
        return safe_id(self.name)

    @property
    def cell_key(self) -> str:
        """The key by which the cell is chosen."""
        return next((key for key in ("bundle", "cell", "chemistry") if getattr(self, key)), "cell")

    @property
    def is_template(self) -> bool:
        """Whether its MQTT topic has the wildcard for packs. That holds for a template's packs too."""
        return _has_wildcard(self.source)

    def member(self, key: str) -> "PackConfig":
        """The pack of this template that has `key` in its topic."""
        return replace(self, name=self.name.replace(PACK, key))


class StorageConfig(Settings):
    folder: Path | None = None
    save_every_s: Annotated[float, Meta(gt=0, le=86_400)] | None = None
    history_every_s: Annotated[float, Meta(gt=0, le=60)] = 10.0
    history_mb: Annotated[float, Meta(ge=0.1, le=1e6)] = 100.0

    def save_period_s(self, packs: int) -> float:
        """Unless it is set, it grows with a fleet, whose saves would otherwise write 100 GB a day."""
        return self.save_every_s or max(_SAVE_EVERY_S, packs / _SAVES_PER_S)


class JsonLinesConfig(Settings):
    path: Path | None = None
    every_s: NotNegative = 0.0
    max_mb: Positive = 50.0


class HttpConfig(Settings):
    host: Text = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65_535)] = 8750
    token: Text | None = None
    token_file: Path | None = None


class MqttConfig(BrokerSettings, kw_only=True):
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
        if pack.is_template and PACK not in pack.name:
            raise InputError(f"packs[{number}].name: its topic has {PACK}, so put that into the name too.")
        if pack.shunt and (pack.is_template or _has_wildcard(pack.shunt)):
            raise InputError(f"packs[{number}].shunt: a template has none. Name the shunt's current in its source.")
    if http := config.http:
        http.token = read_secret("http.token", http.token, http.token_file)
        if http.token is None and not is_loopback(http.host):
            raise InputError(f"http.token: listening on {http.host} needs one. Set token_file, or leave out host.")
        if http.token is not None and not re.fullmatch(rf"[!-~]{{{_LEAST_TOKEN_CHARS},}}", http.token):
            raise InputError(f"http.token: give {_LEAST_TOKEN_CHARS} or more ASCII characters, with no spaces.")
    if mqtt := config.mqtt:
        mqtt.password = mqtt.checked_password("mqtt.")
    return config


def _has_wildcard(source: dict[str, Any]) -> bool:
    return source.get("type") == "mqtt" and PACK in str(source.get("topic"))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
