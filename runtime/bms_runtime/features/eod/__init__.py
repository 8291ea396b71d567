"""Inputs of the live end-of-discharge network, and the meaning of its outputs.

The circuit, corrected by what this discharge and the last ones showed, is rolled forward under the load ahead.
That and the earlier discharges each suggest an end. The network weighs the suggestions and gives a band.
"""

from bms_runtime.features import curve
from bms_runtime.features.eod.inputs import INPUT_SHAPES

NETWORKS = {"eod": lambda shapes: shapes == INPUT_SHAPES, "curve": curve.can_feed}
