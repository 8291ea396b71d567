"""One forecast of life, from the ageing model and, where the record can bear them, the networks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from bms_runtime import status
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.life import tuning
from bms_runtime.life.ageing import Ageing
from bms_runtime.life.ensemble import AGEING, ENSEMBLE, Ensemble, is_familiar, run_ensemble
from bms_runtime.life.evidence import Evidence, cleaned, has_ended
from bms_runtime.life.inputs import EARLY_CURVES, age
from bms_runtime.life.paths import AHEAD, SIDES, Paths
from bms_runtime.life.priors import AgeingPriors, shipped_priors
from bms_runtime.life.use import Course, Habit, Plan, future_course, past_course, rate_plan
from bms_runtime.soh.history import MIN_MEASUREMENTS, RATES, CellKind, History
from bms_runtime.util.arrays import BAND_SIGMAS, QUANTILES, Array, first_crossing
from bms_runtime.util.blas import one_blas_thread

Ends = list[float | None]  # The 10, 50 and 90 % quantiles. None is beyond the horizon, or not counted.
_NORMAL = NormalDist()
_DEEPEST_SIGMAS = 5.0  # Further under the limit, the tail above it cannot be computed.


@dataclass(frozen=True)
class LifeForecast:
    """`soh` has rows for the 10, 50 and 90 % quantiles. An axis that the record does not count is NaN."""

    cycle: Array
    days: Array
    soh: Array
    eol_cycles: Ends
    eol_days: Ends
    notes: tuple[str, ...]  # Status codes, the weightiest first.
    fade_sigmas: float
    cycles_per_day: float  # Of the recent use.
    ensemble: Ensemble | None  # If the networks had a say.

    @property
    def model(self) -> str:
        if self.ensemble is None:
            return AGEING
        names = list(self.ensemble.members) or [EARLY_CURVES]
        return ENSEMBLE if len(names) > 1 else names[0]


@one_blas_thread()
def forecast_life(
    networks: Mapping[str, OnnxNetwork],
    history: History,
    kind: CellKind,
    eol_soh: float,
    plan: Plan | None = None,
    priors: AgeingPriors | None = None,
) -> LifeForecast | None:
    """Forecast SoH and the end of life, or return None for a record that is too short.

    `networks` come from `choose_networks`. Without `priors`, the shipped ones are taken.
    """
    prior = (priors or shipped_priors()).of(kind.chemistry)
    past = past_course(history, prior)
    evidence = Evidence.of(history, past)
    fade_sigmas = evidence.fade_sigmas()
    clear = float(np.interp(fade_sigmas, tuning.CLEAR_FADE_SIGMAS, (0, 1)))
    if len(history.soh) < MIN_MEASUREMENTS and clear < 1 and past.days[-1] < tuning.LEAST_DAYS:
        return None
    ageing = Ageing.of(evidence, prior)
    habit = Habit.of(history, past, prior)
    say = _networks_say(networks, history, kind, evidence, clear, ageing) if habit.cycling else 0.0
    ahead = _ahead(history, habit, say)
    future = future_course(past, habit, ahead, prior, plan)
    soh_now = ageing.soh
    sigma = ageing.soh_sigma
    ensemble = None
    if say > 0:
        unit = age(history) / (habit.cycles_per_day if habit.timed else 1.0)
        usual = Paths(ageing.fade(future_course(past, habit, unit * AHEAD, prior)))
        ensemble = run_ensemble(networks, history, kind, rate_plan(plan, future), usual, say)
        if not ensemble.members and not ensemble.early_weight:
            return forecast_life({}, history, kind, eol_soh, plan, priors)
        worn = np.tile(ahead, (len(SIDES), 1))
        if plan and (rest := plan.without(*RATES)).values:  # The networks have taken its rates, and know no more.
            planned = ageing.fade(future_course(past, habit, ahead, prior, rest))
            worn = _as_worn(planned, ageing.fade(future_course(past, habit, ahead, prior)), ahead)
        fade = ensemble.paths.at(worn / unit)
        if not ensemble.pooled:
            soh_now += say * (float(history.settled[-1]) - soh_now)
            sigma += say * (evidence.sigma - sigma)
    else:
        fade = ageing.fade(future)

    ended = has_ended(history, past, evidence, eol_soh)
    soh = np.maximum(soh_now - _with_level_error(fade, BAND_SIGMAS * sigma), 0.0)
    if ended:
        eol_cycles, eol_days = _measured_end(history, eol_soh)
    else:
        eol_cycles, eol_days = _ends(history, future, fade, soh_now - eol_soh, sigma)
    notes = {
        status.END_OF_LIFE: ended,
        status.END_UNCONFIRMED: not ended and soh_now <= eol_soh,
        status.LIFE_PRIOR: not ended and clear == 0 and not (ensemble and ensemble.early_weight),
        status.BEYOND_HORIZON: eol_cycles[2] is None and eol_days[2] is None,
        status.LIFE_NETWORK_RANGE: not ended and bool(ensemble and ensemble.outside),
    }
    cycle = np.where(history.counted, future.cycle, np.nan)
    days = np.where(history.timed, future.days, np.nan)
    found = tuple(note for note, holds in notes.items() if holds)
    return LifeForecast(cycle, days, soh, eol_cycles, eol_days, found, fade_sigmas, habit.cycles_per_day, ensemble)


def _networks_say(
    networks: Mapping[str, OnnxNetwork],
    history: History,
    kind: CellKind,
    evidence: Evidence,
    clear: float,
    ageing: Ageing,
) -> float:
    """From 0 to 1. They learned on precise records of cells that cycling wore out, and read noise as fade."""
    if not networks or not history.cycled:
        return 0.0
    if is_familiar(networks, history, kind):  # Then they know its life before it fades.
        noise = math.hypot(evidence.scatter, evidence.sigma)
        clear = max(clear, float(np.interp(noise, tuning.LABORATORY_NOISE_SOH, (1, 0))))
    return clear * float(np.interp(ageing.cycling_share, tuning.CYCLING_SHARES, (0, 1)))


def _ahead(history: History, habit: Habit, say: float) -> Array:
    """The points of the forecast, in days or else in cycles from the present."""
    if habit.timed:
        return np.r_[0, np.geomspace(*tuning.HORIZON_DAYS, len(AHEAD) - 1)]
    unit = age(history)
    last = unit * AHEAD[-1] if say == 1 else max(unit * AHEAD[-1], tuning.HORIZON_CYCLES)
    return np.r_[0, np.geomspace(unit * AHEAD[1], last, len(AHEAD) - 1)]


def _as_worn(planned: Array, steady: Array, ahead: Array) -> Array:
    """For each point of a plan, how long the recent use would take to wear the cell as much."""
    return np.array([np.interp(own, usual + 1e-12 * ahead, ahead) for own, usual in zip(planned, steady, strict=True)])


def _with_level_error(fade: Array, half_width: float) -> Array:
    return fade[1] - SIDES[:, None] * np.hypot(fade - fade[1], half_width)


def _ends(history: History, future: Course, fade: Array, margin: float, sigma: float) -> tuple[Ends, Ends]:
    """Where SoH meets the limit, which is `margin` below it.

    Until the end is confirmed, the median and the high edge are those of a cell that has not reached it.
    """
    sigma = max(sigma, 1e-9)
    sigmas = max(margin / sigma, -_DEEPEST_SIGMAS)
    alive = _NORMAL.cdf(sigmas)
    median, high = (sigma * (sigmas - _NORMAL.inv_cdf(alive * (1 - level))) for level in QUANTILES[1:])
    lefts = (
        margin - _with_level_error(fade, BAND_SIGMAS * sigma)[0],
        median - fade[1],
        median - _with_level_error(fade, high - median)[2],
    )
    cycles, days = (
        [first_crossing(axis, left, 0.0) if known else None for left in lefts]
        for axis, known in ((future.cycle, history.counted), (future.days, history.timed))
    )
    return cycles, days


def _measured_end(history: History, eol_soh: float) -> tuple[Ends, Ends]:
    soh = cleaned(history)
    last_above = int(np.max(np.flatnonzero(soh > eol_soh), initial=0))
    cycles, days = (
        [first_crossing(axis[last_above:], soh[last_above:], eol_soh) if known else None] * 3
        for axis, known in ((history.cycle, history.counted), (history.days, history.timed))
    )
    return cycles, days
