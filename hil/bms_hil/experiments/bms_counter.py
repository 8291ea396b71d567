"""The SoC that a pack's own BMS shows."""

import math
from dataclasses import dataclass

import numpy as np

from bms_hil.experiments.service_choices import ServiceChoices
from bms_runtime.util.arrays import Array

# A BMS also leans on the voltage a little, so its error stays bounded in a pack that is never full.
_CORRECTION_DAYS = 10.0


@dataclass
class BmsCounter:
    """A count with a wrong gain and a drift, set right at full. It goes on while the logger sleeps."""

    choices: ServiceChoices
    error: float = 0.0

    def count(self, soc_before: float, soc: Array, elapsed_s: Array) -> Array:
        """Follow the true SoC, and return what the BMS shows: whole per cent of its own scale."""
        choices = self.choices
        days = elapsed_s / 86_400
        error = self.error + (choices.bms_gain - 1) * (soc - soc_before) + choices.bms_drift_per_day * days
        self.error = error[-1] * math.exp(-days[-1] / _CORRECTION_DAYS)
        shown = (soc + error - choices.bms_empty_soc) / (choices.bms_full_soc - choices.bms_empty_soc)
        return np.round(shown.clip(0, 1), 2)

    def set_full(self, soc: float) -> None:
        self.error = 1 - soc
