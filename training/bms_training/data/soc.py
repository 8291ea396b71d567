"""Examples for the state-of-charge network: recordings as a field sensor would log them, cut into windows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from msgspec.structs import astuple

from bms_hil.experiments.recording import Recording
from bms_runtime.cell.profile import CellProfile
from bms_runtime.soc.inputs import SocTokens, raw_token
from bms_runtime.soc.spans import Span, Spans
from bms_runtime.util.arrays import Array
from bms_training.data.examples import Examples, join

Windows = Callable[[list[CellProfile], Recording, int, float, np.random.Generator], Examples]
_LATE_SHARE = 0.6
_EARLY_TOKENS, _EARLY_SHARE = 40, 0.2  # The first minutes are the hardest, and would otherwise be rare.


def random_starts(rows: Array, steps: int, rng: np.random.Generator) -> Array:
    """Most logs begin part-way, with the cell's past unknown. Logs of `steps` rows cover even a long run evenly."""
    covered = np.minimum(steps / rows, 1)
    late = rng.random(len(rows)) < 1 - (1 - _LATE_SHARE) * covered
    return (rng.uniform(0, 1 - 0.15 * covered) * rows * late).astype(int)


def joined_late(recording: Recording, steps: int, rng: np.random.Generator) -> Recording:
    """Past its end a log is frozen, with no SoC."""
    known = np.isfinite(recording.soc).sum(axis=0)
    wanted = random_starts(known, steps, rng) + np.arange(min(steps, known.max()))[:, None]
    rows = np.minimum(wanted, known - 1)
    columns = (recording.voltage_v, recording.c_rate, recording.temperature_c, recording.soc)
    voltage_v, c_rate, temperature_c, soc = (np.take_along_axis(values, rows, 0) for values in columns)
    return Recording(recording.dt_s, voltage_v, c_rate, temperature_c, np.where(wanted < known, soc, np.nan))


def through_sensors(recording: Recording, rng: np.random.Generator) -> Recording:
    """Gain errors, offsets, noise, dead bands, coarse steps and at times no thermometer."""
    shape = recording.soc.shape

    def some(share: float, values: float | Array) -> Array:
        return np.multiply(values, rng.random(shape[1]) < share)

    def noise(most: float) -> Array:
        return some(0.4, rng.uniform(0, most, shape[1])) * rng.standard_normal(shape, np.float32)

    c_rate = recording.c_rate * rng.normal(1, 0.008, shape[1]) + some(0.6, rng.normal(0, 0.015, shape[1]))
    c_rate = (c_rate + noise(0.01)) * (np.abs(c_rate) >= some(0.05, rng.uniform(0, 0.03, shape[1])))
    step_v = some(0.1, rng.uniform(0, 0.005, shape[1])) + 1e-6
    voltage_v = np.round((recording.voltage_v + rng.normal(0, 0.0007, shape[1]) + noise(0.002)) / step_v) * step_v
    error_k = np.where(rng.random(shape[1]) < 0.06, np.nan, rng.normal(0, 0.5, shape[1]))
    return replace(recording, voltage_v=voltage_v, c_rate=c_rate, temperature_c=recording.temperature_c + error_k)


def windows(
    profiles: list[CellProfile], recording: Recording, length: int, per_log: float, rng: np.random.Generator
) -> Examples:
    """The recording's columns are shared out evenly, in order, among the profiles that they are read through."""
    closed = _closed_spans(recording)
    rows, each, parts = [row for row, _ in closed], recording.soc.shape[1] // len(profiles), []
    for at, profile in enumerate(profiles):
        logs = slice(at * each, (at + 1) * each)
        reader = SocTokens[Array]()
        tokens = []
        bases = []
        for row, span in closed:
            own = Span(span.length_s, *(values[logs] for values in astuple(span)[1:]))
            tokens.append(reader.token(profile, own, recording.temperature_c[row, logs]))
            bases.append(reader.base_soc)
        target = recording.soc[rows, logs].clip(0, 1) - bases
        parts.append(_cut(np.array(tokens), target, length, round(per_log * each), rng))
    return join(*parts)


def raw_windows(
    profiles: list[CellProfile], recording: Recording, length: int, per_log: float, rng: np.random.Generator
) -> Examples:
    """As `windows`, for a network that reads the measurements themselves, and so needs no profile."""
    closed = _closed_spans(recording)
    tokens = np.array([raw_token(span, recording.temperature_c[row]) for row, span in closed])
    target = recording.soc[[row for row, _ in closed]].clip(0, 1)
    return _cut(tokens, target, length, round(per_log * target.shape[1]), rng)


def _closed_spans(recording: Recording) -> list[tuple[int, Span[Array]]]:
    """Each with the row that closed it."""
    spans = Spans[Array]()
    added = (spans.add(recording.dt_s, *row) for row in zip(recording.voltage_v, recording.c_rate, strict=True))
    return [(row, span) for row, span in enumerate(added) if span]


def _cut(tokens: Array, target: Array, length: int, count: int, rng: np.random.Generator) -> Examples:
    known = np.isfinite(target).sum(axis=0)
    log = rng.choice(len(known), count, p=known**0.5 / np.sum(known**0.5))
    latest = np.where(rng.random(count) < _EARLY_SHARE, np.minimum(known[log], _EARLY_TOKENS), known[log])
    rows = rng.integers(latest)[:, None] + np.arange(1 - length, 1)
    real, picked = rows >= 0, (rows.clip(0), log[:, None])
    return {
        "tokens": tokens[picked] * real[..., None],
        "target": (target[picked] * real).astype(np.float32),
        # The runtime reads only the end of a window.
        "weight": (real * np.linspace(0.2, 1, length)).astype(np.float32),
        "measured": (rows == rows[:, -1:]).astype(np.float32),
    }
