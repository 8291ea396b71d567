"""Whether a gap was a rest or hid a trip or a charge, and where the SoC lay after it.

Every SoC is tried against the keyframes since the gap, as on a plateau more than one may fit.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bms_runtime.cell.curve_priors import KNOTS
from bms_runtime.cell.ecm import EcmState
from bms_runtime.soc.learning import keyframes as kf
from bms_runtime.soc.learning import tuning
from bms_runtime.soc.learning.bms_soc import BmsScale
from bms_runtime.soc.learning.model import CAPACITY, COUNT, CURVE, CellPrior
from bms_runtime.soc.learning.smoother import counted_soc
from bms_runtime.util.arrays import Array, normal_density

_SHIFTS = np.linspace(-1.2, 1.2, 161)
_STEP_SOC = float(_SHIFTS[1] - _SHIFTS[0])


class KnownSoc(NamedTuple):
    soc: float
    sigma: float


_NO_ANCHOR = KnownSoc(0.0, 0.0)


@dataclass(slots=True)
class OpenGap:
    """The latest long gap, or the start, while the keyframes after it are still few."""

    parameters: Array  # As they were before it. Later ones have been fitted to the verdict so far.
    rest_soc: float  # The SoC after it, if it was a rest;
    rest_sigma: float  # and that SoC's sigma.
    moved_chance: float
    moved_sigma: float  # 0 where the SoC before it says nothing of where it may have moved.
    upward_chance: float = tuning.UPWARD_CHANCE
    frames: int = 0

    @staticmethod
    def after(parameters: Array, rested: KnownSoc, gap_s: float, before: EcmState[float], usual: float) -> "OpenGap":
        """`usual` is how often this pack's gaps hide a move. One that was last seen at work has likely gone on."""
        chance = max(usual, tuning.LEAST_MOVED_CHANCE) * min(gap_s / 7200, 1.0)
        charging = min(before.c_rate, before.slow_c_rate) > tuning.BUSY_CHARGE_C_RATE
        upward = tuning.UPWARD_CHANCE
        if charging or max(before.c_rate, before.slow_c_rate) < -tuning.BUSY_DISCHARGE_C_RATE:
            chance = max(chance, tuning.BUSY_MOVED_CHANCE)
            upward = tuning.ONWARD_CHANCE if charging else 1 - tuning.ONWARD_CHANCE
        reach = min(gap_s / 3600 * tuning.MOVED_C_RATE, tuning.MOVED_SIGMA)
        return OpenGap(parameters, rested.soc, rested.sigma, chance, reach, upward)


class Verdict(NamedTuple):
    """`soc` has the SoC of each keyframe since the gap. `variance` is about that, and spans the other verdict too."""

    moved_chance: float
    soc: Array
    variance: float

    @property
    def moved(self) -> bool:
        return self.moved_chance > 0.5

    @property
    def sure(self) -> bool:
        return self.variance < (tuning.SURE_MOVED_SIGMA if self.moved else tuning.SURE_RESTED_SIGMA) ** 2


def judge(prior: CellPrior, gap: OpenGap, frames: Array, full_soc: float, bms: BmsScale) -> Verdict:
    before = frames[: -gap.frames]
    since = frames[-gap.frames :]
    path = counted_soc(gap.parameters, since).cumsum()
    path -= path[0]
    starts = gap.rest_soc + _SHIFTS
    starts = starts[(starts > -0.02) & (starts < prior.profile.traits.highest_soc) | (np.abs(_SHIFTS) < 1e-9)]
    log_likelihood = _log_likelihood(prior, gap.parameters, before, since, starts[:, None] + path)
    if prior.profile.traits.flat_ocv:  # A few millivolts that the circuit lacks would pass for a trip.
        log_likelihood *= tuning.PLATEAU_EVIDENCE
    likelihood = np.exp(log_likelihood - log_likelihood.max()) + 1e-30
    if since[-1, kf.BMS_SOC] >= 0:
        likelihood *= bms.likelihood(since[-1, kf.BMS_SOC], starts + path[-1])
    shifts = starts - gap.rest_soc
    rested = (1 - gap.moved_chance) * normal_density(shifts, math.hypot(gap.rest_sigma, _STEP_SOC / 2)) * likelihood
    moved = gap.moved_chance * _moved_prior(gap, starts, full_soc) * likelihood
    total = rested.sum() + moved.sum()
    moved_chance = float(moved.sum() / total)
    chosen = moved if moved_chance > 0.5 else rested
    start = float(chosen @ starts / chosen.sum())
    variance = float((moved if moved_chance <= 0.5 else rested + moved) @ (starts - start) ** 2 / total)
    return Verdict(moved_chance, start + path, variance)


def record_verdict(gap: OpenGap, verdict: Verdict, frames: Array, bms: BmsScale) -> bool:
    """Write it into the keyframes since the gap. Return whether their SoC has been set anew."""
    since = frames[-gap.frames :]
    first = since[0]
    moved = verdict.moved
    given = not gap.moved_sigma
    was_moved = first[kf.MOVED_VARIANCE] > 0 and not (given and first[kf.ANCHOR_SIGMA] == gap.rest_sigma > 0)
    elsewhere = moved and abs(verdict.soc[-1] - since[-1, kf.SOC]) > tuning.SEARCH_AGAIN_SOC
    jumped = bool((gap.frames == 1 or moved != was_moved or elsewhere) and (moved or was_moved or given))
    if jumped:
        since[:, kf.SOC] = verdict.soc
    first[kf.MOVED_VARIANCE] = 1.0 if given else gap.moved_sigma**2 * moved
    if not first[kf.AT_KNEE]:
        first[[kf.ANCHOR_SOC, kf.ANCHOR_SIGMA]] = _anchor(gap, verdict, first[kf.BMS_SOC], bms)
    return jumped


def overrule_moves(parameters: Array, frames: Array) -> int:
    """At the knee: if the count from the last knee adds up, all gaps since were rests. Return how many that changes."""
    since = _since_knee(frames)
    moves = np.count_nonzero(since[:, kf.MOVED_VARIANCE])
    if len(since) == len(frames) or not moves:
        return 0
    counted = frames[-len(since) - 1, kf.SOC] + counted_soc(parameters, since).cumsum()
    if abs(counted[-1] - since[-1, kf.ANCHOR_SOC]) > tuning.CLOSED_COUNT_SOC:
        return 0
    since[:, kf.MOVED_VARIANCE] = 0.0
    since[:, kf.ANCHOR_SIGMA] *= since[:, kf.AT_KNEE]
    since[:, kf.SOC] = counted
    return int(moves)


def blame_gap(frames: Array) -> bool:
    """At the knee: a count far from full has missed a move, most likely in a long and recent gap. Return if so."""
    since = _since_knee(frames)
    shift = since[-1, kf.ANCHOR_SOC] - since[-1, kf.SOC]
    blame = np.minimum(since[:, kf.GAP_S], 4 * 3600.0) * (since[:, kf.GAP_S] > tuning.LONG_GAP_S)
    blame += 1e5 * (since[:, kf.MOVED_VARIANCE] > 0)
    if abs(shift) < tuning.CLOSED_COUNT_SOC or not blame.any():
        return False
    culprit = int((blame * np.arange(1, len(since) + 1)).argmax())
    since[culprit, kf.MOVED_VARIANCE] = max(since[culprit, kf.MOVED_VARIANCE], tuning.MOVED_SIGMA**2)
    since[culprit, kf.ANCHOR_SIGMA] *= since[culprit, kf.AT_KNEE]
    since[culprit:, kf.SOC] += shift
    return True


def _since_knee(frames: Array) -> Array:
    return frames[max(np.flatnonzero(frames[:-1, kf.AT_KNEE]), default=-1) + 1 :]


def _anchor(gap: OpenGap, verdict: Verdict, bms_soc: float, bms: BmsScale) -> KnownSoc:
    """What the user or the BMS says of the SoC after the gap, unless the voltage has overruled it."""
    if not verdict.moved:
        return _NO_ANCHOR if gap.moved_sigma else KnownSoc(gap.rest_soc, gap.rest_sigma)
    if bms_soc >= 0 and abs(bms.soc(bms_soc) - verdict.soc[0]) < 2 * bms.sigma:
        return KnownSoc(bms.soc(bms_soc), bms.sigma)
    return _NO_ANCHOR


def _moved_prior(gap: OpenGap, starts: Array, full_soc: float) -> Array:
    """Packs are more often high than low, and a charge that was not logged has most often run to full."""
    at_full = normal_density(starts - full_soc, 0.02)
    if not gap.moved_sigma:
        return 0.8 * (0.6 + 0.8 * starts.clip(0, 1)) + 0.2 * at_full
    shifts = starts - gap.rest_soc
    reach = normal_density(shifts, math.hypot(gap.moved_sigma, gap.rest_sigma))
    side = 2 * np.where(shifts > 0, gap.upward_chance, 1 - gap.upward_chance)
    return reach * (side + 0.3 * at_full) / 1.3


def _log_likelihood(prior: CellPrior, parameters: Array, before: Array, since: Array, soc: Array) -> Array:
    """Of the voltages since the gap, for each row of SoCs. It allows for what is still unknown of the cell."""
    rows, count = soc.shape
    fit = prior.fit(parameters, np.tile(since, (rows, 1)), soc.ravel())
    fit.jacobian[:, CAPACITY] = -fit.slope_v * (soc - soc[:, :1]).ravel()
    jacobian = (fit.jacobian * _unknown_share(before)).reshape(rows, count, COUNT)
    charge_v = (
        tuning.VERDICT_CHARGE_SIGMAS * prior.profile.traits.charge_sigma_v_per_c * since[:, kf.SLOW_C_RATE].clip(0)
    )
    sigma_v = np.sqrt(fit.variance.reshape(rows, count) + charge_v**2)
    # The circuit knows no relaxation over hours, which on a plateau is as large as a move.
    resting = np.abs(since[:, kf.DIFFUSION_C_RATE]) + since[:, kf.SPREAD_C_RATE] < tuning.BUSY_CHARGE_C_RATE * 1.5
    relaxed_v = tuning.RELAXED_SIGMAS * prior.profile.traits.plateau_sigma_v * resting
    correlation = tuning.CORRELATION ** np.abs(np.arange(count)[:, None] - np.arange(count))
    noise = 2 * sigma_v[:, :, None] * sigma_v[:, None] * (0.9 * correlation + 0.1 * np.eye(count))
    covariance = jacobian @ prior.covariance @ jacobian.transpose(0, 2, 1) + noise + np.outer(relaxed_v, relaxed_v)
    error_v = since[:, kf.VOLTAGE_V] - fit.voltage_v.reshape(rows, count)
    distance = (error_v * np.linalg.solve(covariance, error_v[..., None])[..., 0]).sum(axis=1)
    freedom = tuning.VERDICT_FREEDOM
    result = -(freedom + count) / 2 * np.log1p(distance / freedom) - np.linalg.slogdet(covariance)[1] / 2
    at_knee = since[:, kf.AT_KNEE] > 0
    return result - np.minimum((((soc[:, at_knee] - tuning.KNEE_SOC) / 0.02) ** 2).sum(axis=1) / 2, 30.0)


def _unknown_share(before: Array) -> Array:
    """Of each parameter's prior sigma. The curve is known where the pack has been."""
    share = np.full(COUNT, 1 / math.sqrt(1 + len(before) / 2))
    visits = (np.abs(before[:, kf.SOC, None] - KNOTS) < 0.06).sum(axis=0)
    share[CURVE] = 1 / np.sqrt(1 + 6 * visits)
    return share
