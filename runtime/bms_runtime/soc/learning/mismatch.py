"""Signs of another chemistry, which the fit alone can hide by bending the curve and doubting the count."""

import numpy as np

from bms_runtime.cell.chemistry import Chemistry
from bms_runtime.soc.learning import keyframes as kf
from bms_runtime.soc.learning import tuning
from bms_runtime.soc.learning.model import CellPrior
from bms_runtime.util.arrays import Array


def of_another_chemistry(prior: CellPrior, frames: Array) -> bool:
    return _over_knee(prior.profile.traits, frames) or _under_curve(prior, frames)


def _over_knee(traits: Chemistry, frames: Array) -> bool:
    """Higher voltages would pass for a cell that is always full."""
    loaded_v = frames[frames[:, kf.CHARGE] < -tuning.FRAME_CHARGE / 2, kf.VOLTAGE_V][-tuning.MISFIT_FRAMES :]
    if traits.full_knee is None or len(loaded_v) < 3:
        return False
    return bool(np.median(loaded_v) > traits.full_knee.rested_v + tuning.OVER_KNEE_V)


def _under_curve(prior: CellPrior, frames: Array) -> bool:
    """Lower voltages would pass for a cell that stays nearly empty, however much it takes and gives."""
    span = max(float(np.ptp(trip[:, kf.CHARGE].cumsum())) for trip in kf.trips(frames))
    light_v = frames[np.abs(frames[:, kf.C_RATE]) < tuning.LIGHT_C_RATE, kf.VOLTAGE_V]
    if span < tuning.LEAST_SPAN_SOC or len(light_v) < 5 or prior.profile.traits.flat_ocv:
        return False
    # To give that much it must once have been at least so full.
    return bool(np.quantile(light_v, 0.9) < prior.profile.circuit.ocv_at_v(min(span, 1.0) / 2))
