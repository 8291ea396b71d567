"""What a SoC network's card says of when to trust it, measured by replaying runs as the estimator would."""

import math

import numpy as np
import torch

from bms_runtime.cell.cell import Cell
from bms_runtime.cell.ecm import ROOM_C
from bms_runtime.cell.profile import CellProfile
from bms_runtime.inference.manifest import ModelCard
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.soc.inputs import SocTokens
from bms_runtime.soc.spans import Spans
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run
from bms_training.data.examples import Examples
from bms_training.models.base import Network
from bms_training.soc_scoring import in_the_field, soc_band

_BIN_K, _LEAST_TOKENS, _MOST_ROWS = 5.0, 20, 12_000
_IN_BAND = 0.87  # Over 80 %, because held-out runs are more like the training ones than those of later use are.
_SCALES = (0.3, 3.0)


class TorchRunner(OnnxNetwork):
    """Stands in for the exported network, which training cannot make."""

    def __init__(self, model: Network, card: ModelCard, examples: Examples) -> None:
        self._model, self.card = model.eval(), card
        self.input_shapes = {name: values.shape[1:] for name, values in model.inputs(examples).items()}

    @torch.no_grad()
    def outputs(self, inputs: dict[str, Array]) -> list[Array]:
        batch = {name: torch.from_numpy(inputs[name][None]) for name in self.input_shapes}
        return [output[0].numpy() for output in self._model.predict(batch)]


def usual_resistance(profile: CellProfile, runs: list[Run]) -> list[tuple[float, float, float]]:
    """Rows of a temperature, and the least and the most resistance that was usual there, over the profile's."""
    seen = []
    for run in (run.take(slice(_MOST_ROWS)) for run in runs):
        spans, tokens = Spans(), SocTokens()
        for sample, dt_s in zip(run.samples(), np.diff(run.time_s, prepend=0).tolist(), strict=True):
            if span := spans.add(dt_s, sample.voltage_v, sample.current_a / profile.nominal_capacity_ah):
                cell_c = ROOM_C if sample.temperature_c is None else sample.temperature_c
                tokens.token(profile, span, cell_c)
                if tokens.shows_resistance:
                    seen.append((cell_c, tokens.resistance_ratio))
    table = np.array(seen).reshape(-1, 2)
    bins = table[:, 0] // _BIN_K
    groups = [group for at in np.unique(bins) if len(group := table[bins == at]) >= _LEAST_TOKENS]
    rows = [(group[:, 0].mean(), *np.quantile(group[:, 1], [0.05, 0.95])) for group in groups]
    return [(round(float(c), 1), round(float(low), 3), round(float(high), 3)) for c, low, high in rows]


def estimator_band_scale(cell: Cell, runs: list[Run]) -> float:
    """What the whole estimator's band must be multiplied by on these runs, clean and in the field.

    One run's errors are much alike, so a few runs move the scale only part of the way.
    """
    needed = []
    for run in (*runs, *(in_the_field(run, cell.profile.nominal_capacity_ah) for run in runs)):
        low, soc, high = soc_band(cell, run).T
        ratio = np.abs(run.soc - soc) / np.maximum(np.where(run.soc > soc, high - soc, soc - low), 1e-6)
        needed.append(np.quantile(np.nan_to_num(ratio, nan=_SCALES[1]), np.linspace(0.005, 0.995, 100)))
    scale = float(np.clip(np.quantile(needed, _IN_BAND), *_SCALES))
    return round(math.pow(scale, len(runs) / (len(runs) + 1)), 3)
