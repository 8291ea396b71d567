"""Profiles for cells of which only the chemistry, the capacity and perhaps a slow discharge are known."""

import math
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from bms_bridge import InputError, read_log
from bms_runtime.cell.chemistry import CHEMISTRIES
from bms_runtime.cell.curve_priors import KNOTS, curve_prior
from bms_runtime.cell.ecm import ROOM_C, SOC_POINTS, Circuit, EcmState, ocv_table_v
from bms_runtime.cell.profile import CellProfile
from bms_runtime.util.arrays import Array, running_median

_SLOW_C_RATE = 0.25
_HIGHEST_FULL_V = 4.9


def generic_profile(chemistry: str, donors: list[CellProfile], capacity_ah: float) -> CellProfile:
    """The mean of the donors' circuits, with the chemistry's usual resistances, OCV curve and voltage limits."""

    def mean(name: str) -> Any:
        values = np.array([getattr(donor.circuit, name) for donor in donors])
        # Resistances differ by factors, so their mean is geometric.
        return values.mean(axis=0) if values.ndim > 1 else float(np.exp(np.log(values).mean()))

    traits = CHEMISTRIES[chemistry]
    lent = Circuit(*(mean(part.name) for part in fields(Circuit)))
    quick = traits.dynamics.quick_v_per_c / (lent.ohmic_v_per_c + lent.fast_v_per_c)
    circuit = replace(
        lent,
        ocv_v=ocv_table_v(KNOTS, curve_prior(traits.curves).mean_v) if traits.curves else lent.ocv_v,
        ohmic_v_per_c=lent.ohmic_v_per_c * quick,
        fast_v_per_c=lent.fast_v_per_c * quick,
        slow_v_per_c=traits.dynamics.slow_v_per_c,
        diffusion_soc_per_c=traits.dynamics.diffusion_soc_per_c,
        hysteresis_v=traits.dynamics.hysteresis_v,
        saturation_v=traits.dynamics.saturation_v,
        ohmic_activation_k=traits.dynamics.activation_k,
        fast_activation_k=traits.dynamics.activation_k,
        slow_activation_k=traits.dynamics.activation_k,
        diffusion_activation_k=traits.dynamics.diffusion_activation_k,
    )
    credit = "; ".join(donor.credit for donor in donors)
    return CellProfile(
        chemistry, chemistry, capacity_ah, capacity_ah, traits.cutoff_v, traits.full_v, circuit, credit, fitted=False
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
    if not profile.traits.curves:
        profile = replace(profile, full_v=min(math.ceil(20 * loaded_v[0]) / 20, _HIGHEST_FULL_V))
    if not profile.full_v - 0.35 < loaded_v[0] < profile.full_v + 0.3 or not 1 < loaded_v[-1] < loaded_v[0] - 0.25:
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


def with_full(profile: CellProfile, full_v: float) -> CellProfile:
    """For a charger that stops at this voltage. A cell's own curve is cut or continued, so that SoC is 1 there."""
    circuit = profile.circuit
    if not circuit.ocv_at_v(0.5) + 0.05 < full_v < profile.full_v + 0.3:
        raise InputError(
            f"A full voltage of {full_v:g} V does not fit a cell that is usually full at {profile.full_v:g} V. "
            f"Give the charger's voltage per cell, between {circuit.ocv_at_v(0.5) + 0.05:.2f} and "
            f"{profile.full_v + 0.3:.2f} V."
        )
    if profile.traits.full_knee or not (profile.fitted or profile.ocv_measured) or full_v == profile.full_v:
        return replace(profile, full_v=full_v)
    soc = np.linspace(0, 1.4, 281)
    ocv_v = circuit.continued_v(soc)
    full_soc = float(np.interp(full_v - (profile.full_v - circuit.ocv_at_v(1.0)), ocv_v, soc))
    circuit = replace(
        circuit,
        soc=SOC_POINTS,
        ocv_v=ocv_table_v(soc / full_soc, ocv_v),
        resistance_shape=circuit.shape_at(SOC_POINTS * full_soc),
        diffusion_soc_per_c=circuit.diffusion_soc_per_c / full_soc,
    )
    return replace(profile, full_v=full_v, slow_capacity_ah=profile.slow_capacity_ah * full_soc, circuit=circuit)
