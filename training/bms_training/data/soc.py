"""Examples for the state-of-charge network: real and simulated runs, as a field sensor would log them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from bms_hil.cycler import Cycler, Sensor
from bms_hil.loads import random_load
from bms_hil.plant import EcmPlant, sibling
from bms_runtime.features.soc import WINDOW_TOKENS, SocTokens
from bms_runtime.profile import CellProfile
from bms_training.data.corpus import Run
from bms_training.data.examples import Examples, stack

_STRIDE_TOKENS = 12
_MAX_TOKENS = 500
SIMULATED_CAPACITY_RATIO = (0.75, 1.03)


def real_examples(profile: CellProfile, runs: list[Run], count: int, rng: np.random.Generator) -> Examples:
    rows: list[Examples] = []
    while len(rows) < count:
        rows += _windows(profile, _as_logged(profile, runs[rng.integers(len(runs))], rng))
    return stack(rows)


def simulated_examples(
    profile: CellProfile, ambient_c: tuple[float, float], count: int, rng: np.random.Generator
) -> Examples:
    """Charges, steady loads and worn cells, of which the laboratory runs have next to none."""
    rows: list[Examples] = []
    while len(rows) < count:
        run = _simulated(profile, rng.uniform(*ambient_c), rng)
        for _ in range(2):
            rows += _windows(profile, _as_logged(profile, run, rng))
    return stack(rows)


def _simulated(profile: CellProfile, ambient_c: float, rng: np.random.Generator) -> Run:
    capacity_ratio = rng.uniform(*SIMULATED_CAPACITY_RATIO)
    resistance_ratio = np.exp(rng.normal(0, 0.1)) + max(1 - capacity_ratio, 0) * rng.uniform(0, 4)
    plant = EcmPlant(sibling(profile, rng, 0.3), ambient_c, 1.0, capacity_ratio, resistance_ratio)
    plant.heating_k_per_w_per_ah *= rng.uniform(0.1, 1.2)
    cycler = Cycler(plant, Sensor(), rng)
    mean_c = float(np.exp(rng.uniform(-1.8, 0.8)))
    dt_s = float(rng.choice([2, 5, 10] if mean_c > 0.5 else [10, 20]))
    steps = chain(
        cycler.rest(rng.uniform(10, 300), dt_s),
        cycler.discharge(random_load(rng, mean_c, dt_s), dt_s, profile.cutoff_v, max(rng.uniform(-1, 0.7), 0)),
        cycler.rest(rng.uniform(10, 1800), 20),
        cycler.charge(rng.uniform(0.3, 1.5), 20),
        cycler.rest(rng.uniform(10, 1200), 20),
    )
    return Run(*np.array([(*sample, min(max(plant.soc, 0), 1)) for sample in steps]).T)


def _as_logged(profile: CellProfile, run: Run, rng: np.random.Generator) -> Run:
    """Joined at any point, sampled at any interval, with sensor errors and at times no thermometer."""
    start = int(rng.integers(int(len(run.time_s) * 0.9))) if rng.random() < 0.65 else 0
    run = run.take(slice(start, None))
    if rng.random() < 0.35:
        interval_s = np.exp(rng.uniform(np.log(2), np.log(60)))
        run = run.take(np.unique((run.time_s - run.time_s[0]) // interval_s, return_index=True)[1])
    offset_a = rng.normal(0, 0.015) * profile.nominal_capacity_ah
    return replace(
        run,
        current_a=run.current_a * rng.normal(1, 0.01) + offset_a,
        voltage_v=run.voltage_v + rng.normal(0, 0.001),
        temperature_c=run.temperature_c + (np.nan if rng.random() < 0.08 else rng.normal(0, 0.7)),
    )


def _windows(profile: CellProfile, run: Run) -> Iterator[Examples]:
    tokens, previous_s = SocTokens(), 0.0
    targets: list[float] = []

    def window() -> Examples:
        target, weight = np.zeros((2, WINDOW_TOKENS))
        target[: len(tokens.window)] = targets[-WINDOW_TOKENS:]
        # Once the window has filled, the runtime reads only its end.
        weight[: len(tokens.window)] = np.linspace(1 if len(targets) <= WINDOW_TOKENS else 0.1, 1, len(tokens.window))
        return tokens.inputs() | {"target": target, "weight": weight}

    for sample, soc in zip(run.samples(), run.soc.tolist(), strict=True):
        dt_s, previous_s = sample.time_s - previous_s, sample.time_s
        rate_c = sample.current_a / profile.nominal_capacity_ah
        if tokens.add(profile.circuit, dt_s, sample.voltage_v, rate_c, sample.temperature_c):
            targets.append(soc)
            if len(targets) >= WINDOW_TOKENS and (len(targets) - WINDOW_TOKENS) % _STRIDE_TOKENS == 0:
                yield window()
            if len(targets) >= _MAX_TOKENS:
                break
    yield window()
