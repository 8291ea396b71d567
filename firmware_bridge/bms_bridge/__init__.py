"""Files to samples. Only the names in `__all__` are public."""

from bms_bridge.errors import InputError
from bms_bridge.logs import read_log
from bms_bridge.sample import Sample

__all__ = ["InputError", "Sample", "read_log"]
