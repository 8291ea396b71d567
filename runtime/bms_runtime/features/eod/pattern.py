"""The load ahead where there is no plan: the recent load played again from several places, peaks and pauses too."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bms_runtime.arrays import Array, deviation, mean
from bms_runtime.features.eod.situation import Situation
from bms_runtime.load_ahead import TAUS_S, LoadAhead
from bms_runtime.tracking.kalman import OFFSET
from bms_runtime.tracking.trace import CHARGE, PAUSE_S, RATE_C, RATES_C, SPAN_S, VOLTAGE_V
from bms_runtime.tracking.tracker import Tracker

_COURSES = 10
_LEAST_BLOCKS = 3
_FADED = -40.0  # An exponential that underflows is slow.
_HABIT_S = 300.0  # A level that has held this long is the load, whatever came before.
_RESTLESS, _POWER_LIKE = 0.06, 0.7
_SLOW_C, _LEAST_TRICKLE_C, _TRICKLE_SAMPLES = 0.1, 0.001, 20


@dataclass(frozen=True)
class Pattern:
    """Blocks of the trace that the load ahead should resemble. `borrowed` of them are from earlier discharges."""

    blocks: Array
    span_s: Array
    borrowed: int

    @property
    def mean_c(self) -> float:
        return float(self.blocks[:, CHARGE].sum() * 3600 / self.span_s.sum())

    @property
    def mean_v(self) -> float:
        return float(self.blocks[:, VOLTAGE_V] @ self.blocks[:, CHARGE] / self.blocks[:, CHARGE].sum())


def trickling(tracker: Tracker) -> bool:
    """Whether a load that could pass for a sensor's offset has been shown to be real by the falling voltage."""
    small, state = tracker.usage.small, tracker.charge
    if tracker.usage.mode != "rest" or small.samples < _TRICKLE_SAMPLES:
        return False
    load_c = tracker.trace.level_c + min(state.mean[OFFSET], 0.0)  # No more than the sensor itself shows.
    return load_c > _LEAST_TRICKLE_C + 3 * state.sigma(OFFSET) + small.noise_c / 2


def recent_load(at: Situation, charge: Array) -> tuple[LoadAhead, Pattern | None]:
    usage, trace, state = at.tracker.usage, at.tracker.trace, at.tracker.charge
    pattern = _pattern(at) if usage.running else None
    level = trace.level_c > 0 and (trace.held_s > _HABIT_S or not usage.running)
    if pattern and not (level and trace.level_c < _SLOW_C and goes_on(at, pattern)):
        return replayed(pattern, charge, at.rates_c), pattern
    mean_c, peak_c = usage.mean_c, usage.peak_c
    if level:  # The filter's offset wanders by much of a slow load, so it counts only as far as it is sure.
        offset_c = state.mean[OFFSET]
        sure_c = offset_c**3 / (offset_c**2 + (3 * state.sigma(OFFSET)) ** 2)
        mean_c = peak_c = max(trace.level_c + sure_c, _LEAST_TRICKLE_C)
    return steady(charge, np.array([mean_c]), np.array([peak_c]), at.rates_c), None


def goes_on(at: Situation, pattern: Pattern | None) -> bool:
    """Whether the load is one current, or too young to show any other pattern."""
    trace = at.tracker.trace
    if pattern is None:
        return True
    held = trace.held_s > _HABIT_S and (trace.changes <= 3 or trace.held_s > at.tracker.usage.active_s / 2)
    plain = not pattern.borrowed and not at.now.blocks[:, PAUSE_S].any() and at.power_like < _POWER_LIKE
    return plain and (held or not trace.changes)


def _pattern(at: Situation) -> Pattern | None:
    """None while too little has been seen."""
    trace, own = at.tracker.trace, at.now.blocks
    parts = [one.blocks for one in at.earlier[::-1] if _alike(at, one.blocks)]
    recurring = sum(np.count_nonzero(part[:, PAUSE_S]) for part in (*parts, own)) > 1
    parts = [_warmed(part) for part in (*parts, own) if len(part)]
    if trace.held_s > _HABIT_S and trace.level_c > 0 and not recurring and len(own):
        parts = [parts[-1][own[::-1, SPAN_S].cumsum()[::-1] <= trace.held_s - trace.span_s + 1]]
    if sum(map(len, parts)) < _LEAST_BLOCKS:
        return None
    blocks = np.concatenate(parts)
    span_s = np.maximum(blocks[:, SPAN_S] + blocks[:, PAUSE_S] * recurring, 1e-3)
    return Pattern(blocks, span_s, max(len(blocks) - len(own), 0))


def _alike(at: Situation, blocks: Array) -> bool:
    """Whether the load so far could be a sample of that discharge's. A steady one has nothing to lend."""
    if len(blocks) < _LEAST_BLOCKS:
        return False
    trace, then_c = at.tracker.trace, blocks[:, RATE_C]
    now_c = at.now.blocks[:, RATE_C] if len(at.now.blocks) else np.array([at.tracker.usage.peak_c])
    spread_c, usual_c = deviation(then_c), mean(then_c)
    pulsed = usual_c * blocks[:, SPAN_S : PAUSE_S + 1].sum() / 3600 / blocks[:, CHARGE].sum()
    if spread_c < _RESTLESS * usual_c and pulsed < 1.3:
        return False
    if trace.held_s > 0.6 * _HABIT_S and not blocks[:, PAUSE_S].any():
        return False
    doubt = 0.4 + 2.5 / math.sqrt(min(trace.changes, len(now_c) / 3) + 1)
    return bool(abs(mean(now_c) - usual_c) < doubt * spread_c + 0.03 * usual_c)


def _warmed(blocks: Array) -> Array:
    """As if the load had been running before: early in a discharge the lags are still on their way up."""
    warmed, time_s = blocks.copy(), (blocks[:, SPAN_S] + blocks[:, PAUSE_S]).cumsum() + 1e-3
    warmed[:, RATE_C + 1 :] += (blocks[:, CHARGE].sum() * 3600 / time_s[-1] * np.exp(-time_s / TAUS_S)).T
    return warmed


def replayed(pattern: Pattern, charge: Array, now_c: Array) -> LoadAhead:
    """Each course starts in its own part of the pattern, where the load was most like the present one."""
    rates_c, sizes = pattern.blocks[:, RATES_C].T, pattern.blocks[:, CHARGE]
    unlike = np.abs(rates_c[:3] - now_c[:3, None]).sum(axis=0)
    edges = sorted({course * len(sizes) // _COURSES for course in range(_COURSES + 1)})
    starts = np.array([low + unlike[low:high].argmin() for low, high in pairwise(edges)])
    drawn, spent_s = (np.concatenate([[0], values.cumsum()]) for values in (sizes, pattern.span_s))
    place = drawn[starts + 1, None] + (charge - 1e-9)
    laps = np.floor(place / drawn[-1])
    place = np.maximum(place - laps * drawn[-1], 0.0)
    time_s = laps * spent_s[-1] + np.interp(place, drawn, spent_s)
    blocks = np.minimum(drawn.searchsorted(place, "right"), len(sizes)) - 1
    return _from_now(charge, time_s - time_s[:, :1], rates_c.take(blocks, axis=1), now_c)


def steady(charge: Array, means_c: Array, peaks_c: Array, now_c: Array) -> LoadAhead:
    """A course for each mean, with short peaks that may come at any time."""
    rates_c = np.array([peaks_c, (means_c + peaks_c) / 2, means_c, means_c])[..., None].repeat(len(charge), axis=2)
    return _from_now(charge, charge * 3600 / means_c[:, None], rates_c, now_c)


def _from_now(charge: Array, time_s: Array, rates_c: Array, now_c: Array) -> LoadAhead:
    rates_c[1:] += (now_c[1:, None, None] - rates_c[1:, :, :1]) * np.exp(
        np.maximum(time_s / -TAUS_S[..., None], _FADED)
    )
    rates_c[0, :, 0] = now_c[0]
    return LoadAhead(charge, time_s, rates_c, planned=False)
