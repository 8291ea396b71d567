"""A telematics box or a home's logger: what it keeps of the truth."""

import math
from dataclasses import dataclass

import numpy as np

from bms_hil.experiments.operation import DAY_S, Truth
from bms_hil.experiments.routines import Episode
from bms_hil.experiments.service_choices import ServiceChoices
from bms_runtime.util.arrays import Array

_REBOOT_S = (5.0, 90.0)
_CELL_OFFSET_V = 0.0015


@dataclass
class Logger:
    choices: ServiceChoices
    rng: np.random.Generator
    cells_rng: np.random.Generator
    _next_s: float = 0.0
    _begun: bool = False
    _offsets_v: Array | None = None

    def log(self, episode: Episode) -> dict[str, Array]:
        """Columns by their names in `ServiceLog`. Each row is a spot reading, not a mean since the last."""
        choices = self.choices
        truth = episode.truth
        time_s = self._times_s(episode)
        noise = self.rng.standard_normal((4, len(time_s)))
        step = _step_at(truth, time_s)
        c_rate = choices.gain * truth.c_rate[step] + choices.offset_c_rate + choices.noise_c_rate * noise[0]
        columns = [truth.mean_cell_v, truth.min_cell_v, truth.max_cell_v]
        mean_v, min_v, max_v = _voltages_at(truth, time_s - choices.skew_s, columns) + choices.noise_v * noise[1:]
        voltage_v = choices.series * mean_v
        if choices.resolution_v:
            voltage_v = np.round(voltage_v / choices.resolution_v) * choices.resolution_v
        return {
            "time_s": time_s,
            "voltage_v": voltage_v,
            "current_a": c_rate * choices.capacity_ah,
            "temperature_c": np.round(truth.temperature_c[step]),
            "min_cell_v": np.round(np.minimum(min_v, max_v), 3),
            "max_cell_v": np.round(np.maximum(min_v, max_v), 3),
            "cells_v": self._cells_v(truth, time_s),
            "bms_soc": truth.bms_soc[step],
            "soc": np.interp(time_s, truth.time_s, truth.soc),
            "soh": truth.soh[step],
        }

    def _cells_v(self, truth: Truth, time_s: Array) -> Array:
        """A column per cell. Each has a voltmeter of its own, and they are read one after another."""
        count = len(truth.cells_v)
        if self._offsets_v is None:
            self._offsets_v = self.cells_rng.normal(0, _CELL_OFFSET_V, count)
        delays_s = self.choices.skew_s * np.linspace(0, 1, count)
        cells_v = [
            _voltages_at(truth, time_s - delay_s, [row])[0]
            for row, delay_s in zip(truth.cells_v, delays_s, strict=True)
        ]
        noise_v = self.choices.noise_v * self.cells_rng.standard_normal((len(time_s), count))
        return np.round(np.transpose(cells_v) + self._offsets_v + noise_v, 3)

    def _times_s(self, episode: Episode) -> Array:
        choices = self.choices
        start_s, end_s = episode.truth.time_s[[0, -1]]
        # The first trip is never missed, so that no log is empty.
        missed = self._begun and self.rng.random() < choices.miss_chance
        if choices.sleeps if episode.parked else missed:
            return np.empty(0)
        self._begun |= not episode.parked
        time_s = np.arange(max(self._next_s, math.ceil(start_s)), end_s, choices.step_s)
        reboots = self.rng.poisson(choices.reboots_per_day * (end_s - start_s) / DAY_S)
        for reboot_s in self.rng.uniform(start_s, end_s, reboots):
            # It comes back in another phase, so even a reboot shorter than a step shows.
            time_s[time_s > reboot_s] += round(self.rng.uniform(*_REBOOT_S))
        if len(time_s):
            self._next_s = time_s[time_s < end_s].max(initial=time_s[0] - choices.step_s) + choices.step_s
        return time_s[time_s < end_s]


def _step_at(truth: Truth, time_s: Array) -> Array:
    return np.searchsorted(truth.time_s, time_s).clip(max=len(truth.time_s) - 1)


def _voltages_at(truth: Truth, time_s: Array, columns: list[Array]) -> Array:
    """They jump with the current, and move smoothly while it holds."""
    step = _step_at(truth, time_s)
    steady = truth.c_rate[step] == truth.c_rate[np.maximum(step - 1, 0)]
    return np.array([np.where(steady, np.interp(time_s, truth.time_s, column), column[step]) for column in columns])
