"""The ageing model: many possible cells of a chemistry, each weighed by how well it explains the record.

    wear = scale * (calendar + cycling)
    calendar = fade / 0.2 * sum of stress * d(years ** time_power)
    cycling = root_share * sqrt(x) + (1 - root_share) * x, where x = stressed cycles / life
    SoH lost = 0.2 * expm1(knee * wear) / expm1(knee)

A record that proves nothing leaves the weights even, and the forecast is then the prior.
"""

from dataclasses import dataclass, fields
from functools import cache
from statistics import NormalDist

import numpy as np

from bms_runtime.life import tuning
from bms_runtime.life.evidence import Evidence
from bms_runtime.life.priors import LIFE_FADE, YEAR_DAYS, AgeingPrior
from bms_runtime.life.use import Course
from bms_runtime.util.arrays import QUANTILES, Array

_DRAWN = 1024
_KEPT = 250
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29)
_LEAST_KNEE = 1e-3
_LARGEST_EXPONENT = 30.0
_TAIL_DEGREES = 4  # Of the Student's t that lets a cell age far faster or slower than its chemistry.
_STRIDE = 5  # The curves are smooth, so are worked out at only some points of a course.


@dataclass(frozen=True)
class Cells:
    """A row for each possible cell."""

    first_year_fade: Array
    time_power: Array
    late_time_power: Array
    life_cycles: Array
    root_share: Array
    # What a pack that was not new had behind it when its record began.
    earlier_days: Array
    earlier_cycles: Array
    earlier_fade: Array

    def take(self, rows: Array) -> "Cells":
        return Cells(*(getattr(self, field.name)[rows] for field in fields(self)))

    def wear(self, course: Course) -> tuple[Array, Array]:
        """By the calendar and by cycling, from the first point of the course to each."""
        tests = (course.days + self.earlier_days) / tuning.TESTED_DAYS
        years = tests ** np.where(tests < 1, self.time_power, self.late_time_power)
        years *= (tuning.TESTED_DAYS / YEAR_DAYS) ** self.time_power
        stress = np.diff(course.stressed_days) / np.maximum(np.diff(course.days), 1e-9)
        calendar = np.cumsum(np.diff(years, prepend=years[:, :1]) * np.r_[0, stress], axis=1)
        lives = (course.stressed_cycles + self.earlier_cycles) / self.life_cycles
        cycling = self.root_share * np.sqrt(lives) + (1 - self.root_share) * lives
        return calendar * self.first_year_fade / LIFE_FADE, cycling - cycling[:, :1]


@dataclass(frozen=True)
class Ageing:
    """Equally likely cells, given the record."""

    cells: Cells
    scale: Array
    knee: Array
    wear: Array  # At the present.
    soh: float  # At the present.
    soh_sigma: float
    cycling_share: float  # Of the wear over the record.

    @staticmethod
    def of(evidence: Evidence, prior: AgeingPrior) -> "Ageing":
        cells = _possible_cells(prior, float(evidence.soh[0]))
        calendar, cycling = cells.wear(Course(*(np.r_[0, column] for column in evidence.course.columns())))
        shape = (calendar + cycling)[:, 1:]
        share = cycling[:, -1:] / np.maximum(shape[:, -1:], 1e-12)
        sharpness = tuning.SHARPEST_KNEE * (1 - _draws()[0][6] * (1 + 1 / tuning.KNEE_ODDS))
        knee = np.maximum(sharpness * share, _LEAST_KNEE)  # Only cycling brings one.
        start = _wear_of(cells.earlier_fade, knee)
        precision = np.linalg.inv(evidence.covariance)
        scale, log_weight = _scales(evidence.soh, precision, shape[:, :-1], start, knee)
        wear = start + scale * shape
        fade = _fade_of(wear, knee)
        # Each cell's SoH when new, as each mean implies it. Its level is free, so only their differences count.
        implied = evidence.soh + fade[:, :-1]
        centred = implied - implied.mean(axis=1, keepdims=True)
        log_weight -= np.sum(centred @ precision * centred, axis=1) / 2
        weight = np.exp(log_weight - log_weight.max())
        weight /= weight.sum()
        level_weights, variance = evidence.level()
        soh = implied.mean(axis=1) + centred @ level_weights - fade[:, -1]
        mean_soh = float(weight @ soh)
        half_life_wear = _wear_of(fade[:, -1:] + LIFE_FADE / 2, knee)[:, 0] - wear[:, -1]
        kept = _resampled(weight, (wear[:, -1] - wear[:, 0]) / np.maximum(half_life_wear, 1e-9))
        return Ageing(
            cells.take(kept),
            scale[kept],
            knee[kept],
            wear[kept, -1:],
            mean_soh,
            float(np.sqrt(variance + weight @ (soh - mean_soh) ** 2)),
            float(weight @ share[:, 0]),
        )

    def fade(self, future: Course) -> Array:
        """The SoH lost from the present on. The rows are those of a short life, the median and a long one."""
        points = np.arange(len(future.days))
        some = np.unique(np.r_[0, points[1::_STRIDE], points[-1]])
        calendar, cycling = self.cells.wear(future.take(some))
        # No cell keeps to the pace that it has shown.
        pace = np.exp(tuning.PACE_SIGMA * _spread_evenly(_KEPT, _PRIMES[0])[1])
        fade = _fade_of(self.wear + self.scale * pace * (calendar + cycling), self.knee)
        ranks = (np.array(QUANTILES[::-1]) * _KEPT).astype(int)
        quantiles = np.sort(np.minimum(fade - fade[:, :1], 1.0), axis=0)[ranks]
        axis = future.days + future.cycle
        return np.array([np.interp(axis, axis[some], row) for row in quantiles])


def _fade_of(wear: Array, knee: Array) -> Array:
    return LIFE_FADE * np.expm1(np.minimum(knee * wear, _LARGEST_EXPONENT)) / np.expm1(knee)


def _wear_of(fade: Array, knee: Array) -> Array:
    return np.log1p(fade / LIFE_FADE * np.expm1(knee)) / knee


@cache
def _spread_evenly(count: int, prime: int) -> tuple[Array, Array]:
    """A column of uniform draws and its normal scores. They are the same on every machine, and leave no clumps."""
    ranks = np.argsort(np.argsort(np.arange(1, count + 1) * prime**0.5 % 1))
    return ((ranks + 0.5) / count)[:, None], _normal_scores(count)[ranks][:, None]


@cache
def _normal_scores(count: int) -> Array:
    return np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in range(count)])


@cache
def _draws() -> tuple[Array, Array]:
    uniform, normal = zip(*(_spread_evenly(_DRAWN, prime) for prime in _PRIMES), strict=True)
    return np.array(uniform), np.array(normal)


def _possible_cells(prior: AgeingPrior, first_soh: float) -> Cells:
    uniform, normal = _draws()
    life_cycles = prior.life_cycles * np.exp(tuning.CYCLE_LIFE_SIGMA * normal[2])
    # The lower a record starts, the likelier it is that the steep first part of the fade is over.
    used = uniform[4] < np.interp(first_soh, tuning.USED_SOH, tuning.USED_CHANCE)
    behind = used * uniform[5]
    time_power = prior.time_power * np.exp(tuning.TIME_POWER_SIGMA * normal[1])
    return Cells(
        first_year_fade=prior.first_year_fade * np.exp(tuning.CALENDAR_SIGMA * normal[0]),
        time_power=time_power,
        # Beyond the longest tests it may keep that power, or fall back to the square root of a growing SEI.
        late_time_power=0.5 + uniform[9] * (time_power - 0.5),
        life_cycles=life_cycles,
        root_share=uniform[3] ** tuning.ROOT_RARITY,
        earlier_days=behind * tuning.MOST_EARLIER_DAYS,
        earlier_cycles=behind * life_cycles,
        # The rest of its shortfall it had when new, as few packs give all of their rating.
        earlier_fade=behind * float(np.clip(1 - first_soh, 0, LIFE_FADE)),
    )


def _scales(soh: Array, precision: Array, shape: Array, start: Array, knee: Array) -> tuple[Array, Array]:
    """Draw each cell's scale, and return the log of its weight before the record is compared.

    Half come from about the prior and half from about the scale that fits the record, which may lie far out.
    """
    uniform, normal = _draws()
    span = np.maximum(shape[:, -1:] - shape[:, :1], 1e-9)
    start_fade = _fade_of(start, knee)

    def scale_for(fade: Array | float) -> Array:
        return (_wear_of(start_fade + fade, knee) - start) / span

    guess = max(float(soh[0] - soh[-1]), tuning.USUAL_SCATTER)
    curve = _fade_of(start + scale_for(guess) * (shape - shape[:, :1]), knee)
    curve = (curve.mean(axis=1, keepdims=True) - curve) / guess
    whitened = curve @ precision
    error = 1 / np.sqrt(np.maximum(np.sum(whitened * curve, axis=1, keepdims=True), 1.0))
    fitted = np.maximum((whitened @ (soh - soh.mean()))[:, None] * error**2, error)
    centre = np.log(scale_for(fitted))
    width = np.minimum(1.5 * error / fitted, 1.0)
    broad = 2 * tuning.SCALE_SIGMA
    log_scale = np.where(uniform[7] < 0.5, broad * normal[8], centre + width * normal[8])
    drawn = np.exp(-((log_scale / broad) ** 2) / 2) / broad + np.exp(-(((log_scale - centre) / width) ** 2) / 2) / width
    log_prior = -(_TAIL_DEGREES + 1) / 2 * np.log1p((log_scale / tuning.SCALE_SIGMA) ** 2 / _TAIL_DEGREES)
    return np.exp(log_scale), (log_prior - np.log(drawn))[:, 0]


def _resampled(weight: Array, order_by: Array) -> Array:
    """Rows that are equally likely. Taken in order of pace, a small change of the weights moves the forecast little."""
    order = np.argsort(order_by)
    places = np.searchsorted(np.cumsum(weight[order]), (np.arange(_KEPT) + 0.5) / _KEPT)
    return order[np.minimum(places, len(order) - 1)]
