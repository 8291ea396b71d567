"""Putting a plant through a scenario's load."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import count, islice, repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from bms_bridge import InputError
from bms_bridge.cyclers.plans import read_plan
from bms_hil.bench import scenario as kinds
from bms_hil.bench.plants import PackPlant, Truth
from bms_hil.loads import profiles as loads

_TAPER_END_C_RATE = 0.04
_FULL_SOC = 0.97
_LEAST_FULL_SOC = 0.5
_CONTROL_STEP_S = 3.0
_KNEE_SOC, _FINE_C_RATE_S = 0.15, 3.0
_LONGEST_CYCLES = 3.0  # A plant that takes this much without reaching a limit is wired wrongly.


class Moment(NamedTuple):
    time_s: float
    truth: Truth
    cycles: float
    discharge: int | None  # The number of the discharge that it is part of.
    silent: bool = False


class Ending(NamedTuple):
    """Of a discharge that reached the cut-off, or was cut for fear of it. `soh` is known if it began at full."""

    time_s: float
    cycles: float
    soh: float | None
    was_cut: bool
    soc: float


class Duty:
    """Iterate for the moments. Setting `cut` ends the discharge that is under way."""

    def __init__(self, scenario: kinds.Scenario, plant: PackPlant, one_c_a: float, cutoff_v: float) -> None:
        self._scenario, self._plant, self._one_c_a, self._cutoff_v = scenario, plant, one_c_a, cutoff_v
        self._time_s, self._discharges, self.cut = 0.0, count(), False
        self._truth = plant.step(0.0, 0.0, 1e-3)
        self.endings: dict[int, Ending] = {}

    def __iter__(self) -> Iterator[Moment]:
        scenario = self._scenario
        if isinstance(scenario.plant, kinds.LogPlant):
            steps = int(self._plant.cell.duration_s / scenario.step_s)
            yield from self._discharge(repeat(0.0, steps), scenario.step_s, math.inf, None)
            return
        for _ in range(scenario.repeat):
            for number, phase in enumerate(scenario.load):
                rng = np.random.default_rng([scenario.seed, number])
                for moment in self._run(phase, phase.step_s or scenario.step_s, rng):
                    yield moment._replace(silent=phase.silent)
            if any(end.soh is not None and end.soh <= scenario.until_soh for end in self.endings.values()):
                return

    def _run(self, phase: kinds.Phase, dt_s: float, rng: np.random.Generator) -> Iterator[Moment]:
        if isinstance(phase, kinds.Rest):
            return (self._moment(self._step(0.0, dt_s)) for _ in range(math.ceil(phase.duration_s / dt_s)))
        if isinstance(phase, kinds.Charge):
            return self._charge(phase, dt_s)
        if isinstance(phase, kinds.Plan):
            return self._discharge(self._planned(phase, dt_s), dt_s, phase.duration_s, None)
        c_rates: Iterator[float] = repeat(-phase.c_rate)
        if isinstance(phase, kinds.Pulses):
            c_rates = loads.pulses(phase.c_rate, dt_s, phase.period_s, phase.duty)
        elif isinstance(phase, kinds.Drive):
            parts = max(round(dt_s / (phase.load_step_s or dt_s)), 1)
            c_rates = loads.drive(rng, phase.c_rate, dt_s / parts, phase.lap_s)
            return _every(parts, self._discharge(c_rates, dt_s / parts, phase.duration_s, phase.until_soc))
        return self._discharge(c_rates, dt_s, phase.duration_s, phase.until_soc)

    def _step(self, c_rate: float, dt_s: float) -> Truth:
        self._time_s = round(self._time_s + dt_s, 6)
        self._truth = self._plant.step(self._time_s, c_rate, dt_s)
        return self._truth

    def _moment(self, truth: Truth, discharge: int | None = None) -> Moment:
        return Moment(self._time_s, truth, self._plant.cycles, discharge)

    def _planned(self, phase: kinds.Plan, dt_s: float) -> Iterator[float]:
        time_s, kind, values = read_plan(phase.path)
        if not np.isfinite(time_s + values).all() or (np.diff(time_s) < 0).any():
            raise InputError(f"{phase.path} lacks a number or goes back in time. Mend it.")
        edges_s = np.arange(time_s[0], time_s[-1] + dt_s, dt_s)
        totals = np.interp(edges_s, time_s, np.r_[0, np.cumsum(values[:-1] * np.diff(time_s))])
        for value in np.diff(totals) / dt_s:
            yield float(value / self._one_c_a / (self._truth.cells_v.sum() if kind == "power" else 1))

    def _discharge(
        self, c_rates: Iterator[float], dt_s: float, duration_s: float, until_soc: float | None
    ) -> Iterator[Moment]:
        number, end_s, self.cut = next(self._discharges), self._time_s + duration_s - 1e-6, False
        from_full, drawn = self._truth.soc > _FULL_SOC, 0.0
        for c_rate in c_rates:
            before_s = self._time_s
            truth = self._draw(min(c_rate, 0.0) if self._truth.soc > _FULL_SOC else c_rate, dt_s)
            drawn -= truth.c_rate * (self._time_s - before_s) / 3600
            yield self._moment(truth, number)
            empty = truth.cells_v.min() <= self._cutoff_v
            if empty or self.cut:
                soh = drawn if from_full and empty else None
                self.endings[number] = Ending(self._time_s, self._plant.cycles, soh, not empty, truth.soc)
            if empty or self.cut or self._time_s >= end_s or (until_soc is not None and truth.soc <= until_soc):
                return
            self._check_ends(drawn)

    def _draw(self, c_rate: float, dt_s: float) -> Truth:
        """Near empty the step ends at the cut-off, as a pack's protection would end it."""
        parts = math.ceil(abs(c_rate) * dt_s / _FINE_C_RATE_S) if self._truth.soc < _KNEE_SOC else 1
        for _ in range(max(parts, 1)):
            if self._step(c_rate, dt_s / max(parts, 1)).cells_v.min() <= self._cutoff_v:
                break
        return self._truth

    def _charge(self, phase: kinds.Charge, dt_s: float) -> Iterator[Moment]:
        """Constant current, then constant voltage on the highest cell, if the charger tapers."""
        charger = self._scenario.charger or kinds.Charger(self._plant.full_v)
        c_rate, end_s, charged = phase.c_rate, self._time_s + phase.duration_s - 1e-6, 0.0
        while self._time_s < end_s and self._truth.soc < (math.inf if phase.until_soc is None else phase.until_soc):
            near = self._truth.cells_v.max() > charger.limit_v - 0.15
            parts, total_c_rate = math.ceil(dt_s / _CONTROL_STEP_S) if near else 1, 0.0
            for _ in range(parts):
                over_v = self._step(c_rate, dt_s / parts).cells_v.max() - charger.limit_v
                if over_v >= 0 and not charger.taper:
                    yield self._moment(self._truth)
                    return
                total_c_rate, c_rate = total_c_rate + c_rate, c_rate * (1 - min(max(8 * over_v, 0), 0.5))
            yield self._moment(self._truth._replace(c_rate=total_c_rate / parts))
            if c_rate < min(_TAPER_END_C_RATE, phase.c_rate / 2):
                return
            self._check_ends(charged := charged + total_c_rate / parts * dt_s / 3600)

    def _check_ends(self, moved: float) -> None:
        if moved > _LONGEST_CYCLES:
            raise InputError(
                "plant: it never reaches its voltage limit. Check its capacity, limits and sign of current."
            )


def own_full_soc(scenario: kinds.Scenario, series: int, folder: Path) -> float:
    """Where the scenario's charger stops a new pack at the first charge's current, on the cells' scale."""
    if scenario.charger is None:
        return 1.0
    c_rate = next(phase.c_rate for phase in scenario.load if isinstance(phase, kinds.Charge))
    load = [kinds.Charge(c_rate=c_rate, step_s=60)]
    trial = replace(scenario, plant=replace(scenario.plant, soc=_LEAST_FULL_SOC - 0.1), faults=[], repeat=1, load=load)
    with ExitStack() as stack:
        plant = PackPlant(trial, series, folder, stack)
        *_, last = Duty(trial, plant, plant.capacity_ah, plant.cutoff_v)
    if last.truth.soc < _LEAST_FULL_SOC:
        raise InputError("charger.limit_v: it stops the pack under half full. Raise it, or lower the charge's c_rate.")
    return last.truth.soc


def _every(parts: int, moments: Iterator[Moment]) -> Iterator[Moment]:
    """The last of each so many, and the very last."""
    while group := list(islice(moments, parts)):
        yield group[-1]
