"""Measurement logs in the Battery Data Format."""

import math
import os
from collections.abc import Generator
from pathlib import Path

from bms_bridge.columns import Column
from bms_bridge.sample import Sample
from bms_bridge.tables import read_rows

TIME = Column(("Test Time / s", "test_time_second"), required=True)
VOLTAGE = Column(("Voltage / V", "voltage_volt"), required=True)
CURRENT = Column(("Current / A", "current_ampere"), required=True)
_CELL_TEMPERATURE = Column(
    (
        "Surface Temperature / degC",
        "surface_temperature_celsius",
        "Surface Temperature T1 / degC",
        "Temperature T1 / degC",
        "temperature_t1_celsius",
    )
)
_AMBIENT = Column(("Ambient Temperature / degC", "ambient_temperature_celsius"))


def read_log(path: str | os.PathLike[str]) -> Generator[Sample, None, None]:
    """Stream a CSV, gzipped CSV or Parquet log. An unreadable number is NaN, for the estimator to flag."""
    columns = (TIME, VOLTAGE, CURRENT, _CELL_TEMPERATURE, _AMBIENT)
    for time_s, voltage_v, current_a, cell_c, ambient_c in read_rows(Path(path), columns):
        temperature_c = ambient_c if math.isnan(cell_c) else cell_c
        yield Sample(time_s, voltage_v, current_a, None if math.isnan(temperature_c) else temperature_c)
