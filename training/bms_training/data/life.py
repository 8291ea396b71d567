"""Examples for the life network: a history cut at a random cycle, and the fade that followed."""

from collections import Counter
from dataclasses import replace

import numpy as np

from bms_hil.ageing import Ageing
from bms_runtime.arrays import Array, running_median
from bms_runtime.features.life import (
    MIN_MEASUREMENTS,
    History,
    encode_fade,
    future_cycles,
    life_inputs,
    smooth_soh,
)
from bms_runtime.life import DEFAULT_EOL_SOH
from bms_training.data.corpus import AgeingCell
from bms_training.data.examples import Examples, stack

_SIMULATED_SHARE = 0.25
_ALTERED_SHARE = 0.7
_MAX_FADE = 0.5
_OPTIONAL_GROUPS = (
    ("resistance_ohm",),
    ("temperature_c",),
    ("charge_rate_c",),
    ("discharge_rate_c",),
    ("charge_curve_shift", "discharge_curve_shift"),
)


def life_examples(cells: list[AgeingCell], count: int, rng: np.random.Generator, augment: bool) -> Examples:
    """With `augment`, most records are stretched, shifted or simulated, or the network learns the labs."""
    cells = [cell for cell in cells if len(cell.history.cycle) > 2 * MIN_MEASUREMENTS]
    sizes = Counter(cell.dataset for cell in cells)
    chance = np.array([sizes[cell.dataset] ** -0.5 for cell in cells])
    rows = []
    for index in rng.choice(len(cells), count, p=chance / chance.sum()):
        cell = cells[index]
        record, lfp = cell.history, cell.lfp
        if augment and rng.random() < _SIMULATED_SHARE:
            record, lfp = _altered(_simulated(rng), rng), bool(rng.random() < 0.3)
        elif augment and rng.random() < _ALTERED_SHARE:
            record = _altered(record, rng)
        history = _cut(record, rng)
        # Only one Severson batch has these columns late in life, which would give its life away.
        leaks = cell.dataset == "severson" and not np.isfinite(history.discharge_curve_shift[-3:]).any()
        for group in _OPTIONAL_GROUPS:
            if rng.random() < 0.4 or (leaks and group[0] in ("resistance_ohm", "temperature_c")):
                history = replace(history, **{name: np.full(len(history.cycle), np.nan) for name in group})
        rows.append(_example(record, history, lfp))
    return stack(rows)


def _cut(record: History, rng: np.random.Generator) -> History:
    record = record.take(slice(int(rng.integers(3)), None))  # First cycles are often odd, and often dropped.
    share = rng.random() ** 1.5  # Early forecasts are the hard ones.
    return record.take(slice(MIN_MEASUREMENTS + int(share * (len(record.cycle) - MIN_MEASUREMENTS - 1))))


def _example(record: History, history: History, lfp: bool) -> Examples:
    smooth = smooth_soh(history)
    ahead = future_cycles(history)
    soh, known = _continued(record, ahead)
    target = encode_fade(np.minimum(smooth[-1] - soh, _MAX_FADE))
    return life_inputs(history, smooth, lfp) | {
        "target": target,
        "weight": known,
        "measured": (ahead <= record.cycle[-1]),
        "fade_to_end": encode_fade(smooth[-1] - DEFAULT_EOL_SOH),
    }


def _continued(record: History, cycles: Array) -> tuple[Array, Array]:
    """SoH at `cycles`. Past the record's end its last slope goes on: masking would leave only survivors."""
    soh = running_median(record.soh, 5)
    tail = max(len(soh) // 12, 6)
    slope = np.polyfit(record.cycle[-tail:], soh[-tail:], 1)[0]
    faded = soh.max() - soh[-1]
    slope = min(slope, -0.4 * faded / (record.cycle[-1] - record.cycle[0]))
    beyond = np.maximum(cycles - record.cycle[-1], 0)
    return np.interp(cycles, record.cycle, soh) + slope * beyond, (beyond == 0) | (faded > 0.04)


def _simulated(rng: np.random.Generator) -> History:
    ageing = Ageing.random(rng)
    cycle = np.unique(np.linspace(1, ageing.life_cycles * 1.4, 400).round())
    steady = np.ones(len(cycle))
    return History.of(
        cycle,
        rng.uniform(0.88, 1.05) * ageing.capacity_ratio(cycle) + rng.normal(0, 5e-4, len(cycle)),
        resistance_ohm=ageing.resistance_ratio(cycle) * rng.normal(1, rng.uniform(0, 0.04), len(cycle)),
        temperature_c=steady * rng.uniform(5, 45),
        charge_rate_c=steady * rng.uniform(0.2, 2),
        discharge_rate_c=steady * np.exp(rng.uniform(-2, 1.2)),
    )


def _altered(record: History, rng: np.random.Generator) -> History:
    if rng.random() < 0.2:  # A pack that was already in use when logging began.
        record = record.take(slice(int(rng.uniform(0, 0.5) * (len(record.cycle) - 2 * MIN_MEASUREMENTS)), None))
        record = replace(record, cycle=record.cycle - record.cycle[0] + 1)
    stretch = float(np.exp(rng.normal(0, 0.6)))
    stride = max(round(1 / stretch), 1) * int(rng.choice([1, 1, 1, 3, 10]))
    record = record.take(slice(None, None, max(min(stride, len(record.cycle) // 20), 1)))
    count = len(record.cycle)
    start = np.median(record.soh[:5])
    soh = start + rng.normal(0, 0.03) + (record.soh - start) * np.exp(rng.normal(0, 0.2))
    if rng.random() < 0.5:
        soh = soh + rng.normal(0, np.exp(rng.uniform(-8, -4.8)), count)
    if rng.random() < 0.25:  # Capacity recovers after a rest and is lost again within a few cycles.
        rests = (rng.random(count) < 0.05) * rng.exponential(0.012, count)
        soh = soh + np.convolve(rests, np.exp(-np.arange(20) / 4))[:count]
    return replace(record, cycle=record.cycle * stretch, soh=soh)
