"""Fitting how fast each family of chemistry ages, in storage and in cycling."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_bridge import InputError
from bms_runtime.life.evidence import Evidence, cleaned
from bms_runtime.life.priors import (
    FAMILIES,
    LIFE_FADE,
    USUAL_CHARGE_C_RATE,
    USUAL_SOC,
    YEAR_DAYS,
    AgeingPrior,
    AgeingPriors,
    family_of,
    haste,
    warmth,
)
from bms_runtime.life.use import past_course
from bms_runtime.util.arrays import Array, first_crossing
from bms_training.data.corpus import AgeingCell, ageing_cells, check_left_out
from bms_training.data.life import changes_rate
from bms_training.data.storage import stored_cells

_CREDIT = (
    "Storage data of Naumann, Geisbauer et al., Kuzhiyil et al. (Warwick), Yagci et al. and Bahrke et al. (TUM). "
    "Cycling data of those last two, Gray and Vagg (Bath), and the sets that the life networks credit."
)
_NEUTRAL = AgeingPrior(0.02, 0.5, 3000.0, 0.0, 1000.0, 0.0)
_TIME_POWERS = np.arange(0.3, 1.21, 0.05)
_LEAST_YEARLY_FADE = 0.003  # Some cells gain capacity, which has no log.
_LEAST_FADE = 0.04  # A cycled cell that has lost less says little of its life.
_LEAST_NEW_SOH = 0.85  # A cell that starts lower is in its second life, or in the cold.
_LEAST_LIFE_CYCLES = 150.0  # A test that kills sooner is abuse, which no pack in service is built for.
_LEAST_HASTE_SPAN = 0.15  # A batch whose charge rates differ less tells nothing of their effect.
_ACTIVATION_UNIT_K = 5000.0
_FAMILY_SHRINKAGE = 0.3  # Of a family's departures from the law of all, in cells.


def ageing_priors(data: Path, left_out: str | None = None) -> AgeingPriors:
    """Fit on the training cells, less the sets named in `left_out`."""
    stored = stored_cells(data, "train")
    cycled = [cell for corpus in ("life", "more/life") for cell in ageing_cells(data, "train", corpus)]
    check_left_out(stored + cycled, left_out)
    stored = [cell for cell in stored if not cell.is_in(left_out)]
    cycled = [cell for cell in cycled if not cell.is_in(left_out)]
    if not stored or not cycled:
        raise InputError("The priors need both stored and cycled cells. Leave out fewer sets.")
    return fit_priors(stored, cycled)


def fit_priors(stored: list[AgeingCell], cycled: list[AgeingCell]) -> AgeingPriors:
    """Any chemistry may be an "other", so that family's prior is the law of all the cells."""
    calendar = _calendar_laws(stored)
    rate_power, lives = _cycle_lives(cycled)
    priors = [replace(calendar[family], life_cycles=lives[family], rate_power=rate_power) for family in FAMILIES]
    lfp, oxide, other = (AgeingPrior(*(float(f"{value:.4g}") for value in vars(one).values())) for one in priors)
    return AgeingPriors(lfp, oxide, other, _CREDIT)


def _is_of(cells: list[AgeingCell], family: str) -> Array:
    return np.array([family in ("other", family_of(cell.kind.chemistry)) for cell in cells])


def _power_fits(cell: AgeingCell) -> Array:
    """For each of `_TIME_POWERS`, the first year's fade that fits a stored cell best, and its chi-squared."""
    evidence = Evidence.of(cell.history, past_course(cell.history, _NEUTRAL))
    curves = -((evidence.course.days[:-1] / YEAR_DAYS) ** _TIME_POWERS[:, None])
    soh = evidence.soh - evidence.soh.mean()
    precision = np.linalg.inv(evidence.covariance)
    explained = curves @ precision @ soh
    fade = explained / np.sum(curves @ precision * curves, axis=1)
    return np.array([fade, soh @ precision @ soh - fade * explained])


def _calendar_laws(cells: list[AgeingCell]) -> dict[str, AgeingPrior]:
    fades, misfits = np.array([_power_fits(cell) for cell in cells]).transpose(1, 0, 2)
    # A short test tells less of the years after it.
    weight = np.array([cell.history.days[-1] / YEAR_DAYS for cell in cells])
    conditions = np.array(
        [
            [1.0, _ACTIVATION_UNIT_K * warmth(cell.history.temperature_c[0]), cell.history.soc[0] - USUAL_SOC]
            for cell in cells
        ]
    )
    laws = {}
    for family in reversed(FAMILIES):
        own = _is_of(cells, family)
        # As logs, so that a few cells of another shape do not decide it.
        misfit = weight[own] @ np.log1p(misfits[own])
        at = int(np.argmin(misfit))
        log_fade = np.log(np.maximum(fades[:, at], _LEAST_YEARLY_FADE))
        shared = _ridge(conditions, log_fade, weight, 1e-3)
        departure = _ridge(conditions[own], (log_fade - conditions @ shared)[own], weight[own], _FAMILY_SHRINKAGE)
        level, activation, soc_slope = shared + departure
        laws[family] = replace(
            _NEUTRAL,
            first_year_fade=float(np.exp(level)),
            time_power=float(_TIME_POWERS[at]),
            activation_k=max(float(activation), 0.0) * _ACTIVATION_UNIT_K,
            soc_slope=float(soc_slope),
        )
    return laws


def _ridge(x: Array, y: Array, weight: Array, shrinkage: float) -> Array:
    return np.linalg.solve(x.T * weight @ x + shrinkage * np.eye(x.shape[1]), x.T * weight @ y)


def _life_cycles(cell: AgeingCell) -> float:
    """Until it had lost `LIFE_FADE`, by a straight line if its test stopped short."""
    soh = cleaned(cell.history)
    fade = soh.max() - soh[-1]
    measured = first_crossing(cell.history.cycle, soh, soh.max() - LIFE_FADE)
    return measured or (cell.history.cycle[-1] * LIFE_FADE / fade if fade > _LEAST_FADE else np.nan)


def _cycle_lives(cells: list[AgeingCell]) -> tuple[float, dict[str, float]]:
    """The power of the charge rate, and each family's life. Both are medians over sets."""
    cells = [cell for cell in cells if cell.history.soh[0] > _LEAST_NEW_SOH and not changes_rate(cell.history)]
    cells = [cell for cell in cells if _life_cycles(cell) > _LEAST_LIFE_CYCLES]
    log_life = np.log([_life_cycles(cell) for cell in cells])
    rate = haste(np.array([cell.history.recent("charge_c_rate", USUAL_CHARGE_C_RATE) for cell in cells]))
    batches = np.array([cell.batch for cell in cells])
    varied = [rows for name in np.unique(batches) if np.ptp(rate[rows := batches == name]) > _LEAST_HASTE_SPAN]
    powers = [-np.polyfit(rate[rows], log_life[rows], 1)[0] for rows in varied]
    rate_power = float(np.clip(np.median(powers or [0.0]), 0, 5))
    usual = log_life + rate_power * rate
    lives = {}
    for family in FAMILIES:
        own = _is_of(cells, family)
        sets = np.array([cell.dataset for cell in cells])
        medians = [np.median(usual[sets == name]) for name in np.unique(sets[own] if own.any() else sets)]
        lives[family] = float(np.exp(np.median(medians)))
    return rate_power, lives
