"""Every kind of plant as a pack that takes a C-rate and gives its true voltages, temperature and SoC."""

import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bms_bridge import InputError, read_log
from bms_hil.bench import scenario as kinds
from bms_hil.plants.ecm_fmu.build import MAP, build_fmu, typical_cell
from bms_hil.plants.fmu import FmuPlant, open_fmu
from bms_hil.plants.particles import ParticleCells
from bms_hil.plants.population import CHEMISTRY_KNOWN, FITTED, random_cells, side_by_side
from bms_hil.plants.progpy_cells import ProgPyCell
from bms_hil.plants.thermal_ecm import ThermalEcm
from bms_hil.wear.ageing import Ageing
from bms_runtime import load_cell
from bms_runtime.cell.profile import CellProfile
from bms_runtime.util.arrays import Array


class Truth(NamedTuple):
    """`soc` is that of the emptiest cell."""

    c_rate: float
    cells_v: Array
    temperature_c: float
    soc: float


class WearingEcm(ThermalEcm):
    def __post_init__(self) -> None:
        super().__post_init__()
        self._new = self.cells

    def wear(self, capacity_ratio: Array, resistance_ratio: Array) -> None:
        new = self._new
        self.cells = replace(new, capacity=new.capacity * capacity_ratio, gain_per_c=new.gain_per_c * resistance_ratio)

    def leak(self, lost_soc: Array) -> None:
        self.soc = self.soc - lost_soc


class RecordedCell:
    """Plays a log whatever it is asked for. The true SoC is the log's own count from the scenario's."""

    def __init__(self, spec: kinds.LogPlant) -> None:
        table = np.array([[*sample[:3], sample.temperature_c] for sample in read_log(spec.path)], float)
        table = table[np.isfinite(table[:, :3]).all(axis=1)]
        self._table = table[table[:, 0] > np.maximum.accumulate(np.r_[-np.inf, table[:-1, 0]])]
        if len(self._table) < 2:
            raise InputError(f"plant.path: {spec.path} has under two readable rows. Give a log of one cell.")
        time_s, _, current_a, _ = self._table.T
        self._soc = spec.soc + np.cumsum(current_a * np.diff(time_s, prepend=time_s[0])) / 3600 / spec.capacity_ah
        self._time_s, self.soc, self.c_rate, self.temperature_c = time_s[0], spec.soc, 0.0, math.nan
        self.duration_s = float(time_s[-1] - time_s[0])

    def step(self, _: float, dt_s: float) -> float:
        time_s, voltage_v, _current_a, temperature_c = self._table.T
        rows = slice(*np.searchsorted(time_s, [self._time_s, self._time_s + dt_s], "right"))
        self._time_s += dt_s
        before, self.soc = self.soc, float(np.interp(self._time_s, time_s, self._soc))
        self.c_rate = (self.soc - before) * 3600 / dt_s
        self.temperature_c = float(np.interp(self._time_s, time_s, temperature_c))
        return float(voltage_v[rows].mean() if rows.stop > rows.start else np.interp(self._time_s, time_s, voltage_v))


class PackPlant:
    """Ratings are one cell's. A plant that models a single cell stands for all of them.

    `full_soc` is the pack's own full on its cells' scale. The scenario's SoC and the true one are shares of that.
    """

    def __init__(
        self, scenario: kinds.Scenario, series: int, folder: Path, stack: ExitStack, full_soc: float = 1.0
    ) -> None:
        self._full_soc = full_soc
        spec, rng = scenario.plant, np.random.default_rng([scenario.seed, 0])
        self._spec, self._faults, self._series = spec, scenario.faults, series
        self.cycles, self._worn, self._knee_loss = 0.0, (-math.inf, False), 0.0
        scatter = getattr(spec, "spread", 0.0) * rng.standard_normal((3, series))
        self._capacity, self._resistance = np.exp(scatter[0]), np.exp(3 * scatter[1])
        soc = full_soc * spec.soc * (1 - np.abs(scatter[2]) / 2)
        self.cell: Any
        if isinstance(spec, kinds.ParticlesPlant):
            self.cell = ParticleCells(spec.chemistry, soc, spec.ambient_c)
            self.capacity_ah, self.cutoff_v, self.full_v = spec.capacity_ah, self.cell.cutoff_v, self.cell.full_v
        elif isinstance(spec, kinds.ProgPyPlant):
            self.cell = ProgPyCell(spec.model, spec.soc)
            self.capacity_ah, self.cutoff_v, self.full_v = self.cell.capacity_ah, self.cell.cutoff_v, self.cell.full_v
        elif isinstance(spec, kinds.LogPlant):
            self.cell = RecordedCell(spec)
            self.capacity_ah, self.cutoff_v, self.full_v = spec.capacity_ah, spec.cutoff_v, math.inf
        elif isinstance(spec, kinds.EcmPlant):
            profile, spread = self._profile(spec), FITTED if spec.differs == "batch" else CHEMISTRY_KNOWN
            drawn = random_cells(profile, rng, 1, replace(spread, worn_share=0))
            cells = side_by_side([typical_cell(profile) if spec.differs == "not" else drawn] * series)
            self.cell = WearingEcm(cells, soc, spec.ambient_c)
        else:
            self._open_fmu(spec, folder, stack)
        self._check_faults()

    def _profile(self, spec: kinds.EcmPlant | kinds.FmuPlant) -> CellProfile:
        if (spec.cell is None) == (spec.bundle is None):
            raise InputError("plant: give either cell or bundle" + ", or a path." * isinstance(spec, kinds.FmuPlant))
        profile = load_cell(spec.cell, bundle=spec.bundle).profile
        self.capacity_ah, self.cutoff_v, self.full_v = profile.nominal_capacity_ah, profile.cutoff_v, profile.full_v
        return profile

    def _open_fmu(self, spec: kinds.FmuPlant, folder: Path, stack: ExitStack) -> None:
        path = spec.path or folder / "plant.fmu"
        if spec.capacity_ah and spec.cutoff_v and spec.full_v and spec.path:
            self.capacity_ah, self.cutoff_v, self.full_v = spec.capacity_ah, spec.cutoff_v, spec.full_v
        else:
            build_fmu(self._profile(spec), path)
        names = spec.variables or MAP
        self.cell = stack.enter_context(open_fmu(path, names, self.capacity_ah, spec.soc, spec.ambient_c))

    def _check_faults(self) -> None:
        cell = self.cell
        for number, fault in enumerate(self._faults):
            if isinstance(fault, kinds.Leak) and not isinstance(cell, WearingEcm):
                raise InputError(f"faults[{number}]: this plant cannot leak. Use a plant of type ecm.")
            wears = isinstance(fault, kinds.WeakCell | kinds.Knee) and not hasattr(cell, "wear")
            has_air = hasattr(cell, "ambient_c") or (isinstance(cell, FmuPlant) and cell.names.ambient)
            if wears or (isinstance(fault, kinds.Cold) and not has_air):
                raise InputError(f"faults[{number}]: this plant cannot show it. Use a plant of type particles or ecm.")

    def step(self, time_s: float, c_rate: float, dt_s: float) -> Truth:
        cell, active = self.cell, [fault for fault in self._faults if fault.active(time_s)]
        ambient_c = next((f.ambient_c for f in active if isinstance(f, kinds.Cold)), self._spec.ambient_c)
        if isinstance(cell, FmuPlant) and cell.names.ambient:
            cell.set(cell.names.ambient, ambient_c + 273.15 * (cell.names.temperature_unit == "K"))
        elif hasattr(cell, "ambient_c"):  # A pack takes a while to follow the air.
            cell.ambient_c += (ambient_c - cell.ambient_c) * -math.expm1(-dt_s / 900)
        if hasattr(cell, "wear"):
            self._wear([fault for fault in active if isinstance(fault, kinds.WeakCell)])
        for leak in (fault for fault in active if isinstance(fault, kinds.Leak)):
            cell.leak(leak.soc_per_day * dt_s / 86_400 * (np.arange(self._series) == self._series // 2))
        cells_v = np.broadcast_to(np.maximum(cell.step(c_rate, dt_s), 0), self._series)
        if not np.isfinite(cells_v).all():
            raise InputError(f"plant: it gives no voltage at {time_s:g} s. Lower the load or step_s.")
        c_rate = getattr(cell, "c_rate", c_rate)
        drawn = max(-c_rate, 0) * dt_s / 3600
        self.cycles += drawn
        self._knee_loss += drawn * sum(fault.loss_per_cycle for fault in active if isinstance(fault, kinds.Knee))
        temperature_c = float(np.mean(cell.temperature_c))
        soc = float(np.min(cell.soc)) / self._full_soc
        return Truth(c_rate, cells_v, ambient_c if math.isnan(temperature_c) else temperature_c, soc)

    def _wear(self, weak: list[kinds.WeakCell]) -> None:
        if self.cycles - self._worn[0] < 0.05 and bool(weak) == self._worn[1]:
            return
        self._worn, ageing = (self.cycles, bool(weak)), Ageing(getattr(self._spec, "life_cycles", math.inf))
        capacity = self._capacity * max(ageing.capacity_ratio(self.cycles) - self._knee_loss, 0.1)
        resistance = self._resistance * (ageing.resistance_ratio(self.cycles) + 2 * self._knee_loss)
        for fault in weak:
            capacity[self._series // 2] *= fault.capacity_ratio
            resistance[self._series // 2] *= fault.resistance_ratio
        self.cell.wear(capacity, resistance)
