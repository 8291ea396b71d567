"""One network's forecast for one cell."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.life.in_distribution import is_in_distribution
from bms_runtime.life.inputs import early_inputs, input_shapes, life_inputs
from bms_runtime.life.paths import Paths
from bms_runtime.life.rate_response import decode_response
from bms_runtime.life.retrieval import Retrieval, candidate_paths
from bms_runtime.soh.history import CellKind, History
from bms_runtime.util.arrays import Array


@dataclass(frozen=True)
class MemberForecast:
    """What one network of the ensemble forecasts. The optional parts depend on which it is."""

    paths: Paths
    retrieval: Retrieval | None = None
    # At the network's steps and in its units: the quantiles of the change in efficiency, and then in relaxation drop.
    others: Array | None = None
    early: Array | None = None  # From a first-release GRU, which has the linear model inside it.
    rate_response: Array | None = None  # The quantiles for the charge rate, and for the discharge rate.


def window_of(network: OnnxNetwork) -> int:
    return int(network.input_shapes["history"][0])


def inputs_for(networks: Mapping[str, OnnxNetwork], history: History, kind: CellKind) -> dict[str, dict[str, Array]]:
    """Each network's inputs. Those that take the same inputs share them."""
    needs = {
        name: (is_in_distribution(one.card.training_ranges, history, kind), window_of(one))
        for name, one in networks.items()
    }
    made = {need: life_inputs(history, kind, *need) for need in set(needs.values())}
    return {name: made[need] for name, need in needs.items()}


def run(network: OnnxNetwork, inputs: dict[str, Array]) -> list[Array]:
    """The network's outputs. ACCEPT always takes candidates, so is given a blank one where there are none."""
    if "candidates" not in inputs:
        inputs = inputs | {"candidates": np.zeros((1, int(input_shapes(window_of(network))["candidates"][1])), "f")}
    outputs = network.outputs({name: inputs[name] for name in network.input_shapes})
    return [output.astype(float) for output in outputs]


def read_outputs(name: str, outputs: list[Array]) -> MemberForecast:
    if name == "accept":
        retrieval = Retrieval(outputs[0], np.exp(outputs[1]))
        return MemberForecast(retrieval.paths(), retrieval=retrieval)
    fade, others, last = outputs
    paths = Paths.of_quantiles(fade)
    if name == "arcana":
        return MemberForecast(paths, others=others)
    if last.ndim == 1:
        return MemberForecast(paths, others=others, early=last)
    return MemberForecast(paths, others=others, rate_response=decode_response(last))


def early_life(linear: OnnxNetwork, history: History, kind: CellKind) -> Array:
    """The log of the life that the early curves give, and its standard deviation."""
    return linear.outputs(early_inputs(history, kind))[0].astype(float)


def score_candidates(
    accept: OnnxNetwork, history: History, kind: CellKind, candidates: Mapping[str, tuple[Array, Array]]
) -> dict[str, float]:
    """The chance that the cell follows each curve, if it follows one of them; the likeliest first."""
    offered = {"candidates": candidate_paths(history, candidates, window_of(accept))}
    chances = run(accept, inputs_for({"accept": accept}, history, kind)["accept"] | offered)[2].round(4).tolist()
    return dict(sorted(zip(candidates, chances, strict=True), key=lambda pair: -pair[1]))
