"""A battery on a Victron GX device, which publishes only changes, and only while it is asked to."""

import re

from msgspec.structs import replace

from bms_bridge.mqtt.settings import Field, MqttSettings

_TOPIC = re.compile(r"N/([^/+#]+)/battery/(?:\d+|\+|#)(?:/#)?")
# Its limits and alarms have names such as MaxChargeVoltage and HighCurrent, so nothing is left to be recognised.
_NAMES = {
    "voltage": "Dc/0/Voltage",
    "current": "Dc/0/Current",
    "temperatures": ["Dc/0/Temperature", "System/MinCellTemperature", "System/MaxCellTemperature"],
    "cells": "Voltages/Cell*",
    "cell_min": "System/MinCellVoltage",
    "cell_max": "System/MaxCellVoltage",
    "soc": Field("battery/*[0-9]/Soc", "%"),
    "charge_switch": "Io/AllowToCharge",
    "discharge_switch": "Io/AllowToDischarge",
}


def with_victron_defaults(settings: MqttSettings) -> MqttSettings:
    if not _TOPIC.fullmatch(settings.topics[0]):
        return settings
    defaults = {**_NAMES, "hold_s": settings.stale_s}
    return replace(settings, **{key: value for key, value in defaults.items() if getattr(settings, key) is None})


def keepalive_topic(settings: MqttSettings) -> str | None:
    """An empty message there asks for every value, and for their changes during the next minute."""
    found = re.match(r"N/([^/+#]+)/(?:battery|system)/", settings.topics[0])
    return f"R/{found[1]}/keepalive" if found and not settings.listen_only else None
