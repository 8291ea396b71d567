"""What the runtime learns in use, and how it treats a network that meets a cell or a state that it does not know."""

from dataclasses import replace
from itertools import chain, islice

import numpy as np
import pytest

from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.experiments.storage_use import HIGHEST_SOC, home_storage
from bms_hil.loads.profiles import drive
from bms_hil.plants.ecm import EcmPlant
from bms_hil.plants.population import FITTED
from bms_runtime import Estimator, load_cell
from bms_training.data.corpus import Run
from bms_training.soc_scoring import soc_band
from helpers import estimates


def driven(profile, sensor=Sensor(), trips=1, **plant):  # noqa: B008
    cycler = Cycler(EcmPlant(profile, **plant), sensor, np.random.default_rng(0))
    steps = []
    for trip in range(trips):
        steps += [cycler.charge(1, 30)] * (trip > 0)
        steps += [cycler.rest(600, 30), cycler.discharge(drive(cycler.rng, 0.8, 5, 900), 5, 2.5, 0.2)]
    return zip(*((sample, cycler.plant.soc) for sample in chain(*steps)), strict=True)


def width(estimate):
    return estimate.soc_hi - estimate.soc_lo


def test_an_unfitted_cell_is_learned_in_use():
    true = load_cell("panasonic-18650pf").profile
    samples, soc = driven(true, Sensor(offset_c_rate=0.01), trips=3, capacity_ratio=0.85, resistance_ratio=1.3)
    rows = estimates(load_cell(chemistry="nca", capacity_ah=2.9), samples)
    errors = np.abs([row.soc - truth for row, truth in zip(rows, soc, strict=True)])
    assert rows[-1].soc_method == "learned" and errors[-500:].mean() < 0.025
    assert rows[-1].resistance_ohm == pytest.approx(1.3 * true.circuit.pulse_v_per_c / 2.9, rel=0.25)
    assert rows[-1].capacity_ah == pytest.approx(0.85 * true.slow_capacity_ah, rel=0.1)


@pytest.mark.parametrize(("reading_c_rate", "offset_c_rate"), [(0.012, 0.012), (-0.004, -0.004), (-0.04, 0.0)])
def test_an_idle_reading_is_the_offset_unless_it_is_a_likely_load(cell, reading_c_rate, offset_c_rate):
    cycler = Cycler(EcmPlant(cell.profile, soc=0.7), Sensor(offset_c_rate=offset_c_rate), np.random.default_rng(0))
    estimator = Estimator(cell)
    load = iter(lambda: reading_c_rate - offset_c_rate, None)
    for sample in islice(cycler.discharge(load, 60, 2.5), 600):
        estimator.step(sample)
    assert estimator.pipeline.soc.offset_c_rate == pytest.approx(offset_c_rate, abs=0.003)


def test_a_cell_of_another_type_widens_the_band_and_says_so(cell):
    own, other = (
        estimates(cell, next(driven(load_cell(n).profile)))[400] for n in ("samsung-30t", "panasonic-18650pf")
    )
    assert "soc_network" not in own.status and "soc_network_unsure" in other.status
    assert width(other) > 2 * width(own)


def test_a_network_that_defies_the_count_is_overruled(cell):
    class Broken:
        """Ten points high from 800 s on, and as sure as ever."""

        card, input_shapes, calls = cell.networks["soc"].card, cell.networks["soc"].input_shapes, 0

        def outputs(self, inputs):
            self.calls += 1
            return [cell.networks["soc"].outputs(inputs)[0] + 0.1 * (self.calls > 35)]

    samples, soc = driven(cell.profile)
    rows = estimates(replace(cell, networks=cell.networks | {"soc": Broken()}), samples[:300])
    assert "soc_network_" in rows[-1].status and abs(rows[-1].soc - soc[299]) < 0.04
    assert width(rows[-1]) > 2 * width(rows[60])


def test_a_temperature_that_was_never_measured_widens_the_band():
    cell = load_cell("a123-18650")
    usual, cold = (estimates(cell, next(driven(cell.profile, ambient_c=c))[:200])[-1] for c in (25, -25))
    assert "soc_network" not in usual.status and "soc_network_unsure" in cold.status and width(cold) > width(usual)


def test_days_of_lfp_between_full_and_empty_neither_drift_nor_jump():
    cell = load_cell("a123-26650")
    days = home_storage(
        cell.profile, 5, Sensor(offset_c_rate=0.005), np.random.default_rng(5), spread=replace(FITTED, worn_share=0)
    )
    run = Run(*np.array([(*sample, soc) for sample, soc in days]).T)
    errors = soc_band(cell, run, HIGHEST_SOC)[:, 1] - run.soc
    assert np.abs(errors).max() < 0.05 and np.abs(np.diff(errors)).max() < 0.005


def test_what_the_benchmarks_score_is_what_the_estimator_gives(cell, trips):
    samples = [moment.sample for moment in trips[0]]
    run = Run(*np.array(samples, float).T, np.zeros(len(samples)))
    given = [(now.soc_lo, now.soc, now.soc_hi) for now in map(Estimator(cell).step, samples)]
    assert soc_band(cell, run) == pytest.approx(np.array(given, float), nan_ok=True)
