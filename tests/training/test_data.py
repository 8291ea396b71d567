from itertools import chain, repeat

import numpy as np
import pytest

from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.loads.profiles import drive
from bms_hil.plants.ecm import EcmPlant
from bms_runtime.cell.ecm import EcmState
from bms_training.circuit_fit import fit_circuit
from bms_training.data.corpus import Run, ageing_cells
from bms_training.data.discharges import continued_plan, find_discharges
from bms_training.data.eod import Ending, snapshots
from bms_training.data.examples import stack


def test_the_fit_recovers_a_known_circuit(cell):
    def run(load, dt_s, ambient_c):
        cycler = Cycler(EcmPlant(cell.profile, ambient_c), Sensor(), np.random.default_rng(0))
        steps = chain(cycler.discharge(load, dt_s, 2.6), cycler.charge(1, 20))
        return Run(*np.array([(*sample, cycler.plant.soc) for sample in steps]).T)

    slow = run(iter(lambda: -0.05, None), 120, 25)
    drives = [run(drive(np.random.default_rng(1), 1.5, 4, 600), 4, ambient_c) for ambient_c in (0, 25)]
    fitted, true = fit_circuit([slow, *drives], slow, 3.0), cell.profile.circuit
    soc, ecm_state = np.linspace(0.1, 0.95, 20), EcmState.under(1, 2)
    assert fitted.voltage_v(soc, ecm_state, 10) == pytest.approx(true.voltage_v(soc, ecm_state, 10), abs=0.015)
    assert fitted.pulse_v_per_c == pytest.approx(true.pulse_v_per_c, rel=0.15)


def test_true_discharges_match_the_published_capacities(corpus):
    published = next(cell for cell in ageing_cells(corpus, "train") if cell.name == "nasa_B0005").history.soh
    found = find_discharges(Run.read(corpus / "discharge/nasa_pcoe/B0005.parquet"), 2.0, 2.7)
    assert [discharge.charge_ah / 2 for discharge in found] == pytest.approx(published, abs=0.005)


def test_eod_examples_include_missions_planned_at_rest(cell):
    cycler = Cycler(EcmPlant(cell.profile), Sensor(), np.random.default_rng(0))
    steps = chain(cycler.rest(1200, 20), cycler.discharge(repeat(-1.0), 20, 2.5))
    run = Run(*np.array([(*sample, np.nan) for sample in steps]).T)
    found = find_discharges(run, 3.0, 2.5)
    ending = Ending(found[0].start_s, found[0].end_s, 2.5, continued_plan(run, found))
    examples = stack(snapshots(cell, run, [ending], 200, np.random.default_rng(0)))
    at_rest = np.abs(examples["context"][:, -1, 1]) < 0.05
    assert at_rest.any() and examples["voltage_weight"][at_rest].any(axis=1).all()
    # The plant is the profile's own circuit, so the true end is where the roll-forward puts it.
    assert np.abs(examples["target"][at_rest]).max() < 0.03


def test_a_plan_goes_on_past_the_end_as_the_load_would_have(cell):
    lap_c_rate = np.repeat(-np.random.default_rng(0).uniform(0.5, 3, 17), 20)
    cycler = Cycler(EcmPlant(cell.profile), Sensor(noise_c_rate=0), np.random.default_rng(0))
    steps = chain(cycler.rest(10, 1), cycler.discharge(np.tile(lap_c_rate, 20), 1, 2.8))
    run = Run(*np.array([(*sample, np.nan) for sample in steps]).T)
    seconds = round(run.time_s[-1]) + 1000
    planned_a = continued_plan(run, find_discharges(run, 3.0, 2.8)).schedule.mean_draws(10 + np.arange(seconds + 1.0))
    assert planned_a == pytest.approx(-3 * np.resize(lap_c_rate, seconds))
