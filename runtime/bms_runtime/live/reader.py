"""Feeding the SoC network its window of tokens."""

import math
from dataclasses import dataclass, field

from bms_runtime.features.soc import SocTokens, padded
from bms_runtime.features.spans import Spans
from bms_runtime.networks import OnnxNetwork
from bms_runtime.profile import CellProfile


@dataclass
class SocReader:
    spans: Spans = field(default_factory=Spans)
    tokens: SocTokens = field(default_factory=SocTokens)
    window: list[list[float]] = field(default_factory=list)
    # For a network that reads its own answers: the median before each token, and the one for the next.
    previous: list[float] = field(default_factory=lambda: [0.0])

    def add(
        self,
        profile: CellProfile,
        network: OnnxNetwork,
        dt_s: float,
        voltage_v: float,
        rate_c: float,
        temperature_c: float | None,
    ) -> list[float] | None:
        """The network's quantiles of the SoC, if this sample closed a token."""
        span = self.spans.add(dt_s, voltage_v, rate_c)
        if span is None:
            return None
        token = self.tokens.token(profile, span, math.nan if temperature_c is None else temperature_c)
        length = network.input_shapes["tokens"][0]
        self.window = [*self.window, token.tolist()][-length:]
        inputs = {"tokens": padded(self.window, length), "previous": padded(self.previous, length)}
        quantiles = network.quantiles({name: inputs[name] for name in network.input_shapes})[-1]
        self.previous = [*self.previous, float(quantiles[1])][-length:]
        return (quantiles + self.tokens.base_soc).tolist()
