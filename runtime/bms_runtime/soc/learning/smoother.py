"""One Gauss-Newton step on the SoC of every keyframe and the cell's parameters together.

The count ties each SoC to the one before, and the voltage ties it to the curve, so the SoCs' normal equations are
tridiagonal and are eliminated first. Residuals are in sigmas.
"""

import math
from typing import NamedTuple

import numpy as np

from bms_runtime.cell.curve_priors import KNOTS
from bms_runtime.soc.learning import keyframes as kf
from bms_runtime.soc.learning import model, tuning
from bms_runtime.soc.learning.model import (
    CAPACITY,
    COUNT,
    CURVE,
    FADE,
    LOOSE_GAIN,
    OFFSET,
    UNSEEN_SHARE,
    CellPrior,
    Fit,
)
from bms_runtime.soc.learning.tridiagonal import Tridiagonal
from bms_runtime.util.arrays import Array
from bms_runtime.util.blas import one_blas_thread

_OF_PULSE = np.array([model.FAST, model.ACTIVATION, model.LOW_SHAPE, model.TILT_SHAPE])
_PULSE_SHARE = 0.85  # Quick steps show the ohmic resistance, and only part of the fast branch's.
_START_SOC = 0.6
_START_SIGMA = 0.3
_MOST_STEP_SOC = 0.08
_MOST_STEP_LOG = 0.5
_GAUGE_REACH_SOC = 0.015
_STEEPNESS_REACH_SOC = 0.03


class Beliefs(NamedTuple):
    """Priors that change as the pack is used."""

    log_full_soc: float
    offset_c_rate: float
    offset_variance: float
    weak_cell: bool
    in_service: float  # From 0 in the first cycle that is seen, to 1 after the second.


class Solution(NamedTuple):
    """`soc_variance` is of the latest keyframe, and `misfit` of the latest few."""

    parameters: Array
    soc: Array
    soc_variance: float
    capacity_variance: float
    offset_variance: float
    misfit: float


class _Rows(NamedTuple):
    """Residuals that each involve a keyframe's SoC and the one before, with their slopes by both and by parameters."""

    residual: Array
    by_own: Array
    by_before: Array
    jacobian: Array


def counted_soc(parameters: Array, frames: Array) -> Array:
    """The change of SoC over each link, by the count."""
    charge = frames[:, kf.CHARGE] - parameters[OFFSET] * frames[:, kf.HOURS]
    charge -= parameters[UNSEEN_SHARE] * frames[:, kf.UNSEEN]
    return charge / _link_capacity(parameters, frames)


def _link_capacity(parameters: Array, frames: Array) -> Array:
    """As each link's count sees it."""
    log_capacity = parameters[CAPACITY] + parameters[FADE] * frames[:, kf.CYCLES_AGO]
    return np.exp(log_capacity + parameters[LOOSE_GAIN] * _looseness(frames))


def _looseness(frames: Array) -> Array:
    """From 0 for a count that can be trusted, to 1."""
    squared = frames[:, kf.VARIANCE] ** 2
    return squared / (squared + (tuning.LOOSE_VARIANCE * frames[:, kf.CHARGE]) ** 2 + 1e-12)


def rest_variance(frames: Array) -> Array:
    """Of the count over each link, if its gaps hide no trip or charge."""
    variance = frames[:, kf.VARIANCE] + tuning.COUNT_SIGMA**2 * np.abs(frames[:, kf.CHARGE])
    return (
        variance
        + tuning.REST_SIGMA**2 * np.minimum(frames[:, kf.GAP_S] / 86_400, 400)
        + 1e-7 * frames[:, kf.HOURS]
        + 1e-8
    )


@one_blas_thread()
def improve(prior: CellPrior, parameters: Array, frames: Array, beliefs: Beliefs) -> Solution:
    soc = frames[:, kf.SOC]
    flat = prior.profile.traits.flat_ocv
    fit = prior.fit(parameters, frames, soc)
    voltages, misfit = _voltage_rows(frames, fit)
    links, of_charge = _link_rows(parameters, frames, robust=not flat)

    # The normal equations: `chain` for the SoCs, `hessian` and `gradient` for the parameters, `cross` for both.
    diagonal = np.zeros(len(soc))
    beside = np.zeros(len(soc) - 1)
    cross = np.zeros((len(soc), COUNT + 1))  # Its last column is the SoCs' gradient.
    normal = np.zeros((COUNT + 1, COUNT + 1))
    for rows, columns in ((voltages, slice(None)), (links, slice(CAPACITY, None))):
        block = np.column_stack([rows.jacobian, rows.residual])
        diagonal += rows.by_own**2
        diagonal[:-1] += rows.by_before[1:] ** 2
        beside += rows.by_own[1:] * rows.by_before[1:]
        cross[:, columns] += rows.by_own[:, None] * block
        cross[:-1, columns] += rows.by_before[1:, None] * block[1:]
        normal[columns, columns] += block.T @ block
    anchor_sigma = frames[:, kf.ANCHOR_SIGMA]
    anchored = anchor_sigma > 0
    pull = anchored / np.where(anchored, anchor_sigma, 1.0) ** 2
    diagonal += pull
    cross[:, -1] += pull * (frames[:, kf.ANCHOR_SOC] - soc)
    diagonal[0] += 1 / _START_SIGMA**2
    cross[0, -1] += (_START_SOC - soc[0]) / _START_SIGMA**2 * (len(soc) < tuning.RECENT_FRAMES)
    chain = Tridiagonal(diagonal, beside)
    forwarded = chain.forward(cross)
    normal -= forwarded.T @ (forwarded / chain.pivots[:, None])
    hessian = normal[:-1, :-1]
    gradient = normal[:-1, -1]

    _add_pulses(hessian, gradient, frames, fit)
    if not flat and len(soc) > 1:
        gradient += _against_steepening(prior, parameters, fit, voltages, links, of_charge, chain)
    hessian, gradient = _without_gauge(parameters, hessian, gradient, shifts=not anchored.any())
    _add_prior(hessian, gradient, prior, parameters, beliefs)
    covariance = np.linalg.inv(hessian)
    step = covariance @ gradient
    soc_step = chain.backward(forwarded[:, -1] - forwarded[:, :-1] @ step)

    share = min(
        1.0 if len(soc) <= tuning.RECENT_FRAMES else tuning.DAMPING,
        _MOST_STEP_SOC / (np.abs(soc_step).max() + 1e-9),
        _MOST_STEP_LOG / (np.abs(step[model.FAST : model.DIFFUSION + 1]).max() + 1e-9),
    )
    latest = forwarded[-1, :-1] / chain.pivots[-1]
    return Solution(
        (parameters + share * step).clip(*prior.limits),
        (soc + share * soc_step).clip(-0.05, prior.profile.traits.highest_soc),
        float(1 / chain.pivots[-1] + latest @ covariance @ latest),
        covariance.item(CAPACITY, CAPACITY),
        covariance.item(OFFSET, OFFSET),
        misfit,
    )


def _voltage_rows(frames: Array, fit: Fit) -> tuple[_Rows, float]:
    """Each error is taken less what the one before foretells of it, as a circuit is wrong in one way for a while."""
    sigma_v = np.sqrt(fit.variance)
    errors = (frames[:, kf.VOLTAGE_V] - fit.voltage_v) / sigma_v
    slopes = fit.slope_v / sigma_v
    jacobian = fit.jacobian / sigma_v[:, None]
    apart = np.maximum(np.abs(frames[:, kf.CHARGE]) - tuning.FRAME_CHARGE, 0.0) / tuning.CORRELATION_CHARGE
    kept = tuning.CORRELATION * np.exp(-np.minimum(apart + frames[:, kf.GAP_S] / 1e5, 30.0))
    kept *= frames[:, kf.MOVED_VARIANCE] == 0
    kept[0] = 0.0
    residual = errors - kept * np.roll(errors, 1)
    jacobian[1:] -= kept[1:, None] * jacobian[:-1]
    weight = 1 / np.sqrt(1 - kept**2 + (residual / tuning.OUTLIER_SIGMAS) ** 2)
    latest = np.sort(np.abs(errors[-tuning.MISFIT_FRAMES :]))
    misfit = latest.item(len(latest) // 2) * min(len(errors) / 3, 1.0)
    return _Rows(
        residual * weight, slopes * weight, -kept * np.roll(slopes, 1) * weight, jacobian * weight[:, None]
    ), misfit


def _link_rows(parameters: Array, frames: Array, robust: bool) -> tuple[_Rows, Array]:
    """With the share of each link's noise that is of the counted charge. A link that is loose says nothing of it.

    Were all the noise that of a SoC, a larger capacity would always fit better.
    """
    capacity = _link_capacity(parameters, frames)
    moved_soc = np.diff(frames[:, kf.SOC], prepend=0.0)
    missed_soc = counted_soc(parameters, frames) - moved_soc
    variance = rest_variance(frames) + frames[:, kf.MOVED_VARIANCE]
    weight = capacity / np.sqrt(variance)
    of_charge = 1 / (1 + variance / tuning.LOOSE_SIGMA**2)
    scaled_soc = moved_soc + (1 - of_charge) * missed_soc
    if robust:  # Where the voltage can show it, a gap may hide more than was allowed for.
        weight /= np.sqrt(1 + (frames[:, kf.GAP_S] > 0) * (missed_soc * weight / 4) ** 2)
    weight[0] = 0.0
    by_parameters = (
        scaled_soc,
        frames[:, kf.HOURS] / capacity,
        scaled_soc * frames[:, kf.CYCLES_AGO],
        frames[:, kf.UNSEEN] / capacity,
        scaled_soc * _looseness(frames),
    )
    return _Rows(missed_soc * weight, weight, -weight, np.column_stack(by_parameters) * weight[:, None]), of_charge


def _add_pulses(hessian: Array, gradient: Array, frames: Array, fit: Fit) -> None:
    """Under one steady load, only quick steps of current can tell a resistance from a lower curve."""
    seen = frames[:, kf.PULSE_V_PER_C] > 0
    if count := np.count_nonzero(seen):
        weight = min(tuning.PULSE_MEASUREMENTS / count, 1.0) / frames[seen, kf.PULSE_SIGMA] ** 2
        jacobian = np.array([np.ones(count), frames[seen, kf.COLDNESS], *model.shape_terms(fit.surface_soc[seen])])
        residual = np.log(frames[seen, kf.PULSE_V_PER_C] / (_PULSE_SHARE * fit.pulse_v_per_c[seen]))
        hessian[np.ix_(_OF_PULSE, _OF_PULSE)] += (jacobian * weight) @ jacobian.T
        gradient[_OF_PULSE] += jacobian @ (weight * residual)


def _against_steepening(
    prior: CellPrior, parameters: Array, fit: Fit, voltages: _Rows, links: _Rows, of_charge: Array, chain: Tridiagonal
) -> Array:
    """The gradient of the term that integrating the SoCs out adds to the likelihood.

    Without it a steeper curve always wins, as smaller moves of the SoCs then absorb the voltage's noise. Where the
    count is so loose that the voltage alone sets a SoC there is no such bias, so the term fades there.
    """
    variances, covariances = chain.inverse_bands()
    freedom = voltages.by_own**2 * variances
    freedom[1:] += voltages.by_before[1:] * (
        voltages.by_before[1:] * variances[:-1] + 2 * voltages.by_own[1:] * covariances
    )
    freedom *= 1 - freedom.clip(0, 1)
    ends = fit.surface_soc.clip(0, 1) + np.array([[-_STEEPNESS_REACH_SOC], [_STEEPNESS_REACH_SOC]])
    below_v, above_v = model.ocv_v(parameters, ends)
    rise_v = np.maximum(above_v - below_v, 0.0)
    usual_v = np.diff(model.ocv_v(prior.mean, ends), axis=0)[0]
    # It goes as one over the rise, which would draw a part that is already too flat into a plateau.
    pull = (np.array([[1.0], [-1.0]]) * freedom * rise_v**3 / (rise_v**4 + (usual_v / 2) ** 4 + 1e-12)).ravel()
    knot, share = model.between_knots(ends.ravel())
    gradient = np.bincount(knot, pull * (1 - share), COUNT) + np.bincount(knot + 1, pull * share, COUNT)
    leverage = links.by_own[1:] ** 2 * (variances[1:] + variances[:-1] - 2 * covariances)
    gradient[CAPACITY] = of_charge[1:] @ (leverage * (1 - leverage))
    return gradient


def _without_gauge(parameters: Array, hessian: Array, gradient: Array, shifts: bool) -> tuple[Array, Array]:
    """Take out what the data seem to say of stretching or shifting the whole SoC axis. That is the prior's to say.

    A stretched curve with a smaller capacity fits any log just as well, but not quite on a grid of knots, and
    over hundreds of keyframes that rounding would add up to a firm and wrong capacity.
    """
    below_v, above_v = model.ocv_v(parameters, KNOTS + np.array([[-_GAUGE_REACH_SOC], [_GAUGE_REACH_SOC]]))
    slope_v = (above_v - below_v) / (2 * _GAUGE_REACH_SOC)
    directions = np.zeros((COUNT, 1 + shifts))
    directions[CURVE, 0] = slope_v * (tuning.KNEE_SOC - KNOTS)
    directions[[CAPACITY, model.DIFFUSION], 0] = -1.0, 1.0
    if shifts:
        directions[CURVE, 1] = slope_v
    along = hessian @ directions
    weights = np.linalg.solve(directions.T @ along + np.eye(1 + shifts), along.T)
    return hessian - along @ weights, gradient - weights.T @ (directions.T @ gradient)


def _add_prior(hessian: Array, gradient: Array, prior: CellPrior, parameters: Array, beliefs: Beliefs) -> None:
    mean, precision, by_log_capacity = prior.worn(parameters.item(CAPACITY))
    precision[OFFSET, OFFSET] = 1 / beliefs.offset_variance
    mean[OFFSET] = beliefs.offset_c_rate
    mean[CAPACITY] -= beliefs.log_full_soc  # A rating is of the charge up to the pack's own full.
    if prior.curves:  # Most packs that go on cycling are worn. A first discharge is as often a new cell's.
        mean[CAPACITY] += tuning.SERVICE_LOG_CAPACITY * beliefs.in_service
    if beliefs.weak_cell:
        mean[CAPACITY] += tuning.WEAK_LOG_CAPACITY
    # Most packs are near their rating, but one that is far from it must not be held back.
    far = (parameters[CAPACITY] - mean[CAPACITY]) ** 2 * precision[CAPACITY, CAPACITY]
    if parameters[CAPACITY] < mean[CAPACITY] or not prior.profile.traits.flat_ocv:  # A plateau fits any larger one.
        precision[CAPACITY, CAPACITY] /= math.sqrt(max(far / 4, 1.0))
    slopes = np.eye(COUNT)
    slopes[:, CAPACITY] -= by_log_capacity
    hessian += slopes.T @ precision @ slopes
    gradient += slopes.T @ (precision @ (mean - parameters))
    # An OCV curve rises.
    lacking_v = prior.least_rises_v - np.diff(parameters[CURVE])
    for knot in np.flatnonzero(lacking_v > 0).tolist():
        stiffness = 1 / (0.001 + prior.least_rises_v[knot] / 2) ** 2
        hessian[knot : knot + 2, knot : knot + 2] += stiffness * np.array([[1.0, -1.0], [-1.0, 1.0]])
        gradient[knot : knot + 2] += stiffness * lacking_v[knot] * np.array([-1.0, 1.0])
