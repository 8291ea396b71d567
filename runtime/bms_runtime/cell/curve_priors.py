"""The mean OCV curve of each chemistry, and the spread of its cells about it. `bms-train priors` makes the file."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np

from bms_runtime.util.arrays import Array
from bms_runtime.util.storage import decode

PRIORS_VERSION = 1
PRIORS_FILE = "bundles/curve-priors.json"
# Finer at both knees. 1 is the usual full of the chemistry, and the rest is for chargers that go further.
_MIDDLE = np.arange(10, 95, 4) / 100
KNOTS = np.array([0, 0.01, 0.02, 0.035, 0.05, 0.075, *_MIDDLE, 0.96, 0.98, 0.99, 1, 1.05, 1.1, 1.2])


@dataclass(frozen=True)
class CurvePrior:
    """At `KNOTS`. Each row of `modes_v` is one standard deviation of an independent way in which cells differ."""

    mean_v: Array
    modes_v: Array
    credit: str

    @property
    def covariance(self) -> Array:
        return self.modes_v.T @ self.modes_v


@dataclass(frozen=True)
class CurvePriors:
    by_name: dict[str, CurvePrior]
    format_version: int = PRIORS_VERSION


@cache
def curve_prior(name: str) -> CurvePrior:
    data = files("bms_runtime").joinpath(PRIORS_FILE).read_bytes()
    return decode(data, CurvePriors, PRIORS_VERSION, PRIORS_FILE, "Install bms-edge again.").by_name[name]
