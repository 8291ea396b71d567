"""Profiles for cells of which only the chemistry, the capacity and perhaps a slow discharge are known."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from bms_bridge import InputError, read_log
from bms_runtime.cell.ecm import ROOM_C, SOC_POINTS, Circuit, EcmState, ocv_table_v
from bms_runtime.cell.profile import CellProfile
from bms_runtime.util.arrays import Array, running_median

_SLOW_C_RATE = 0.25


def generic_profile(chemistry: str, donors: list[CellProfile], capacity_ah: float) -> CellProfile:
    """The mean of the donors' circuits, with the voltage limits of the first."""

    def mean(name: str) -> Any:
        values = np.array([getattr(donor.circuit, name) for donor in donors])
        # Resistances differ by factors, so their mean is geometric.
        return values.mean(axis=0) if values.ndim > 1 else float(np.exp(np.log(values).mean()))

    return replace(
        donors[0],
        name=chemistry,
        chemistry=chemistry,
        nominal_capacity_ah=capacity_ah,
        slow_capacity_ah=capacity_ah,
        circuit=Circuit(*(mean(part.name) for part in fields(Circuit))),
        credit="; ".join(donor.credit for donor in donors),
        fitted=False,
    )


def with_slow_discharge(profile: CellProfile, log: Path) -> CellProfile:
    """Take the open-circuit curve and the capacity from the largest unbroken slow discharge in `log`."""
    table = np.fromiter((sample[:3] for sample in read_log(log)), (float, 3))
    return with_curve(profile, table[np.isfinite(table).all(axis=1)].T, log)


def with_curve(profile: CellProfile, columns: Array, log: object) -> CellProfile:
    """Do as `with_slow_discharge` does, from rows of time, voltage and current. `log` names them in errors."""
    time_s, voltage_v, current_a = columns
    c_rate = current_a / profile.nominal_capacity_ah
    dt_s = np.diff(time_s, prepend=time_s[:1])
    slow = (c_rate < -0.002) & (c_rate > -_SLOW_C_RATE) & (dt_s >= 0) & (dt_s < 3600)
    stretch = np.cumsum(~slow)
    charge = np.bincount(stretch, weights=-c_rate * dt_s * slow / 3600, minlength=1)
    rows = slow & (stretch == charge.argmax())
    if not 0.6 < charge.max() < 1.4 or rows.sum() < 20:
        raise InputError(
            f"{log} has no full slow discharge of a {profile.nominal_capacity_ah:g} Ah cell (the largest gives "
            f"{charge.max():.0%} of that). Log one cell from full to empty at C/5 or less, with negative current."
        )
    soc = 1 - np.cumsum(-c_rate[rows] * dt_s[rows] / 3600) / charge.max()
    loaded_v = running_median(voltage_v[rows], 5)
    if not profile.full_v - 0.35 < loaded_v[0] < profile.full_v + 0.3 or not 1 < loaded_v[-1] < loaded_v[0] - 0.3:
        raise InputError(
            f"{log} runs from {loaded_v[0]:.2f} V to {loaded_v[-1]:.2f} V, which is not one {profile.chemistry} "
            "cell from full to empty. Check the chemistry and the log."
        )
    circuit = profile.circuit
    mean_c_rate = -float(c_rate[rows].mean())
    drop_v = circuit.parts_v(soc, EcmState.under(mean_c_rate, mean_c_rate), ROOM_C)[1] - circuit.hysteresis_v
    shape = circuit.shape_at(SOC_POINTS)
    ocv_v = ocv_table_v(soc[::-1], (loaded_v - drop_v)[::-1])
    return replace(
        profile,
        slow_capacity_ah=float(charge.max()) * profile.nominal_capacity_ah,
        cutoff_v=round(float(loaded_v[-1]), 2),
        full_v=max(profile.full_v, float(loaded_v[0])),
        circuit=replace(circuit, soc=SOC_POINTS, ocv_v=ocv_v, resistance_shape=shape),
        ocv_measured=True,
    )
