"""The load ahead where there is no plan: the recent load played again from several places, peaks and pauses too."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bms_runtime.eod import tuning
from bms_runtime.eod.discharge_log import C_RATE, C_RATES, CHARGE, PAUSE_S, SPAN_S, VOLTAGE_V, LoadLevel
from bms_runtime.eod.forecast_state import ForecastState
from bms_runtime.eod.load_scenarios import TAUS_S, LoadScenarios
from bms_runtime.signals.load_statistics import LoadStatistics
from bms_runtime.soc.ekf import Ekf
from bms_runtime.soc.kalman import OFFSET
from bms_runtime.util.arrays import Array, deviation, mean

_FADED = -40.0  # An exponential that underflows is slow.


@dataclass(frozen=True)
class LoadPattern:
    """Blocks of the log that the load ahead should resemble. `borrowed` of them are from earlier discharges."""

    blocks: Array
    span_s: Array
    borrowed: int

    @property
    def has_pauses(self) -> bool:
        return bool(self.span_s.sum() > self.blocks[:, SPAN_S].sum() + 1)

    @property
    def mean_v(self) -> float:
        return float(self.blocks[:, VOLTAGE_V] @ self.blocks[:, CHARGE] / self.blocks[:, CHARGE].sum())


def trickling(load: LoadStatistics, ekf: Ekf, level: LoadLevel) -> bool:
    """Whether a load that could pass for a sensor's offset has been shown to be real by the falling voltage."""
    if load.mode != "rest" or load.small.samples < tuning.TRICKLE_SAMPLES:
        return False
    c_rate = level.c_rate + min(ekf.mean[OFFSET], 0.0)  # No more than the sensor itself shows.
    return c_rate > tuning.LEAST_TRICKLE_C_RATE + 3 * ekf.sigma(OFFSET) + load.small.noise_c_rate / 2


def recent_load(start: ForecastState, charge: Array) -> tuple[LoadScenarios, LoadPattern | None]:
    """The scenarios, and the pattern that they replay unless the load is taken as steady."""
    load = start.signals.load
    level = start.log.level
    pattern = _pattern(start) if load.running else None
    held = level.c_rate > 0 and (level.held_s > tuning.HABIT_S or not load.running)
    if pattern and not (held and level.c_rate < tuning.SLOW_C_RATE and is_constant(start, pattern)):
        return _replayed(pattern, charge, start.c_rates), pattern
    if not held:
        return steady(charge, np.array([load.mean_c_rate]), np.array([load.peak_c_rate]), start.c_rates), None
    # The EKF's offset wanders by much of a slow load, so it counts only as far as it is sure.
    offset_c_rate = start.ekf.mean[OFFSET]
    sure_c_rate = offset_c_rate**3 / (offset_c_rate**2 + (3 * start.ekf.sigma(OFFSET)) ** 2)
    c_rates = np.array([max(level.c_rate + sure_c_rate, tuning.LEAST_TRICKLE_C_RATE)])
    return steady(charge, c_rates, c_rates, start.c_rates), None


def is_constant(start: ForecastState, pattern: LoadPattern | None) -> bool:
    """Whether the load is one current, or too young to show any other pattern."""
    if pattern is None:
        return True
    level = start.log.level
    held = level.held_s > tuning.HABIT_S and (level.changes <= 3 or level.held_s > start.signals.load.active_s / 2)
    if pattern.borrowed or (level.changes and not held):
        return False
    return not start.now.blocks[:, PAUSE_S].any() and start.power_like < tuning.POWER_LIKE


def steady(charge: Array, mean_c_rates: Array, peak_c_rates: Array, now_c_rates: Array) -> LoadScenarios:
    """A scenario for each mean, with short peaks that may come at any time."""
    c_rates = np.array([peak_c_rates, (mean_c_rates + peak_c_rates) / 2, mean_c_rates, mean_c_rates])
    time_s = charge * 3600 / mean_c_rates[:, None]
    return _from_now(charge, time_s, c_rates[..., None].repeat(len(charge), axis=2), now_c_rates)


def _pattern(start: ForecastState) -> LoadPattern | None:
    """None while too little has been seen."""
    level = start.log.level
    own = start.now.blocks
    parts = [one.blocks for one in start.earlier[::-1] if _alike(start, one.blocks)]
    recurring = sum(np.count_nonzero(part[:, PAUSE_S]) for part in (*parts, own)) > 1
    parts = [_warmed(part) for part in (*parts, own) if len(part)]
    if level.held_s > tuning.HABIT_S and level.c_rate > 0 and not recurring and len(own):
        ago_s = own[::-1, SPAN_S].cumsum()[::-1]
        parts = [parts[-1][ago_s <= level.held_s - start.log.block.span_s + 1]]
    if sum(map(len, parts)) < tuning.LEAST_BLOCKS:
        return None
    blocks = np.concatenate(parts)
    span_s = np.maximum(blocks[:, SPAN_S] + blocks[:, PAUSE_S] * recurring, 1e-3)
    return LoadPattern(blocks, span_s, max(len(blocks) - len(own), 0))


def _alike(start: ForecastState, blocks: Array) -> bool:
    """Whether the load so far could be a sample of that discharge's. A steady one has nothing to lend."""
    level = start.log.level
    if len(blocks) < tuning.LEAST_BLOCKS or (level.held_s > 0.6 * tuning.HABIT_S and not blocks[:, PAUSE_S].any()):
        return False
    spread_c_rate = deviation(blocks[:, C_RATE])
    usual_c_rate = mean(blocks[:, C_RATE])
    pulsed = usual_c_rate * blocks[:, SPAN_S : PAUSE_S + 1].sum() / 3600 / blocks[:, CHARGE].sum()
    if spread_c_rate < tuning.DYNAMIC_LOAD_SPREAD * usual_c_rate and pulsed < 1.3:
        return False
    now_c_rates = start.now.blocks[:, C_RATE] if len(start.now.blocks) else np.array([start.signals.load.peak_c_rate])
    sigmas = 0.4 + 2.5 / math.sqrt(min(level.changes, len(now_c_rates) / 3) + 1)
    return bool(abs(mean(now_c_rates) - usual_c_rate) < sigmas * spread_c_rate + 0.03 * usual_c_rate)


def _warmed(blocks: Array) -> Array:
    """As if the load had been running before: early in a discharge the branch currents are still on their way up."""
    warmed = blocks.copy()
    time_s = (blocks[:, SPAN_S] + blocks[:, PAUSE_S]).cumsum() + 1e-3
    warmed[:, C_RATE + 1 :] += (blocks[:, CHARGE].sum() * 3600 / time_s[-1] * np.exp(-time_s / TAUS_S)).T
    return warmed


def _replayed(pattern: LoadPattern, charge: Array, now_c_rates: Array) -> LoadScenarios:
    """Each scenario starts in its own part of the pattern, where the load was most like the present one."""
    c_rates = pattern.blocks[:, C_RATES].T
    sizes = pattern.blocks[:, CHARGE]
    unlike = np.abs(c_rates[:3] - now_c_rates[:3, None]).sum(axis=0)
    edges = sorted({part * len(sizes) // tuning.SCENARIOS for part in range(tuning.SCENARIOS + 1)})
    starts = np.array([low + unlike[low:high].argmin() for low, high in pairwise(edges)])
    drawn = np.concatenate([[0], sizes.cumsum()])
    spent_s = np.concatenate([[0], pattern.span_s.cumsum()])
    place = drawn[starts + 1, None] + (charge - 1e-9)
    laps = np.floor(place / drawn[-1])
    place = np.maximum(place - laps * drawn[-1], 0.0)
    time_s = laps * spent_s[-1] + np.interp(place, drawn, spent_s)
    blocks = np.minimum(drawn.searchsorted(place, "right"), len(sizes)) - 1
    return _from_now(charge, time_s - time_s[:, :1], c_rates.take(blocks, axis=1), now_c_rates)


def _from_now(charge: Array, time_s: Array, c_rates: Array, now_c_rates: Array) -> LoadScenarios:
    """The branch currents start from where they are."""
    fading = np.exp(np.maximum(time_s / -TAUS_S[..., None], _FADED))
    c_rates[1:] += (now_c_rates[1:, None, None] - c_rates[1:, :, :1]) * fading
    c_rates[0, :, 0] = now_c_rates[0]
    return LoadScenarios(charge, time_s, c_rates, planned=False)
