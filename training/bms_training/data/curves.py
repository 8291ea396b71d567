"""Examples for the voltage-curve networks: whole discharges from full, simulated or measured.

An example has the load and the voltage on one even clock, and its length up to the paper's end at 3 V.
"""

from collections.abc import Iterator

import numpy as np

from bms_hil.experiments.aged_discharges import SAMPLE_S, SHORTEST_S, random_trials, simulate, worn_trials
from bms_hil.plants.worn_cells import Wear
from bms_runtime.eod.dynaformer_inputs import CONTEXT_S, CUTOFF_V, NOMINAL_AH, resampled
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run
from bms_training.data.discharges import find_discharges
from bms_training.data.examples import Examples, join, size, stack, take

LOWEST_CUTOFF_V = 3.0
_LONGEST_S = 16_384.0
_LAST_V = 2.9
_FALL_V_PER_AH = 3.0
_LONGEST_STEP_S = 65.0
_CHUNK = 1000
_NOISY_SHARE = 0.3
_NOISE_V = 0.0015
_NOISE_A = 0.004
_GAIN_ERROR = 0.01
_LOG_PERIOD_S = (2.0, 30.0)
_STEADY_SHARE = 0.5
_FULL_V = 4.1  # At rest.


def _example(voltage_v: Array, load_a: Array, step_s: float, ageing: tuple[float, float]) -> Examples:
    """Past its end the load holds on and the voltage falls evenly, so that a later end always costs more."""
    count = round(_LONGEST_S / step_s)
    last = min(int(np.argmax(np.r_[voltage_v[:-1] <= _LAST_V, True])), count - 1)
    after = np.arange(1, count - last)
    fall_v = after * step_s * load_a[last] / 3600 * _FALL_V_PER_AH
    target = np.concatenate([voltage_v[: last + 1], voltage_v[last] - fall_v])
    return {
        "target": target,
        "load": np.concatenate([load_a[: last + 1], np.full(len(after), load_a[last])]),
        "length": np.array(np.argmax(np.r_[target <= LOWEST_CUTOFF_V, True]) + 1),
        "ageing": np.array(ageing),
    }


def simulated_curves(
    count: int, step_s: float, most_transitions: int, rng: np.random.Generator, worn: bool = False
) -> Examples:
    """Of the paper's cells, or of `worn` ones as a tester logs them. `ageing` is mobile Ah and resistance."""
    transitions = rng.integers(most_transitions + 1, size=round((1.45 if worn else 1.25) * count) + 16)
    wear = Wear.random(rng, len(transitions)) if worn else None
    if wear:
        trials = worn_trials(rng, transitions * (rng.random(len(transitions)) > _STEADY_SHARE), wear)
    else:
        trials = random_trials(rng, transitions)
    # Discharges of a like length go together, as a batch runs until its last one ends.
    pace_a = np.mean([trials.load_after_a(time_s) for time_s in range(0, 8000, 500)], axis=0)
    order = np.argsort(trials.mobile_charge_a_s / pace_a)
    every = round(step_s / SAMPLE_S)
    seen = round(1.25 * CONTEXT_S / step_s)
    parts = []
    for start in range(0, len(order), _CHUNK):
        chosen = order[start : start + _CHUNK]
        some = trials.take(chosen)
        euler_s = rng.choice([0.1, 1.0, 2.0], len(chosen))
        load_a, voltage_v = simulate(some, _LAST_V, euler_s, wear.take(chosen) if wear else None)
        whole = load_a.shape[1] // every * every
        load_a = load_a[:, :whole].reshape(len(load_a), -1, every).mean(axis=2)
        voltage_v = voltage_v[:, every - 1 : whole : every]
        if worn:
            voltage_v[:, :seen] = [_as_logged(row, step_s, rng) for row in voltage_v[:, :seen]]
            load_a = load_a * rng.normal(1, _GAIN_ERROR, (len(chosen), 1))
            load_a[:, :seen] += _NOISE_A * rng.random((len(chosen), 1)) * rng.standard_normal(load_a[:, :seen].shape)
        else:
            noise_v = _NOISE_V * rng.random(len(load_a)) * (rng.random(len(load_a)) < _NOISY_SHARE)
            voltage_v[:, :seen] += noise_v[:, None] * rng.standard_normal(voltage_v[:, :seen].shape)
        rows = zip(voltage_v, load_a, some.mobile_charge_a_s / 3600, some.resistance_ohm, strict=True)
        parts.append(stack(_example(v, a, step_s, (charge_ah, ohm)) for v, a, charge_ah, ohm in rows))
    curves = join(*parts)
    long_enough = np.flatnonzero(curves["target"][:, : round(SHORTEST_S / step_s)].min(axis=1) > LOWEST_CUTOFF_V)
    return take(curves, rng.permutation(long_enough)[:count])


def _as_logged(voltage_v: Array, step_s: float, rng: np.random.Generator) -> Array:
    """Sampled at a slower pace with noise, and put back on the network's clock."""
    time_s = step_s * np.arange(1, len(voltage_v) + 1)
    period_s = np.exp(rng.uniform(*np.log(_LOG_PERIOD_S)))
    logged_s = np.arange(rng.uniform(-period_s, 0), time_s[-1] + period_s, period_s)
    logged_v = np.interp(logged_s, time_s, voltage_v) + rng.normal(0, _NOISE_V * rng.random(), len(logged_s))
    return np.interp(time_s, logged_s, logged_v)


def full_discharges(run: Run, nominal_ah: float) -> Iterator[Run]:
    """Those from full under a steady load, each on a clock from its start, and scaled to the network's capacity."""
    for found in find_discharges(run, nominal_ah, CUTOFF_V):
        first = found.first
        rested = first > 0 and run.time_s[first] - run.time_s[first - 1] < _LONGEST_STEP_S
        after = run.take(slice(found.last, found.last + 5000))
        going_on = np.diff(after.time_s, prepend=after.time_s[0]) < _LONGEST_STEP_S
        loaded = np.r_[going_on & (after.current_a < 0.8 * after.current_a[0]), False]
        part = run.take(slice(first, found.last + int(loaded.argmin())))
        steady = np.ptp(part.current_a[1:]) < -0.25 * part.current_a.mean()
        if steady and found.end_s - found.start_s > SHORTEST_S and (not rested or run.voltage_v[first - 1] > _FULL_V):
            time_s = part.time_s - run.time_s[first - rested]
            yield Run(time_s, part.voltage_v, part.current_a * NOMINAL_AH / nominal_ah, part.temperature_c, part.soc)


def measured_curves(
    cells: list[list[Run]], count: int, step_s: float, spread: float, rng: np.random.Generator
) -> Examples:
    """Every cell is drawn as often. With a `spread`, each draw stands for a cell of another size and resistance."""

    def drawn(run: Run) -> Examples:
        slower, larger = np.exp(spread * rng.normal(0, [0.25, 0.2]))
        load_a = -run.current_a * larger / slower
        voltage_v = run.voltage_v - spread * rng.normal(0, 0.04)
        time_s = run.time_s * slower
        return _example(*resampled(time_s, voltage_v, load_a, step_s, int(time_s[-1] / step_s)), step_s, (0.0, 0.0))

    curves = stack(drawn(runs[rng.integers(len(runs))]) for runs in (cells[at % len(cells)] for at in range(count)))
    return take(curves, np.flatnonzero(curves["length"] * step_s > SHORTEST_S)) if size(curves) > 64 else curves
