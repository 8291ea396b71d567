"""What a record of capacities proves, given how far each may be off."""

from dataclasses import dataclass

import numpy as np

from bms_runtime.life import tuning
from bms_runtime.life.use import Course, filled
from bms_runtime.soh.history import MIN_MEASUREMENTS, History
from bms_runtime.util.arrays import BAND_SIGMAS, Array

_POINTS = 20
MAD_SIGMAS = 1.4826  # Turns a median absolute deviation into a standard deviation.
_FREE_LEVEL_VARIANCE = 1.0


@dataclass(frozen=True)
class Evidence:
    """The record as a few weighted means, with the covariance of their departures from a smooth curve of fade."""

    course: Course  # A point for each mean, and a last one for the present.
    soh: Array
    errors: Array  # Of measuring.
    departures: Array  # Of the true capacity. It has a last row and column for the present.
    scatter: float  # Of one measurement about its neighbours.
    sigma: float  # Of the latest measurement, as stated with it; 0 if none was.

    @staticmethod
    def of(history: History, past: Course) -> "Evidence":
        """`past` comes from `past_course`."""
        scatter = _scatter(history)
        stated = np.nan_to_num(history.soh_sigma)
        # Closest at both ends, where the curve bends most and where the forecast starts.
        shares = (1 - np.cos(np.linspace(0, np.pi, _POINTS, endpoint=False))) / 2
        rows = len(stated)
        starts = np.arange(rows) if rows <= _POINTS else np.unique((shares * rows).astype(int))
        weight = 1 / (stated**2 + scatter**2)
        total = np.add.reduceat(weight, starts)

        def means(values: Array) -> Array:
            return np.add.reduceat(weight * values, starts) / total

        course = Course(*(np.r_[means(column[:-1]), column[-1]] for column in past.columns()))
        soh = means(cleaned(history))
        errors = _errors(course.take(slice(-1)), means(stated), scatter, 1 / total)
        log_rate = np.log(np.where(history.discharge_c_rate > 0, history.discharge_c_rate, np.nan))
        for values, sigma in ((log_rate, tuning.SOH_PER_LOG_RATE), (history.temperature_c, tuning.SOH_PER_KELVIN)):
            condition = means(filled(values, 0.0))
            errors += sigma**2 * np.outer(condition - condition[-1], condition - condition[-1])
        return Evidence(course, soh, errors, _departures(course, float(np.ptp(soh))), scatter, float(stated[-1]))

    @property
    def covariance(self) -> Array:
        """The level is free: no capacity is assumed for a new cell."""
        return self.errors + self.departures[:-1, :-1] + _FREE_LEVEL_VARIANCE

    def level(self) -> tuple[Array, float]:
        """The weights that take the means' misses of a curve to the present SoH's miss, and the variance left."""
        shared = self.departures[-1, :-1] + _FREE_LEVEL_VARIANCE
        weights = np.linalg.solve(self.covariance, shared)
        return weights, max(float(self.departures[-1, -1] + _FREE_LEVEL_VARIANCE - weights @ shared), 0.0)

    def fade_sigmas(self) -> float:
        """How many standard errors a straight line through the record falls by."""
        line = _progress(self.course)[:-1]
        whitened = np.linalg.solve(self.errors + _FREE_LEVEL_VARIANCE, line - line.mean())
        precision = float(whitened @ (line - line.mean()))
        return float(-whitened @ (self.soh - self.soh.mean())) / precision**0.5 if precision > 0 else 0.0


def cleaned(history: History) -> Array:
    """SoH without spikes. Smoothing would bend the curve of a few check-ups, so those lose only their wild values."""
    if len(history.soh) > _POINTS:
        return history.settled
    return np.where(np.abs(history.soh - history.smooth) > tuning.WILD_SOH, history.smooth, history.soh)


def has_ended(history: History, past: Course, evidence: Evidence, eol_soh: float) -> bool:
    """Whether the whole band of SoH has lain under the limit for a while, up to the latest measurement."""
    sigma = np.hypot(np.nan_to_num(history.soh_sigma), evidence.scatter)
    above = np.flatnonzero(cleaned(history) + BAND_SIGMAS * sigma > eol_soh)
    first = above[-1] + 1 if len(above) else 0
    last = len(sigma) - 1
    if first >= last:
        return False
    cycles = past.cycle[last] - past.cycle[first]
    return bool(cycles >= tuning.LASTING_CYCLES or past.days[last] - past.days[first] >= tuning.LASTING_DAYS)


def _scatter(history: History) -> float:
    """From how far each measurement lies off the line between its neighbours. Few rows lean on the usual scatter."""
    axis = history.axis
    soh = history.soh
    share = (axis[1:-1] - axis[:-2]) / np.maximum(axis[2:] - axis[:-2], 1e-9)
    misses = (soh[1:-1] - (1 - share) * soh[:-2] - share * soh[2:]) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    own = MAD_SIGMAS * float(np.median(np.abs(misses))) if len(misses) else 0.0
    usual_share = MIN_MEASUREMENTS / (MIN_MEASUREMENTS + len(misses))
    return float(np.sqrt(usual_share * tuning.USUAL_SCATTER**2 + (1 - usual_share) * own**2))


def _errors(course: Course, stated: Array, scatter: float, independent_variance: Array) -> Array:
    """Capacities of one pack come from one sensor and one circuit, so most of their error does not average out."""
    apart = sum(
        np.abs(column[:, None] - column) / memory
        for column, memory in ((course.cycle, tuning.ERROR_MEMORY_CYCLES), (course.days, tuning.ERROR_MEMORY_DAYS))
    )
    alike = sum(share * np.exp(-apart / memory) for share, memory in tuning.STATED_ERRORS)
    slow_variance = tuning.SLOW_ERROR_SOH**2 + tuning.SLOW_SCATTER_SHARE * scatter**2
    independent = independent_variance * scatter**2 / (scatter**2 + stated**2)
    return np.outer(stated, stated) * alike + slow_variance * np.exp(-apart) + np.diag(independent)


def _departures(course: Course, fade: float) -> Array:
    """A random walk in proportion to the fade, and a gain or loss in the first days and the first cycles.

    Those come as lithium moves to or from the anode's overhang, and say nothing of the years after.
    """
    progress = _progress(course)
    stress = course.stressed_days[-1] / course.days[-1] if course.days[-1] > 0 else 1.0
    settled = tuning.SETTLING_SOH * stress**tuning.SETTLING_STRESS_POWER * np.expm1(-course.days / tuning.SETTLING_DAYS)
    broken_in = tuning.BREAK_IN_SOH * np.expm1(-course.cycle / tuning.BREAK_IN_CYCLES)
    walk = (tuning.WALK_SHARE * fade) ** 2 * np.minimum.outer(progress, progress)
    return walk + np.outer(settled, settled) + np.outer(broken_in, broken_in)


def _progress(course: Course) -> Array:
    """From 0 at the first point to 1 at the present, by days and cycles alike."""
    moving = [column - column[0] for column in (course.days, course.cycle) if column[-1] > column[0]]
    return np.mean([column / column[-1] for column in moving], axis=0) if moving else np.zeros(len(course.days))
