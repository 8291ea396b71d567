from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from bms_hil.cli import app
from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.loads.profiles import drive, pulses
from bms_hil.plants.ecm import EcmPlant
from bms_hil.wear.ageing import Ageing
from bms_runtime.cell.ecm import EcmState
from helpers import invoke


def test_the_plant_conserves_charge_whatever_the_step(cell):
    coarse, fine = EcmPlant(cell.profile), EcmPlant(cell.profile)
    coarse_v, fine_v = coarse.step(-0.5, 600), [fine.step(-0.5, 1) for _ in range(600)][-1]
    assert coarse.soc == pytest.approx(fine.soc) == 1 - 0.25 / cell.profile.slow_capacity_ah
    assert coarse_v == pytest.approx(fine_v, abs=0.005)


def test_cold_and_wear_lower_the_loaded_voltage(cell):
    plant = EcmPlant(cell.profile, soc=0.5, ecm_state=EcmState())
    new_v = plant.voltage_after_v(-2, 10)
    assert replace(plant, ambient_c=-10).step(-2, 10) < new_v - 0.05
    assert replace(plant, resistance_ratio=2).step(-2, 10) < new_v - 0.03


def test_a_charge_tapers_to_full_under_its_limit(cell):
    cycler = Cycler(EcmPlant(cell.profile, soc=0.1), Sensor(noise_v=0), np.random.default_rng(0))
    samples = list(cycler.charge(1.0, 10))
    assert max(sample.voltage_v for sample in samples) <= cell.profile.full_v + 0.002
    assert cycler.plant.soc > 0.99 and samples[-1].current_a < 0.5 * samples[0].current_a


@pytest.mark.parametrize("seed", range(12))
def test_random_loads_and_wear_keep_their_promise(seed):
    rng = np.random.default_rng(seed)
    for load in (drive(rng, 0.7, 5, 900), pulses(0.7, 5, 60, rng.uniform(0.2, 0.8))):
        assert np.mean(list(islice(load, 50_000))) == pytest.approx(-0.7, rel=0.01)
    ageing = Ageing.random(rng)
    assert ageing.capacity_ratio(ageing.life_cycles) == pytest.approx(0.8)


def test_the_demo_ends_by_itself_and_scores_all_four_quantities():
    result = invoke(app, "demo", "--seconds", 3, "--life-cycles", 12)
    assert result.exit_code == 0 and "truth" in result.stdout and "http://127.0.0.1:" in result.stdout
    scores = result.stdout.split("Life ended after")[1]
    assert all(name in scores for name in ("SoC", "EoD", "SoH", "RUL"))
