"""Plausibility checks that need no more than a sample and the one before. Voltages are one cell's."""

import math

from bms_runtime import status
from bms_runtime.cell.ecm import ROOM_C
from bms_runtime.cell.profile import CellProfile
from bms_runtime.signals import tuning

LOWEST_V = tuning.CELL_RANGE_V[0]


def range_fault(profile: CellProfile, voltage_v: float, c_rate: float) -> str | None:
    if not LOWEST_V <= voltage_v <= profile.full_v + tuning.OVER_FULL_V:
        return status.VOLTAGE_RANGE
    if abs(c_rate) > tuning.MAX_C_RATE:
        return status.CURRENT_RANGE
    return None


def is_spike(
    profile: CellProfile, dt_s: float, last_v: float, last_c_rate: float, voltage_v: float, c_rate: float
) -> bool:
    """Whether the voltage or the current has jumped without the other."""
    jump_v = abs(voltage_v - last_v)
    jump_c_rate = abs(c_rate - last_c_rate)
    if (jump_v < tuning.SPIKE_V and jump_c_rate < tuning.SPIKE_C_RATE) or dt_s > tuning.SURE_STEP_S:
        return False
    ohmic_v = profile.circuit.step_v(jump_c_rate, ROOM_C)
    # Nothing bounds a fall under load, or the rebound from it, once the cell is at its knee.
    at_knee = last_v < profile.circuit.ocv_v[1] + 0.5 and last_c_rate < 0 and voltage_v < 3.9
    allowed_v = tuning.SPIKE_V + 10 * ohmic_v + 0.005 * dt_s + (0.4 if at_knee else 0.0)
    return jump_v > allowed_v or (ohmic_v > 0.2 and jump_v < 0.05 * ohmic_v)


def sign_agreement(before: float, step_v: float, step_c_rate: float) -> float:
    """A running mean from 1, when the voltage always steps the way the current does, to -1, when it never does."""
    if abs(step_c_rate) > tuning.SIGN_STEP_C_RATE and abs(step_v) > tuning.SIGN_STEP_V:
        return before + tuning.SIGN_GAIN * (math.copysign(1.0, step_v * step_c_rate) - before)
    return before
