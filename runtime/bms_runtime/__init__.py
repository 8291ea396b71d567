"""Live state of charge, end of discharge and remaining life. Only the names in `__all__` are public."""

from bms_bridge import InputError, LogOptions, Sample, read_log
from bms_runtime.cell.cell import Cell
from bms_runtime.diagnostics.report import CellHealth
from bms_runtime.eod.plan import LoadPlan
from bms_runtime.estimate import Estimate
from bms_runtime.estimator import Estimator, step_all
from bms_runtime.loading import load_cell
from bms_runtime.voltage_curve import VoltageCurve, predict_discharge

__all__ = [
    "Cell",
    "CellHealth",
    "Estimate",
    "Estimator",
    "InputError",
    "LoadPlan",
    "LogOptions",
    "Sample",
    "VoltageCurve",
    "load_cell",
    "predict_discharge",
    "read_log",
    "step_all",
]
