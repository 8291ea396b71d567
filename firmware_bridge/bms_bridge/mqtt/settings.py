"""The settings of a broker, and of a source on one."""

import re
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from bms_bridge.errors import InputError
from bms_bridge.flags import check_flag_names
from bms_bridge.options import Sign
from bms_bridge.settings import Positive, Settings, Text, read_secret

PACK = "{pack}"
_Count = Annotated[int, Meta(ge=1, le=100_000)]
_Topic = Annotated[str, Meta(min_length=1, max_length=500, pattern=r"^[^\x00-\x1f]*\Z")]


class BrokerSettings(Settings, kw_only=True):
    host: Text
    port: Annotated[int, Meta(ge=1, le=65_535)] | None = None
    username: Text | None = None
    password: Text | None = None
    password_file: Path | None = None
    tls: bool = False
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    @property
    def port_number(self) -> int:
        return self.port or (8883 if self.tls else 1883)

    @property
    def unreachable(self) -> str:
        return "cannot be reached" + ", or its certificate is not trusted" * self.tls

    def checked_password(self, where: str) -> str | None:
        """From its file, if it has one. It raises `InputError` for keys that do not go together."""
        password = read_secret(f"{where}password", self.password, self.password_file)
        if password and not self.username:
            raise InputError(f"{where}username: a password needs one.")
        if not self.tls and (self.ca_file or self.cert_file or self.key_file):
            raise InputError(f"{where}tls: certificate files are given, so set it to true.")
        return password


class Field(Settings):
    """The end of a value's name, with * and ? for several, and its unit where the name does not say."""

    name: Text
    unit: Text | None = None


Fields = Text | Field | list[Text | Field]


class MqttSettings(BrokerSettings, kw_only=True):
    topic: _Topic | Annotated[list[_Topic], Meta(min_length=1, max_length=1024)] = "#"
    sign: Sign = "charge-positive"
    stale_s: Positive = 90.0
    hold_s: Positive | None = None
    clock: Literal["host", "device"] = "device"
    listen_only: bool = False
    time: Text | Field | None = None
    voltage: Text | Field | None = None
    current: Text | Field | None = None
    temperatures: Fields | None = None
    cells: Fields | None = None
    cell_min: Text | Field | None = None
    cell_max: Text | Field | None = None
    soc: Text | Field | None = None
    charge_switch: Text | None = None
    discharge_switch: Text | None = None
    protections: dict[str, Text] | None = None
    warnings: dict[str, Text] | None = None
    max_packs: _Count = 1000
    shard: _Count = 1
    shards: Annotated[int, Meta(ge=1, le=256)] = 1

    def __post_init__(self) -> None:
        check_flag_names(*(self.protections or ()), *(self.warnings or ()))
        for topic in self.topics:
            if topic.startswith(("$share/", "$queue/")):
                raise ValueError("a shared subscription would scatter a pack's messages; use shard and shards")
            if re.search(r"[^/][+#]|\+[^/]|#.", topic):
                raise ValueError(f"in the topic '{topic}', + must be a whole level, and # the whole last one")
            if topic.count(PACK) != self.is_template:
                raise ValueError(f"put {PACK} once into every topic, or into none")
        if self.shard > self.shards:
            raise ValueError("shard counts from 1 to shards")
        if self.shards > 1 and not self.is_template:
            raise ValueError(f"shards needs {PACK} in the topic")

    @property
    def topics(self) -> list[str]:
        return [self.topic] if isinstance(self.topic, str) else self.topic

    @property
    def is_template(self) -> bool:
        return any(PACK in topic for topic in self.topics)
