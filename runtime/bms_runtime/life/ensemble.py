"""Choosing the networks that apply, and making one forecast of theirs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bms_bridge import InputError
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.life import tuning
from bms_runtime.life.in_distribution import is_in_distribution
from bms_runtime.life.inputs import DEFAULT_EOL_SOH, EARLY_CURVES, NETWORKS, age, anchor_fade, future_steps
from bms_runtime.life.network import MemberForecast, early_life, inputs_for, read_outputs, run, window_of
from bms_runtime.life.paths import SIDES, Paths, blended, widened
from bms_runtime.soh.history import RATES, CellKind, History, RatePlan
from bms_runtime.util.arrays import BAND_SIGMAS, Array

ENSEMBLE = "ensemble"
AGEING = "ageing"  # The ageing model, with no network.
MODELS = (ENSEMBLE, *NETWORKS, AGEING)
FINE_TUNED = "arcana_fine_tuned"  # The architecture on the card of a network that has learned a user's cells.
PLAN_READERS = ("gru", "arcana")


class Forecasts(NamedTuple):
    """Before they are pooled: the quantiles of the log of the ages left, at the recent rates."""

    by_networks: Array
    by_ageing: Array


@dataclass(frozen=True)
class Ensemble:
    """What the networks forecast together, with the ageing model's share in it."""

    paths: Paths
    outside: list[str]
    in_distribution: bool
    pooled: bool
    members: dict[str, MemberForecast]
    forecasts: Forecasts
    ageing_weight: float
    early_weight: float  # The say that the linear model of the early curves had.
    plan: RatePlan | None


def check_eol_soh(eol_soh: float) -> float:
    if not 0.5 <= eol_soh < 1:
        raise InputError(f"The end-of-life SoH is a fraction from 0.5 to under 1, such as 0.8, not {eol_soh:g}.")
    return eol_soh


def check_model(model: str) -> str:
    if model not in MODELS:
        raise InputError(f"There is no life model '{model}'. Choose from: {', '.join(MODELS)}.")
    return model


def choose_networks(networks: Mapping[str, OnnxNetwork], model: str) -> dict[str, OnnxNetwork]:
    """The networks that `model` asks for.

    A fine-tuned network is the whole ensemble, as the others know nothing of its cells.
    """
    check_model(model)
    chosen = {name: networks[name] for name in NETWORKS if name in networks and model in (name, ENSEMBLE)}
    if "gru" in chosen and "early" in chosen["gru"].input_shapes:  # A released GRU has its own linear model.
        chosen.pop(EARLY_CURVES, None)
    return {name: network for name, network in chosen.items() if network.card.architecture == FINE_TUNED} or chosen


def is_familiar(networks: Mapping[str, OnnxNetwork], history: History, kind: CellKind) -> bool:
    return all(is_in_distribution(network.card.training_ranges, history, kind) for network in networks.values())


def run_ensemble(
    networks: Mapping[str, OnnxNetwork],
    history: History,
    kind: CellKind,
    plan: RatePlan | None,
    ageing: Paths,
    say: float,
) -> Ensemble:
    """Forecast by the networks, for a `history` that is `cycled`.

    `ageing` is the ageing model's forecast at the recent use. It has all the weight that `say` leaves, and more
    beside networks that are pooled.
    """
    anchor = anchor_fade(float(history.settled[-1]))
    inputs = inputs_for({name: one for name, one in networks.items() if name != EARLY_CURVES}, history, kind)
    members = {name: read_outputs(name, run(networks[name], own)) for name, own in inputs.items()}
    by_ageing = ageing.log_left(anchor)
    each = [widened(one.paths.log_left(anchor), networks[name].card.band_margin) for name, one in members.items()]
    lefts = np.array(each or [by_ageing])
    say *= bool(members)
    in_distribution = is_familiar(networks, history, kind)
    unseen_half_width = 0.0 if in_distribution else tuning.OUT_OF_DISTRIBUTION_HALF_WIDTH
    alone = _spread(lefts.mean(axis=0), np.hypot(BAND_SIGMAS * lefts[:, 1].std(), unseen_half_width))
    pooled = all(network.card.pooled for network in networks.values())
    pooling = (tuning.FAMILIAR if in_distribution else tuning.UNFAMILIAR) if pooled else tuning.ALONE
    forecasts = Forecasts(alone, by_ageing)
    log_left = say * pool(forecasts, pooling) + (1 - say) * by_ageing
    ageing_weight = 1 - say * (1 - pooling.ageing_weight)
    sigma_scale = tuning.POOLED_SIGMA_SCALE if pooled else tuning.NETWORK_SIGMA_SCALE
    early = members["gru"].early if "gru" in members else None
    if early is None and EARLY_CURVES in networks:
        early = early_life(networks[EARLY_CURVES], history, kind)
    log_left, early_weight = _with_early_curves(log_left, early, history, sigma_scale)
    if plan is not None and (readers := [name for name in networks if name in PLAN_READERS]):
        changes = []
        for name in readers:
            planned = inputs[name] | {"future": future_steps(history, window_of(networks[name]), plan)}
            before = members[name]
            members[name] = read_outputs(name, run(networks[name], planned))
            changes.append(members[name].paths.log_left(anchor)[1] - before.paths.log_left(anchor)[1])
        # Only the change is taken from them, so a plan that changes nothing leaves the forecast as it is.
        log_left = _spread(log_left + np.mean(changes), tuning.PLAN_HALF_WIDTH_SHARE * float(np.mean(changes)))
    own_weight = ageing_weight * (1 - early_weight)
    weights = [(1 - own_weight) / len(members)] * len(members) + [own_weight] if members else [1.0]
    paths = blended([*(member.paths for member in members.values()), ageing], weights, anchor, log_left)
    outside = _outside(networks, history, plan)
    return Ensemble(paths, outside, in_distribution, pooled, members, forecasts, own_weight, early_weight, plan)


def pool(forecasts: Forecasts, pooling: tuning.Pooling) -> Array:
    """Average two forecasts' quantiles of the log of the life left, and calibrate the band."""
    by_networks, by_ageing = forecasts
    mean = by_networks + pooling.ageing_weight * (by_ageing - by_networks)
    return mean[1] + np.array([pooling.low_scale, 0.0, pooling.high_scale]) * (mean - mean[1])


def _spread(log_left: Array, half_width: float) -> Array:
    """Widen each side of the band in quadrature."""
    return log_left[1] + SIDES * np.hypot(log_left - log_left[1], half_width)


def _with_early_curves(
    log_left: Array, foretold: Array | None, history: History, sigma_scale: float
) -> tuple[Array, float]:
    """Blend in the linear model of the early curves, and return its weight too.

    They are weighed by precision, so the linear model gives way as the cell's own record starts to tell.
    """
    if foretold is None or history.settled[-1] - anchor_fade(history.settled[-1]) < DEFAULT_EOL_SOH - 1e-9:
        return log_left, 0.0
    now = history.cycle[-1]
    unit = age(history)
    early, sigma = foretold
    life = np.log(now + unit * np.exp(log_left))
    # A cell that is close to the life foretold, and still well, has proved the model wrong.
    trust = np.clip((early - np.log(now)) / tuning.EARLY_TRUST_SPAN - tuning.EARLY_TRUST_START, 0, 1)
    variance = (sigma_scale * (life[2] - life[0]) / (2 * BAND_SIGMAS)) ** 2
    weight = float(trust * variance / (variance + sigma**2))
    if weight < tuning.LEAST_EARLY_WEIGHT or sigma > tuning.WIDEST_EARLY_SIGMA:
        return log_left, 0.0
    life = (1 - weight) * life + weight * (early + SIDES * BAND_SIGMAS * sigma)
    return np.log(np.maximum(np.exp(life) - now, tuning.LEAST_LEFT_AGES * unit) / unit), weight


def _outside(networks: Mapping[str, OnnxNetwork], history: History, plan: RatePlan | None) -> list[str]:
    cases = [{"soh": history.settled[-1], **{name: history.recent(name) for name in RATES}}]
    if plan is not None:
        cases += [
            dict(zip(RATES, rates, strict=True))
            for rates in zip(plan.charge_c_rate, plan.discharge_c_rate, strict=True)
        ]
    return sorted({name for one in networks.values() for case in cases for name in one.card.outside(**case)})
