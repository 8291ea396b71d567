"""The SoC thesis's baseline: boosted trees on a flattened window of tokens."""

import time
from pathlib import Path

import numpy as np
import xgboost

from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.util.arrays import QUANTILES, Array
from bms_training.data.examples import Examples

_TOKENS = [3, 9, 13, 15]  # Neighbouring tokens say much the same, and all sixteen leave time for few trees.
_SETTINGS = {
    "objective": "reg:quantileerror",
    "quantile_alpha": QUANTILES,
    "max_depth": 8,
    "learning_rate": 0.08,
    "colsample_bytree": 0.4,
    "max_bin": 64,
    "nthread": 1,
}


class Trees(OnnxNetwork):
    """Stands in for a network, and answers for the last token alone."""

    def __init__(self, like: OnnxNetwork, path: Path) -> None:
        self.card = like.card
        self.input_shapes = like.input_shapes
        self.path = path

    def fit(self, examples: Examples, seconds: float) -> None:
        """Add trees for this long, unless they are on the disk."""
        if not self.path.exists():
            weight = examples["weight"][:, -1]
            table = xgboost.QuantileDMatrix(
                _flat(examples["tokens"]), examples["target"][:, -1], weight=weight, max_bin=64
            )
            booster = xgboost.Booster(_SETTINGS, [table])
            end_s = time.process_time() + seconds
            while time.process_time() < end_s:
                booster.update(table, booster.num_boosted_rounds())
            booster.save_model(self.path)
        self._booster = xgboost.Booster({"nthread": 1}, model_file=self.path)
        self.rounds = self._booster.num_boosted_rounds()

    def outputs(self, inputs: dict[str, Array]) -> list[Array]:
        return [np.sort(self._booster.inplace_predict(_flat(inputs["tokens"][None])))]


def _flat(windows: Array) -> Array:
    return windows[:, _TOKENS].reshape(len(windows), -1)
