"""Sources by name: ours, and those of any package with an entry point in `bms_edge.sources`."""

from collections.abc import Mapping
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from bms_bridge.errors import InputError
from bms_bridge.settings import convert
from bms_bridge.sources.base import Source

GROUP = "bms_edge.sources"
_BUILT_IN = {
    "can": "can_bus:CanSource",
    "daly": "serial_port:DalySource",
    "daly-81": "modbus:Daly81Source",
    "daly-d2": "modbus:DalyD2Source",
    "file": "followed_file:FileSource",
    "jbd": "serial_port:JbdSource",
    "jbd-up16s": "modbus:JbdUp16sSource",
    "jk": "serial_port:JkSource",
    "jk-pb": "modbus:JkPbSource",
    "lines": "serial_port:LinesSource",
    "link": "serial_port:LinkSource",
    "modbus-rtu": "modbus:ModbusRtuSource",
    "modbus-tcp": "modbus:ModbusTcpSource",
    "mqtt": "mqtt:MqttSource",
    "pace": "serial_port:PaceSource",
    "pylontech-rs485": "serial_port:PylontechSource",
    "seplos-v2": "serial_port:SeplosV2Source",
    "seplos-v3": "modbus:SeplosV3Source",
    "vedirect": "serial_port:VeDirectSource",
}


def source_names() -> list[str]:
    return sorted({*_BUILT_IN, *entry_points(group=GROUP).names})


def source_class(name: object, where: str = "source") -> type[Source]:
    if isinstance(name, str) and name in _BUILT_IN:
        return EntryPoint(name, f"{__package__}.{_BUILT_IN[name]}", GROUP).load()
    entry = next((entry for entry in entry_points(group=GROUP) if entry.name == name), None)
    if entry is None:
        raise InputError(
            f"{where}.type: choose from {', '.join(source_names())}" + (f", not '{name}'." if name else ".")
        )
    try:
        loaded = entry.load()
    except Exception as error:
        raise InputError(f"The source '{name}' failed to load ({error}). Mend or remove its package.") from error
    if not (isinstance(loaded, type) and issubclass(loaded, Source)):
        raise InputError(f"The source '{name}' is no subclass of bms_bridge.Source. Mend or remove its package.")
    return loaded


def new_source(table: Mapping[str, Any], folder: Path = Path(), where: str = "source") -> Source:
    """Make a source from its settings.

    Args:
        table: `type`, which names a built-in source or a plug-in, and that source's settings.
        folder: What relative paths in the settings start from.
        where: What error messages call the table.

    Returns:
        A source that opens nothing until its first `read`.

    Raises:
        InputError: The type is unknown or fails to load, or a setting is unknown, missing or out of range.
    """
    kind = source_class(table.get("type"), where)
    settings: Any = convert({key: table[key] for key in table if key != "type"}, kind.settings_type, where, folder)
    try:
        return kind(settings)
    except InputError as error:
        raise InputError(f"{where}: {error}") from error
