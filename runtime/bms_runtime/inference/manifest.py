"""The table of contents of a bundle."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bms_runtime.util.elementwise import Table

BUNDLE_VERSION = 1
MANIFEST_FILE = "manifest.json"
PROFILE_FILE = "cell.json"


def range_key(name: str) -> str:
    """What a card's `training_ranges` calls a quantity. The released format spells a C-rate `rate_c`."""
    return name.replace("c_rate", "rate_c")


@dataclass(frozen=True)
class ModelCard:
    """What a network estimates, on what it was trained, and how it did on data held out."""

    quantity: str  # Its name in a bundle.
    architecture: str
    training_ranges: dict[str, tuple[float, float]]
    test_errors: dict[str, float]  # From `fit`, and from the recipes of the first release. The others see no test data.
    credit: str
    # For SoC: rows of a temperature, and the usual range there of the measured resistance over the profile's.
    usual_resistance: list[tuple[float, float, float]] = field(default_factory=list)
    # For SoC: what the estimator's band is multiplied by while this network leads.
    estimator_band_scale: float = 1.0
    band_margin: float = 0.0  # For life: what calibration adds to each side of the band, in the log of the life left.
    # For life: whether its forecast is pooled with the ageing model's. Fine-tuned and older networks stand alone.
    pooled: bool = False
    left_out: str = ""  # For life: the sets and batches that training was kept from, between commas.
    validation_errors: dict[str, float] = field(default_factory=dict)  # These data also chose the weights.
    note: str = ""  # What a user should know, such as that a simpler part does better.

    def resistance_range(self, temperature_c: float) -> tuple[float, float]:
        least, most = self._resistance_tables
        return least(temperature_c), most(temperature_c)

    @cached_property
    def _resistance_tables(self) -> tuple[Table, Table]:
        temperature_c, least, most = np.array(self.usual_resistance).T
        return Table(temperature_c, least), Table(temperature_c, most)

    def outside(self, **values: float | None) -> list[str]:
        """The names of the known values that lie outside the training ranges."""
        return [
            name
            for name, value in values.items()
            if value is not None
            and (limits := self.training_ranges.get(range_key(name)))
            and (value < limits[0] or value > limits[1])
        ]


@dataclass(frozen=True)
class ModelEntry:
    card: ModelCard
    precision: str
    max_difference_from_torch: float
    target: str = "cpu"
    cost: dict[str, float] = field(default_factory=dict)  # What the gate measured, by its unit.


@dataclass(frozen=True)
class Manifest:
    models: dict[str, ModelEntry]
    sha256: dict[str, str]
    format_version: int = BUNDLE_VERSION


def model_file(quantity: str) -> str:
    return f"{quantity}.onnx"


def reference_file(quantity: str) -> str:
    return f"{quantity}.reference.npz"
