"""Telling Home Assistant what a pack has."""

from collections.abc import Iterator
from typing import Any

from bms_runtime.alarms.names import ALARMS
from bms_runtime.daemon.config import MqttConfig, PackConfig
from bms_runtime.util.names import safe_id

# By field: name, unit, device class, factor and decimals.
_SENSORS = {
    "soc": ("State of charge", "%", "battery", 100, 1),
    "soc_lo": ("State of charge, at least", "%", None, 100, 1),
    "soc_hi": ("State of charge, at most", "%", None, 100, 1),
    "eod_s": ("Time to go", "s", "duration", 1, 0),
    "eod_lo_s": ("Time to go, at least", "s", "duration", 1, 0),
    "time_to_full_s": ("Time to full", "s", "duration", 1, 0),
    "energy_wh": ("Energy left", "Wh", "energy_storage", 1, 1),
    "voltage_v": ("Voltage", "V", "voltage", 1, 2),
    "current_a": ("Current", "A", "current", 1, 2),
    "temperature_c": ("Temperature", "°C", "temperature", 1, 1),
    "temperature_max_c": ("Hottest probe", "°C", "temperature", 1, 1),
    "imbalance_v": ("Cell imbalance", "mV", "voltage", 1000, 0),
    "max_charge_a": ("Safe charge current", "A", "current", 1, 1),
    "max_discharge_a": ("Safe discharge current", "A", "current", 1, 1),
    "soh": ("State of health", "%", None, 100, 1),
    "rul_cycles": ("Cycles left", "cycles", None, 1, 0),
    "rul_days": ("Days left", "d", "duration", 1, 0),
}


def discovery_messages(
    config: MqttConfig, pack: PackConfig, state_topic: str, status_topic: str
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Names appear only as JSON strings, never in a template or a topic."""
    node = f"bms-edge_{safe_id(config.device)}_{pack.id}"
    entities: dict[tuple[str, str], dict[str, Any]] = {}
    for field, (name, unit, kind, factor, decimals) in _SENSORS.items():
        value = f"value_json.{field}"
        entities["sensor", field] = {
            "name": name,
            "unit_of_measurement": unit,
            "state_class": "measurement",
            "value_template": f"{{{{ None if {value} is none else ({value} * {factor}) | round({decimals}) }}}}",
            **({"device_class": kind} if kind else {}),
        }
    entities["sensor", "status"] = {"name": "Status", "value_template": "{{ value_json.status[:255] }}"}
    entities["sensor", "suspect_cell"] = {
        "name": "Suspect cell",
        "value_template": "{{ value_json.suspect_cell }}",
    }
    for alarm in ALARMS:
        entities["binary_sensor", alarm] = {
            "name": alarm.replace("_", " ").capitalize(),
            "device_class": "problem",
            "value_template": f"{{{{ 'ON' if '{alarm}' in value_json.alarms else 'OFF' }}}}",
        }
    shared = {
        "state_topic": state_topic,
        "availability_topic": status_topic,
        "device": {"identifiers": [node], "name": pack.name, "manufacturer": "bms-edge"},
    }
    for (component, key), entity in entities.items():
        yield (
            f"{config.discovery_prefix}/{component}/{node}/{key}/config",
            entity | shared | {"unique_id": f"{node}_{key}"},
        )
