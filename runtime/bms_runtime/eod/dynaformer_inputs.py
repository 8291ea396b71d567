"""Inputs of the voltage-curve network: the first 400 s of a discharge from full, and the whole load.

Both are on one even clock from the start of the load, whose step follows from the network's context length.
"""

import numpy as np

from bms_runtime.util.arrays import Array, first_crossing

CONTEXT_S = 400.0
PATCH = 64  # Samples of the load in one token.
NOMINAL_AH = 2.1
CUTOFF_V = 3.2


def resampled(time_s: Array, voltage_v: Array, load_a: Array, step_s: float, count: int) -> tuple[Array, Array]:
    """The voltage at the end of each step and the mean load in it. Each row's load held up to that row."""
    edges_s = step_s * np.arange(count + 1)
    drawn_a_s = np.cumsum(load_a * np.diff(time_s, prepend=0))
    beyond_s = np.maximum(edges_s - time_s[-1], 0)
    drawn_a_s = np.interp(edges_s, np.r_[0, time_s], np.r_[0, drawn_a_s]) + beyond_s * load_a[-1]
    # A slow log stops a little short of the context's end, where a flat voltage would pass for a large capacity.
    before_s = max(time_s[-1] - 30, time_s[0])
    slope_v_per_s = (voltage_v[-1] - np.interp(before_s, time_s, voltage_v)) / max(time_s[-1] - before_s, 1.0)
    even_v = np.interp(edges_s, time_s, voltage_v) + beyond_s * slope_v_per_s * (np.ptp(load_a[-4:]) < 0.1)
    return even_v[1:], np.diff(drawn_a_s) / step_s


def curve_inputs(context_v: Array, load_a: Array) -> dict[str, Array]:
    """The network's inputs. The load, a magnitude, fills its last token with its last value."""
    points = len(context_v)
    time_s = CONTEXT_S / points * np.arange(1, points + 1)
    padded_a = np.concatenate([load_a, np.full(-len(load_a) % PATCH, load_a[-1])])
    return {
        "context": np.stack([context_v, load_a[:points], time_s], axis=1).astype(np.float32),
        "load": padded_a.reshape(-1, PATCH).astype(np.float32),
    }


def end_s(voltage_v: Array, step_s: float, cutoff_v: float) -> float | None:
    """When a curve on that clock first meets the cut-off after the context."""
    seen = round(CONTEXT_S / step_s) - 1
    return first_crossing(step_s * np.arange(seen + 1, len(voltage_v) + 1), voltage_v[seen:], cutoff_v)


def can_feed(shapes: dict[str, tuple[int, ...]]) -> bool:
    return set(shapes) == {"context", "load"} and shapes["context"][1:] == (3,) and shapes["load"][1:] == (PATCH,)


NETWORKS = {"curve": can_feed}
