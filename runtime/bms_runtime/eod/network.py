"""Running the EoD network on a simulation, or falling back on the circuit."""

import math
from typing import NamedTuple

import numpy as np

from bms_runtime import status
from bms_runtime.cell.cell import Cell
from bms_runtime.eod import tuning
from bms_runtime.eod.inputs import LOAD_POINTS, eod_inputs, load_conditions
from bms_runtime.eod.reserve import charge_to_reserve
from bms_runtime.eod.simulate import Simulation, ends
from bms_runtime.estimate import Band
from bms_runtime.soc.kalman import CAPACITY, OFFSET, SOC
from bms_runtime.util.arrays import QUANTILE_SIGMAS, Array


class Forecast(NamedTuple):
    """The end in seconds and as charges, and the quantiles of what the voltage adds to the circuit's."""

    band: Band
    charge: Array
    correction_v: Array


def forecast_end(cell: Cell, simulation: Simulation) -> Forecast:
    """By the network, or by the circuit where that does better or the network was not trained."""
    network = cell.networks["eod"]
    method = "circuit"
    note = None
    if not cell.profile.traits.network_class or network.card.outside(**load_conditions(simulation)):
        note = status.EOD_NETWORK_RANGE
        charge = _circuit_band(simulation)
        correction_v = np.tile(tuning.CIRCUIT_SIGMA_V * QUANTILE_SIGMAS, (LOAD_POINTS, 1))
    else:
        end, correction_v = network.outputs(eod_inputs(simulation))
        if simulation.load.planned and simulation.start.dynamic_before:
            # The circuit has been fitted to such peaks and names the one that trips; a blend falls between peaks.
            end = _tripping_peak(simulation, end - end[1])
        else:
            method = "network"
        charge = simulation.decode(end.astype(float))
    if cell.reserve_soc:
        charge = np.minimum(charge, charge_to_reserve(simulation, cell.reserve_soc))
    low_s, end_s, high_s = (s if math.isfinite(s) else None for s in simulation.load.time_at_s(charge).tolist())
    method += "+plan" if simulation.load.planned else "+recent_load"
    note = status.PLAN_ENDS_FIRST if high_s is None else note
    return Forecast(Band(low_s, end_s, high_s, None if low_s is None else method, note), charge, correction_v)


def _tripping_peak(simulation: Simulation, about: Array) -> Array:
    """The first peak that comes within the circuit's usual error of the cut-off, as to miss one costs far more.

    The band reaches to the peaks that other errors would name, and at least as far as `about`.
    """
    load = simulation.load
    limits_v = simulation.start.profile.cutoff_v + simulation.residual.misfit_v * np.array(tuning.PEAK_MISFITS)
    low, end, high = simulation.encode(ends(load, load, simulation.voltage_v, limits_v)[:, 0])
    return np.array([min(low, end + about[0]), end, max(high, end + about[2])])


def _circuit_band(simulation: Simulation) -> Array:
    """From the EKF's own sigmas, with allowances for the circuit's knee and for a guessed load."""
    ekf = simulation.start.ekf
    offset_share = 0.0 if simulation.load.planned else ekf.sigma(OFFSET) / simulation.mean_c_rate
    share = math.hypot(ekf.sigma(CAPACITY), 0.0 if simulation.load_known else tuning.GUESSED_LOAD_SHARE, offset_share)
    soc_sigma = math.hypot(ekf.sigma(SOC), tuning.KNEE_SIGMA_SOC)
    sigma = math.hypot(soc_sigma * simulation.start.capacity, share * simulation.end_charge)
    return np.maximum(simulation.end_charge + sigma * QUANTILE_SIGMAS, 0.0)
