"""Where in a cell's record ARCANA looks, and what its forecast is sensitive to."""

from dataclasses import dataclass

import numpy as np

from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.life.inputs import HISTORY_NAMES, STATIC_GROUPS, age, anchor_fade, horizon
from bms_runtime.life.network import inputs_for, read_outputs, run, window_of
from bms_runtime.soh.history import CellKind, History
from bms_runtime.util.arrays import Array

_NUDGE = 0.02
# Columns of the "future" input. A rate and its change move together.
_PLANNED = {"planned charge rate": [2, 4], "planned discharge rate": [3, 5]}


@dataclass(frozen=True)
class Explanation:
    past_edges: Array
    future_cycles: Array  # Up to the end of life.
    attention: Array  # By future step and span of the past.
    saliency: dict[str, Array]  # For each input that the record has, how strongly it moves the log life left.
    other_saliency: dict[str, float]  # Likewise, for each group of the static features and each planned rate.


def explain(arcana: OnnxNetwork, history: History, kind: CellKind) -> Explanation:
    """Attention and saliency. Gradients are finite differences, which need no more than the exported network."""
    inputs = inputs_for({"arcana": arcana}, history, kind)["arcana"]
    window = window_of(arcana)
    steps = inputs["history"]
    fade = anchor_fade(history.settled[-1])

    def log_left(changed: dict[str, Array]) -> float:
        return read_outputs("arcana", run(arcana, inputs | changed)).paths.log_left(fade)[1]

    def gradient(name: str, *place: int | slice | list[int]) -> float:
        nudge = np.zeros_like(inputs[name])
        nudge[place] = _NUDGE
        return abs(log_left({name: inputs[name] + nudge}) - log_left({name: inputs[name] - nudge})) / (2 * _NUDGE)

    saliency = {
        name: np.array([gradient("history", step, column) for step in range(window)])
        for column, name in enumerate(HISTORY_NAMES)
        if steps[:, column].any()
    }
    static = [gradient("static", feature) for feature in range(len(inputs["static"]))]
    groups = np.split(static, np.cumsum(list(STATIC_GROUPS.values()))[:-1])
    others = {name: float(np.linalg.norm(group)) for name, group in zip(STATIC_GROUPS, groups, strict=True)}
    others |= {name: gradient("future", slice(None), columns) for name, columns in _PLANNED.items()}
    shown = max(int(np.searchsorted(np.log(horizon(window)), log_left({}))) + 1, 2)
    return Explanation(
        np.linspace(history.cycle[0], history.cycle[-1], window + 1),
        history.cycle[-1] + age(history) * horizon(window)[:shown],
        run(arcana, inputs)[2][:shown],
        saliency,
        others,
    )
