"""A simulated pack's whole life, with the truth beside every sample."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bms_bridge import Sample
from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.loads.profiles import drive
from bms_hil.plants.ecm import EcmPlant, sibling
from bms_hil.wear.ageing import Ageing
from bms_runtime.cell.cell import Cell
from bms_runtime.life.inputs import DEFAULT_EOL_SOH

_DRIVE_C_RATE = 1.0
_DRIVE_STEP_S = 5.0
_LAP_S = 400.0
_CHARGE_C_RATE = 1.0
_IDLE_STEP_S = 30.0
_REST_S = 600.0
_SENSOR = Sensor(gain=1.005, offset_c_rate=0.005, noise_c_rate=0.005, noise_v=0.001)


@dataclass(frozen=True)
class Moment:
    sample: Sample
    trip: int
    activity: str
    soc: float
    cycles: float
    soh: float = 0.0
    eod_s: float | None = None


def simulate_life(cell: Cell, life_cycles: float, seed: int) -> Iterator[list[Moment]]:
    """Trips of a drive to the cut-off, a rest and a charge, up to the first one at the end of life.

    The cell differs from its profile, and the sensor has noise, gain error and offset.
    """
    rng = np.random.default_rng(seed)
    plant = EcmPlant(sibling(cell.profile, rng, 0.3), soc=1.0)
    cycler = Cycler(plant, _SENSOR, rng)
    ageing = Ageing(life_cycles)
    route_seed = int(rng.integers(2**32))
    cycles = 0.0
    trip = 0
    share = cell.profile.slow_capacity_ah / cell.profile.nominal_capacity_ah

    def record(activity: str, samples: Iterable[Sample]) -> Iterator[Moment]:
        nonlocal cycles
        before = plant.soc
        for time_s, voltage_v, current_a, temperature_c in samples:
            cycles += max(before - plant.soc, 0) * share * plant.capacity_ratio
            before = plant.soc
            sample = Sample(time_s, voltage_v * cell.series, current_a * cell.parallel, temperature_c)
            yield Moment(sample, trip, activity, min(max(plant.soc, 0.0), 1.0), cycles)

    while True:
        trip += 1
        plant.capacity_ratio = float(ageing.capacity_ratio(cycles))
        plant.resistance_ratio = float(ageing.resistance_ratio(cycles))
        moments = list(record("resting", cycler.rest(_REST_S, _IDLE_STEP_S)))
        full_soc = plant.soc
        route = drive(np.random.default_rng(route_seed), _DRIVE_C_RATE, _DRIVE_STEP_S, _LAP_S)
        driven = list(record("driving", cycler.discharge(route, _DRIVE_STEP_S, cell.profile.cutoff_v)))
        soh = (full_soc - plant.soc) * share * plant.capacity_ratio
        moments += [replace(moment, eod_s=cycler.time_s - moment.sample.time_s) for moment in driven]
        moments += record("resting", cycler.rest(_REST_S, _IDLE_STEP_S))
        moments += record("charging", cycler.charge(_CHARGE_C_RATE, _IDLE_STEP_S))
        yield [replace(moment, soh=soh) for moment in moments]
        if soh <= DEFAULT_EOL_SOH:
            return
