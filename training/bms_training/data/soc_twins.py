"""Measured cells, disguised and read through another cell's circuit, as an unknown cell would be.

Real cells depart from every circuit in ways that simulated ones do not. With so few of them a network would learn
to recognise each, so each copy gets another open-circuit curve and resistance.
"""

from dataclasses import replace

import numpy as np

from bms_hil.plants.ecm import sibling
from bms_hil.plants.population import random_profile
from bms_runtime.cell.generic import with_curve
from bms_runtime.cell.profile import CellProfile
from bms_training.data.corpus import Run
from bms_training.data.examples import Examples, join
from bms_training.data.soc_measured import measured_examples

_MOST_RUNS = 16


def twin_examples(
    own: CellProfile, runs: list[Run], slow: Run, copies: int, count: int, length: int, rng: np.random.Generator
) -> Examples:
    """Of every five copies, three have their curve known, one their chemistry alone, and one a fitted profile."""
    parts = []
    for copy in range(copies):
        chosen = [runs[at] for at in rng.permutation(len(runs))[:_MOST_RUNS]]
        profile = own
        if copy % 5 < 4:
            twin, scale = sibling(own, rng, 0.6), float(np.exp(rng.normal(0, 0.2)))
            *chosen, curve = (_disguised(run, own, twin, scale) for run in (*chosen, slow))
            profile = _borrowed(twin, curve, copy % 5 < 3, rng)
        part = measured_examples(profile, chosen, count // copies, length, rng)
        part["weight"] *= (0.5 if own.traits.flat_ocv else 1) * (0.5 if copy % 5 == 3 else 1)
        parts.append(part)
    return join(*parts)


def _disguised(run: Run, own: CellProfile, twin: CellProfile, scale: float) -> Run:
    own_v, twin_v = (np.interp(run.soc, own.circuit.soc, profile.circuit.ocv_v) for profile in (own, twin))
    return replace(run, voltage_v=twin_v + scale * (run.voltage_v - own_v))


def _borrowed(twin: CellProfile, slow: Run, curve_known: bool, rng: np.random.Generator) -> CellProfile:
    circuit = random_profile(rng, twin.chemistry).circuit
    profile = replace(twin, circuit=circuit, slow_capacity_ah=twin.nominal_capacity_ah, fitted=False)
    if curve_known:
        return with_curve(profile, np.array([slow.time_s, slow.voltage_v, slow.current_a]), "A slow discharge")
    other = sibling(twin, rng, 0.5 if twin.traits.flat_ocv else 1.2).circuit
    return replace(profile, circuit=replace(circuit, ocv_v=other.ocv_v))
