"""Running the SoC network on its window of tokens."""

import math
from dataclasses import dataclass, field

import numpy as np

from bms_runtime.cell.profile import CellProfile
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.soc.inputs import TOKEN_FEATURES, SocTokens
from bms_runtime.soc.spans import Span, Spans
from bms_runtime.util.arrays import Array


@dataclass(slots=True)
class SocReader:
    spans: Spans[float] = field(default_factory=Spans)
    tokens: SocTokens[float] = field(default_factory=SocTokens)
    window: Array = field(default_factory=lambda: np.zeros(0))
    # For a network that reads its own answers: the median before each token, and the one for the next.
    previous: Array = field(default_factory=lambda: np.zeros(1))

    def __post_init__(self) -> None:
        self.window = self.window.reshape(-1, TOKEN_FEATURES).astype(np.float32)
        self.previous = self.previous.reshape(-1).astype(np.float32)

    def take(self, profile: CellProfile, network: OnnxNetwork, span: Span[float], temperature_c: float | None) -> None:
        """Add the token of a span that `spans` has closed."""
        token = self.tokens.token(profile, span, math.nan if temperature_c is None else temperature_c)
        self.window = _latest(np.concatenate([self.window, token[None]]), network.input_shapes["tokens"][0])

    def read(self, network: OnnxNetwork) -> list[float]:
        """The network's quantiles of the SoC at the latest token."""
        inputs = {"tokens": self.window}
        if "previous" in network.input_shapes:
            inputs["previous"] = _latest(self.previous, len(self.window))
        answers = network.outputs(inputs)[0]
        if "previous" in inputs:
            self.previous = np.concatenate([inputs["previous"][1:], answers[-1:, 1]])
        return [quantile + self.tokens.base_soc for quantile in answers[-1].tolist()]


def _latest(rows: Array, length: int) -> Array:
    """As a network takes them: zeros in front, so that its answer is always its last."""
    if len(rows) >= length:
        return rows[-length:]
    return np.concatenate([np.zeros((length - len(rows), *rows.shape[1:]), np.float32), rows])
