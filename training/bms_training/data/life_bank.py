"""ACCEPT's labels: its equations fitted to real cells, and the simulated curve that best matches each example."""

import numpy as np
from scipy.optimize import least_squares

from bms_hil.wear.fade_bank import random_fades
from bms_runtime.life import fade_modes
from bms_runtime.life.inputs import PAST, encode_fade
from bms_runtime.life.retrieval import bank_paths
from bms_runtime.soh.history import History
from bms_runtime.util.arrays import Array
from bms_training.data.examples import Examples

_FIT_POINTS = 50
_LOWEST, _HIGHEST = np.log([1e-3, 1e-3, 1e-3, 0.5, 0.05]), np.log([3.0, 1.0, 10.0, 60.0, 2.0])
_STARTS = np.log([[0.05, 0.05, 0.3, 5.0, start] for start in (0.4, 0.8)])
# Steady loss of lithium and of material look almost alike, so a slight pull decides where the data cannot.
_PULL = 3e-4
_FAR_FADE = float(encode_fade(np.array(0.4)))
_CHUNK = 1000


def fit_fade(history: History) -> tuple[Array, float]:
    """The parameters with the record's length as the unit of time, and the root-mean-square misfit in SoH."""
    time = (np.arange(_FIT_POINTS) + 0.5) / _FIT_POINTS
    soh = np.interp(time * history.cycle[-1], history.cycle, history.smooth)

    def misfit(logs: Array) -> Array:
        curve = fade_modes.capacity(np.exp(logs)[None], time)[0]
        return np.r_[curve * (curve @ soh) / (curve @ curve + 1e-9) - soh, _PULL * (logs - _STARTS[0])]

    fits = (least_squares(misfit, start, bounds=(_LOWEST, _HIGHEST), ftol=1e-3, max_nfev=30) for start in _STARTS)
    best = min(fits, key=lambda fit: fit.cost)
    return np.exp(best.x), float(np.sqrt(np.mean(best.fun[:_FIT_POINTS] ** 2)))


def simulated_pool(records: list[History], count: int, rng: np.random.Generator) -> Array:
    return random_fades(np.array([fit_fade(record)[0] for record in records]), count, rng)


def matched(examples: Examples, pool: Array, window: int) -> Examples:
    """Each example's nearest curve. What happens near the end of life counts most, and the past least."""
    paths = bank_paths(pool, window).astype(np.float32)
    offered, wanted = np.minimum(paths, _FAR_FADE), np.minimum(examples["path"], _FAR_FADE)
    weight = 0.3 + 6 * np.exp(-((wanted - examples["anchor"][:, None]) ** 2) / 0.3)
    weight[:, : len(PAST)] = 0.15
    asked, table = np.hstack([weight, -2 * weight * wanted]), np.hstack([offered**2, offered]).T
    nearest = np.concatenate([(asked[at : at + _CHUNK] @ table).argmin(axis=1) for at in range(0, len(asked), _CHUNK)])
    return {"candidates": paths[nearest, None], "parameters": pool[nearest].astype(np.float32)}
