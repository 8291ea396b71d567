"""Profiles for cells of which only the chemistry, the capacity and perhaps a slow discharge are known."""

from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from bms_bridge import InputError, read_log
from bms_runtime.arrays import Array, Number, running_median
from bms_runtime.circuit import ROOM_C, SOC_POINTS, Circuit, Lags, ocv_table_v
from bms_runtime.profile import CellProfile, Chemistry

# The built-in cells whose circuits, averaged, stand in for each chemistry.
DONORS: dict[Chemistry, tuple[str, ...]] = {
    "nmc": ("lg-hg2", "samsung-30t"),
    "nca": ("panasonic-18650pf", "samsung-30t"),
    "lco": ("calce-cs2",),
    "lfp": ("a123-26650", "a123-18650"),
}
_SLOW_C = 0.25


def generic_profile(chemistry: Chemistry, donors: list[CellProfile], capacity_ah: float) -> CellProfile:
    """The limits are the first donor's."""

    def mean(name: str) -> Number:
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
    """The same from the times, voltages and currents of a log that has been read."""
    time_s, voltage_v, current_a = columns
    rate_c = current_a / profile.nominal_capacity_ah
    dt_s = np.diff(time_s, prepend=time_s[:1])
    slow = (rate_c < -0.002) & (rate_c > -_SLOW_C) & (dt_s >= 0) & (dt_s < 3600)
    stretch = np.cumsum(~slow)
    charge = np.bincount(stretch, weights=-rate_c * dt_s * slow / 3600, minlength=1)
    rows = slow & (stretch == charge.argmax())
    if not 0.6 < charge.max() < 1.4 or rows.sum() < 20:
        raise InputError(
            f"{log} has no full slow discharge of a {profile.nominal_capacity_ah:g} Ah cell (the largest gives "
            f"{charge.max():.0%} of that). Log one cell from full to empty at C/5 or less, with negative current."
        )
    soc = 1 - np.cumsum(-rate_c[rows] * dt_s[rows] / 3600) / charge.max()
    loaded_v = running_median(voltage_v[rows], 5)
    if not profile.full_v - 0.35 < loaded_v[0] < profile.full_v + 0.3 or not 1 < loaded_v[-1] < loaded_v[0] - 0.3:
        raise InputError(
            f"{log} runs from {loaded_v[0]:.2f} V to {loaded_v[-1]:.2f} V, which is not one {profile.chemistry} "
            "cell from full to empty. Check the chemistry and the log."
        )
    circuit, mean_c = profile.circuit, -float(rate_c[rows].mean())
    drop_v = circuit.parts_v(soc, Lags.under(mean_c, mean_c), ROOM_C)[1] - circuit.hysteresis_v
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
