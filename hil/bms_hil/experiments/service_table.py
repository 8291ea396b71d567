"""A service log as a CSV table that `bms replay` reads."""

from typing import TextIO

import numpy as np

from bms_hil.experiments.service import ServiceLog


def write_service_table(log: ServiceLog, file: TextIO) -> None:
    columns = {
        "Test Time / s": log.time_s,
        "Voltage / V": log.voltage_v,
        "Current / A": log.current_a,
        "Surface Temperature / degC": log.temperature_c,
        "Min Cell Voltage / V": log.min_cell_v,
        "Max Cell Voltage / V": log.max_cell_v,
        "BMS SoC / 1": log.bms_soc,
        "Reference SoC / 1": log.soc,
        "Reference SoH / 1": log.soh,
    }
    # Months of seconds need more digits than any reading does.
    formats = ["%.12g"] + ["%.6g"] * (len(columns) - 1)
    np.savetxt(file, np.column_stack(list(columns.values())), formats, ",", header=",".join(columns), comments="")
