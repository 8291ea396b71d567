"""Files, CAN, serial and MQTT to samples. Only the names in `__all__` are public."""

from bms_bridge.errors import InputError
from bms_bridge.logs import read_log
from bms_bridge.options import LogOptions
from bms_bridge.sample import Sample
from bms_bridge.sampler import Reading
from bms_bridge.sources.base import Source
from bms_bridge.sources.registry import new_source

__all__ = ["InputError", "LogOptions", "Reading", "Sample", "Source", "new_source", "read_log"]
