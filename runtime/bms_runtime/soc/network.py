"""Running the SoC network on its window of tokens."""

import math
from dataclasses import dataclass, field

import numpy as np

from bms_runtime.cell.profile import CellProfile
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.soc.inputs import RAW_FEATURES, SocTokens, raw_token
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
        self.window = self.window.astype(np.float32)
        self.previous = self.previous.reshape(-1).astype(np.float32)

    def take(self, profile: CellProfile, network: OnnxNetwork, span: Span[float], temperature_c: float | None) -> None:
        """Add the token of a span that `spans` has closed."""
        cell_c = math.nan if temperature_c is None else temperature_c
        token = self.tokens.token(profile, span, cell_c)  # Its resistance tells how far to trust any network.
        shape = network.input_shapes["tokens"]
        if shape[1] == RAW_FEATURES:
            token = raw_token(span, cell_c)
        # A stored window may be another network's.
        window = self.window.reshape(shape) if self.window.size == math.prod(shape) else np.zeros(shape, np.float32)
        self.window = np.concatenate([window[1:], token[None]])

    def read(self, network: OnnxNetwork) -> list[float]:
        """The network's quantiles of the SoC at the latest token."""
        inputs = {"tokens": self.window}
        if "previous" in network.input_shapes:
            inputs["previous"] = _latest(self.previous, len(self.window))
        answers = network.outputs(inputs)[0]
        if "previous" in inputs:
            self.previous = np.concatenate([inputs["previous"][1:], answers[-1:, 1]])
        base_soc = 0.0 if self.window.shape[1] == RAW_FEATURES else self.tokens.base_soc
        return [quantile + base_soc for quantile in answers[-1].tolist()]


def _latest(values: Array, length: int) -> Array:
    """The last `length` values. Too few get zeros in front, as the network answers at the end of its window."""
    if len(values) >= length:
        return values[-length:]
    return np.concatenate([np.zeros(length - len(values), np.float32), values])
