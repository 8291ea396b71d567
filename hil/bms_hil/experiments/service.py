"""Weeks to months of a pack in service, as its logger saw them, with the truth beside."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec.structs import replace

from bms_bridge import InputError, Sample
from bms_bridge.sample import with_extras
from bms_hil.experiments.logger import Logger
from bms_hil.experiments.operation import Operation
from bms_hil.experiments.routines import routine
from bms_hil.experiments.service_choices import ServiceChoices, random_choices
from bms_hil.experiments.service_pack import random_pack
from bms_runtime.util.arrays import Array


@dataclass(frozen=True)
class ServiceLog:
    """A row per sample. `voltage_v`, `current_a` and `nominal_capacity_ah` are the whole pack's."""

    time_s: Array
    voltage_v: Array
    current_a: Array
    temperature_c: Array
    min_cell_v: Array
    max_cell_v: Array
    cells_v: Array  # A column for each of the distinct cells.
    bms_soc: Array
    # 1 where the charger's voltage limit stops it at the usual temperature, so a warm day's charge may end just over 1.
    soc: Array
    # What a slow discharge gives from there until the first cell is at `cutoff_v`, over the nominal capacity.
    soh: Array
    chemistry: str
    series: int
    nominal_capacity_ah: float
    cutoff_v: float
    choices: ServiceChoices

    def samples(self) -> Iterator[Sample]:
        columns = (self.time_s, self.voltage_v, self.current_a, self.temperature_c)
        return map(Sample, *(column.tolist() for column in columns))

    def samples_with_cells(self) -> Iterator[Sample]:
        return (with_extras(one, cell_voltages_v=row) for one, row in zip(self.samples(), self.cells_v, strict=True))


def random_service(rng: np.random.Generator, chemistry: str, days: int, **overrides: Any) -> ServiceLog:
    """Draw a pack, its use, its charger, its BMS and its logger, and run them.

    Args:
        rng: Fixes everything.
        chemistry: One that `plants/population.py` has.
        days: A longer log begins as a shorter one does.
        overrides: Fields of `ServiceChoices`, in place of what is drawn. Those of the logger, the sensors and the BMS
            leave the pack's life as it was.

    Raises:
        InputError: The chemistry, the days or an override is not one that can be simulated.
    """
    if days < 1:
        raise InputError("Simulate at least one day.")
    seeds = rng.integers(2**63, size=4)
    choice_rng, pack_rng, use_rng, logger_rng = map(np.random.default_rng, seeds)
    choices = random_choices(choice_rng, chemistry, overrides)
    pack, cutoff_v = random_pack(pack_rng, chemistry, choices)
    operation = Operation(pack, cutoff_v, choices)
    logger = Logger(choices, logger_rng, np.random.default_rng(seeds))
    parts = [logger.log(episode) for episode in routine(use_rng, operation, choices, days)]
    return ServiceLog(
        **{name: np.concatenate([part[name] for part in parts]) for name in parts[0]},
        chemistry=chemistry,
        series=choices.series,
        nominal_capacity_ah=choices.capacity_ah,
        cutoff_v=cutoff_v,
        choices=replace(choices, charge_c_rate=operation.charge_c_rate),
    )
