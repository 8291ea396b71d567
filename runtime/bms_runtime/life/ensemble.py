"""Choosing the networks that apply, and making one forecast of theirs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bms_bridge import InputError
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.life import tuning
from bms_runtime.life.in_distribution import is_in_distribution
from bms_runtime.life.inputs import DEFAULT_EOL_SOH, NETWORKS, age, anchor_fade, future_steps
from bms_runtime.life.network import MemberForecast, inputs_for, read_outputs, run, window_of
from bms_runtime.life.paths import AHEAD, SIDES, blended, widened
from bms_runtime.soh.history import RATES, CellKind, History, RatePlan
from bms_runtime.util.arrays import BAND_SIGMAS, Array, first_crossing

ENSEMBLE = "ensemble"
MODELS = (ENSEMBLE, *NETWORKS)
FINE_TUNED = "arcana_fine_tuned"  # The architecture on the card of a network that has learned a user's cells.
PLAN_READERS = ("gru", "arcana")


@dataclass(frozen=True)
class LifeForecast:
    """The ensemble's forecast. `soh` has rows, and `eol_cycles` entries, for the 10, 50 and 90 % quantiles."""

    cycle: Array
    soh: Array
    eol_cycles: list[float | None]  # None beyond the horizon.
    reached: bool
    outside: list[str]
    in_distribution: bool
    members: dict[str, MemberForecast]
    early_weight: float  # The say that the linear model of the early curves had.

    @property
    def model(self) -> str:
        return ENSEMBLE if len(self.members) > 1 else next(iter(self.members))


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
    return {name: network for name, network in chosen.items() if network.card.architecture == FINE_TUNED} or chosen


def forecast_life(
    networks: Mapping[str, OnnxNetwork], history: History, kind: CellKind, eol_soh: float, plan: RatePlan | None = None
) -> LifeForecast:
    """Forecast SoH and the end of life.

    `networks` come from `choose_networks`, and `history` needs `MIN_MEASUREMENTS` rows.
    """
    soh_now = float(history.settled[-1])
    anchor = anchor_fade(soh_now)
    inputs = inputs_for(networks, history, kind)
    members = {name: read_outputs(name, run(network, inputs[name])) for name, network in networks.items()}
    lefts = np.array(
        [widened(members[name].paths.log_left(anchor), networks[name].card.band_margin) for name in networks]
    )
    in_distribution = all(
        is_in_distribution(network.card.training_ranges, history, kind) for network in networks.values()
    )
    unseen_half_width = 0.0 if in_distribution else tuning.OUT_OF_DISTRIBUTION_HALF_WIDTH
    log_left = _spread(lefts.mean(axis=0), np.hypot(BAND_SIGMAS * lefts[:, 1].std(), unseen_half_width))
    log_left, early_weight = _with_early_curves(log_left, members.get("gru"), history)
    if plan is not None and (readers := [name for name in networks if name in PLAN_READERS]):
        changes = []
        for name in readers:
            planned = inputs[name] | {"future": future_steps(history, window_of(networks[name]), plan)}
            before = members[name]
            members[name] = read_outputs(name, run(networks[name], planned))
            changes.append(members[name].paths.log_left(anchor)[1] - before.paths.log_left(anchor)[1])
        # Only the change is taken from them, so a plan that changes nothing leaves the forecast as it is.
        log_left = _spread(log_left + np.mean(changes), tuning.PLAN_HALF_WIDTH_SHARE * float(np.mean(changes)))
    paths = blended([member.paths for member in members.values()], anchor, log_left)
    cycle = history.cycle[-1] + age(history) * AHEAD
    soh = np.maximum(soh_now - paths.fade, 0.0)
    eol_cycles = [first_crossing(cycle, quantile, eol_soh) for quantile in soh]
    if reached := soh_now <= eol_soh:
        last_above = int(np.max(np.flatnonzero(history.settled > eol_soh), initial=0))
        eol_cycles = [first_crossing(history.cycle[last_above:], history.settled[last_above:], eol_soh)] * 3
    outside = _outside(networks, history, plan)
    return LifeForecast(cycle, soh, eol_cycles, reached, outside, in_distribution, members, early_weight)


def _spread(log_left: Array, half_width: float) -> Array:
    """Widen each side of the band in quadrature."""
    return log_left[1] + SIDES * np.hypot(log_left - log_left[1], half_width)


def _with_early_curves(log_left: Array, gru: MemberForecast | None, history: History) -> tuple[Array, float]:
    """Blend in the linear model of the early curves, and return its weight too.

    They are weighed by precision, so the linear model gives way as the cell's own record starts to tell.
    """
    if (
        gru is None
        or gru.early is None
        or history.settled[-1] - anchor_fade(history.settled[-1]) < DEFAULT_EOL_SOH - 1e-9
    ):
        return log_left, 0.0
    now = history.cycle[-1]
    unit = age(history)
    early, sigma = gru.early
    life = np.log(now + unit * np.exp(log_left))
    # A cell that is close to the life foretold, and still well, has proved the model wrong.
    trust = np.clip((early - np.log(now)) / tuning.EARLY_TRUST_SPAN - tuning.EARLY_TRUST_START, 0, 1)
    variance = (tuning.NETWORK_SIGMA_SCALE * (life[2] - life[0]) / (2 * BAND_SIGMAS)) ** 2
    weight = float(trust * variance / (variance + sigma**2))
    if weight < tuning.LEAST_EARLY_WEIGHT:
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
