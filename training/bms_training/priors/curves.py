"""The prior of each chemistry's OCV curve: the mean and the main modes of many made-up and measured cells."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from bms_bridge import InputError
from bms_runtime.cell.chemistry import CHEMISTRIES
from bms_runtime.cell.curve_priors import KNOTS, CurvePrior, CurvePriors
from bms_runtime.inference.bundle import SHIPPED
from bms_runtime.loading import built_in_names, load_profile
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run
from bms_training.priors import electrodes
from bms_training.priors.electrodes import SOC

_Source = Callable[[np.random.Generator], Array]
_CELLS = 1500
_MODES = 14
_MIXED_CHANCE = 0.3
_MADE_UP: dict[str, _Source] = {
    "nmc532": electrodes.nmc532,
    "nmc811": electrodes.nmc811,
    "cobalt": electrodes.cobalt,
    "spinel": electrodes.spinel_blend,
    "phosphate": electrodes.phosphate,
    "lead-acid": electrodes.lead_acid,
}
# The share of each kind of curve. Vehicles mostly have cells unlike the laboratory's small nickel-rich ones.
_SHARES = {
    "nmc": {
        "nmc532": 0.45,
        "spinel": 0.12,
        "nmc811": 0.06,
        "lg-hg2": 0.08,
        "samsung-30t": 0.08,
        "lg-m50": 0.08,
        "panasonic-18650pf": 0.04,
        "nasa-18650": 0.05,
        "calce-cs2": 0.04,
    },
    "nca": {"panasonic-18650pf": 0.4, "samsung-30t": 0.2, "lg-m50": 0.15, "nmc811": 0.15, "nmc532": 0.1},
    "lco": {"cobalt": 0.5, "calce-cs2": 0.4, "nasa-18650": 0.1},
    "lmo": {"spinel": 0.6, "leaf": 0.4},
    "lfp": {"phosphate": 0.8, "a123-26650": 0.1, "a123-18650": 0.1},
    "lead-acid": {"lead-acid": 1.0},
}
_CREDITS = {
    "lg-m50": "LG M50: W. D. Widanage and F. Brosa Planella, University of Warwick",
    "leaf": "Nissan Leaf cell: Oak Ridge National Laboratory",
}
_MADE_UP_CREDIT = "Simulated; lithium electrodes from the fits of Mohtat et al. and Chen et al., 2020"
_M50_DROP_V = 0.025  # Under its slow discharge.
_LEAF_EMPTY_V = 3.1
_REST_ROWS = 30


def curve_priors(data: Path) -> CurvePriors:
    measured = _measured_v(data / "more" / "soc")
    credits = dict(_CREDITS)
    for name in built_in_names():
        profile = load_profile(SHIPPED / name)
        assert profile
        measured[name] = profile.circuit.ocv_at_v(SOC)
        credits[name] = profile.credit
    sources = _MADE_UP | {name: partial(_warped, curve_v) for name, curve_v in measured.items()}
    priors = {}
    for chemistry, shares in _SHARES.items():
        credit = "; ".join(dict.fromkeys(credits.get(name, _MADE_UP_CREDIT) for name in shares))
        priors[chemistry] = _prior(_population(chemistry, [sources[name] for name in shares]), credit)
    return CurvePriors(priors)


def _measured_v(folder: Path) -> dict[str, Array]:
    paths = (folder / "lg_m50" / "25C_slow_discharge.parquet", folder / "ornl_leaf" / "25C_HPPC.parquet")
    if missing := [path for path in paths if not path.is_file()]:
        raise InputError(f"{missing[0]} is missing. Point --data at the folder that holds more/soc/.")
    slow, pulses = map(Run.read, paths)
    loaded = np.flatnonzero(slow.current_a < 0)[::-1]
    idle = np.convolve(pulses.current_a == 0, np.ones(_REST_ROWS))[: len(pulses.current_a)] == _REST_ROWS
    rested = np.flatnonzero(idle[:-1] & (pulses.current_a[1:] < 0))
    rested = rested[pulses.soc[rested].argsort()]
    return {
        "lg-m50": np.interp(SOC, slow.soc[loaded], slow.voltage_v[loaded]) + _M50_DROP_V,
        "leaf": np.interp(SOC, np.r_[0, pulses.soc[rested]], np.r_[_LEAF_EMPTY_V, pulses.voltage_v[rested]]),
    }


def _warped(curve_v: Array, rng: np.random.Generator) -> Array:
    shift = rng.normal(0, 0.02) * np.sin(np.pi * SOC) + rng.normal(0, 0.01) * np.sin(2 * np.pi * SOC)
    return np.interp(SOC + shift, SOC, curve_v)


def _population(chemistry: str, sources: list[_Source]) -> Array:
    """A row of voltages at the knots for each cell."""
    rng = np.random.default_rng(0)
    rows = []
    for _ in range(_CELLS):
        one, other = rng.choice(len(sources), 2, p=list(_SHARES[chemistry].values()))
        share = rng.uniform(0, 0.5) * (rng.random() < _MIXED_CHANCE)
        curve_v = (1 - share) * sources[one](rng) + share * sources[other](rng)
        past_full_v = 10.0 if CHEMISTRIES[chemistry].full_knee else rng.uniform(1.1, 1.5)
        rows.append(np.interp(KNOTS, SOC, curve_v) + past_full_v * np.maximum(KNOTS - 1, 0))
    return np.array(rows)


def _prior(population_v: Array, credit: str) -> CurvePrior:
    mean_v = population_v.mean(axis=0)
    _, sizes, modes = np.linalg.svd((population_v - mean_v) / np.sqrt(len(population_v)), full_matrices=False)
    modes *= np.sign(modes.sum(axis=1, keepdims=True))  # So that every machine writes the same signs.
    return CurvePrior(mean_v.round(5), (sizes[:, None] * modes)[:_MODES].round(5) + 0.0, credit)
