"""How fast each family of chemistry ages, before a pack's own record tells. `bms-train ageing` makes the file."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Annotated

import msgspec
import numpy as np

from bms_runtime.cell.chemistry import one_hot
from bms_runtime.life import tuning
from bms_runtime.util.arrays import Array
from bms_runtime.util.storage import decode

PRIORS_VERSION = 1
PRIORS_FILE = "bundles/ageing-priors.json"
FAMILIES = ("lfp", "oxide", "other")
YEAR_DAYS = 365.25
LIFE_FADE = 0.2  # The loss of SoH that `life_cycles` counts up to.
# The conditions at which the priors are stated. They also stand in for what a record does not say.
USUAL_TEMPERATURE_C = 25.0
USUAL_SOC = 0.5
USUAL_CHARGE_C_RATE = 0.5
_LEAST_DEPTH = 0.02  # No cycle is free of wear.
_ZERO_CELSIUS_K = 273.15


@dataclass(frozen=True)
class AgeingPrior:
    """Medians over cells. The bounds keep a file from making the model overflow."""

    first_year_fade: Annotated[float, msgspec.Meta(gt=0, lt=1)]  # In storage at the usual conditions.
    time_power: Annotated[float, msgspec.Meta(gt=0, le=2)]
    activation_k: Annotated[float, msgspec.Meta(ge=0, le=20_000)]
    soc_slope: Annotated[float, msgspec.Meta(ge=-10, le=10)]  # Of the log of the fade in storage.
    life_cycles: Annotated[float, msgspec.Meta(ge=1, le=1e6)]  # Of full depth, charged at the usual rate.
    rate_power: Annotated[float, msgspec.Meta(ge=0, le=5)]

    def calendar_stress(self, temperature_c: Array, soc: Array) -> Array:
        """The fade in storage, as a multiple of that at the usual conditions."""
        return np.exp(self.activation_k * warmth(temperature_c) + self.soc_slope * (soc - USUAL_SOC))

    def cycle_stress(self, charge_c_rate: Array, depth: Array) -> Array:
        """The wear of an equivalent full cycle, as a multiple of that of a full one at the usual rate."""
        return np.exp(self.rate_power * haste(charge_c_rate)) * np.maximum(depth, _LEAST_DEPTH) ** tuning.DEPTH_POWER


# Chemistries that age unlike any cell of the data, by rules of thumb that nothing here has tested.
# Lead-acid lasts five years or 400 cycles, half as long for each 10 K, and sulphates unless it is full.
_ASSUMED = {"lead-acid": AgeingPrior(0.06, 1.0, 6400.0, -1.0, 400.0, 0.0)}


@dataclass(frozen=True)
class AgeingPriors:
    lfp: AgeingPrior
    oxide: AgeingPrior
    other: AgeingPrior
    credit: str
    format_version: int = PRIORS_VERSION

    def of(self, chemistry: str) -> AgeingPrior:
        return _ASSUMED.get(chemistry) or getattr(self, family_of(chemistry))


def family_of(chemistry: str) -> str:
    """The layered oxides go as one, as users and data sets name blends in different ways."""
    classes = one_hot(chemistry)
    return "lfp" if classes["lfp"] else "oxide" if any(classes.values()) else "other"


def warmth(temperature_c: Array) -> Array:
    """What Arrhenius' law multiplies the activation temperature by."""
    return 1 / (USUAL_TEMPERATURE_C + _ZERO_CELSIUS_K) - 1 / (np.clip(temperature_c, -50, 100) + _ZERO_CELSIUS_K)


def haste(charge_c_rate: Array) -> Array:
    """Zero at the usual rate. It levels off at low rates, where charging slower spares the cell little more."""
    return np.log((1 + np.maximum(charge_c_rate, 0)) / (1 + USUAL_CHARGE_C_RATE))


def decode_priors(data: bytes, source: object, fix: str) -> AgeingPriors:
    return decode(data, AgeingPriors, PRIORS_VERSION, source, fix)


@cache
def shipped_priors() -> AgeingPriors:
    data = files("bms_runtime").joinpath(PRIORS_FILE).read_bytes()
    return decode_priors(data, PRIORS_FILE, "Install bms-edge again.")
