from dataclasses import fields, replace

import numpy as np
import pytest

from bms_hil.experiments.recording import record
from bms_hil.loads import generator as load_generator
from bms_hil.loads.drives import drive_cycles
from bms_hil.loads.generator import SHAPES, Limits, random_use
from bms_hil.plants.population import CHEMISTRY_KNOWN, FITTED, random_cells, random_profile
from bms_hil.plants.thermal_ecm import EcmCells, ThermalEcm
from bms_runtime.cell.chemistry import NETWORK_CLASSES


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.__name__)
def test_every_shape_fills_its_times_and_discharges(shape, rng):
    loads = np.array([shape(rng, 2.0 * np.arange(1, 3001)) for _ in range(30)])
    assert loads.shape == (30, 3000) and loads.mean() == pytest.approx(-1, abs=0.25)
    assert (loads.std(axis=1).mean() > 0.1) == (shape is not load_generator.constant)


def test_the_drives_brake_stop_and_surge():
    for cycle in drive_cycles():
        assert cycle.mean() == pytest.approx(-1) and cycle.max() > 0.5 and cycle.min() < -2
        assert np.mean(np.abs(cycle) < 0.1) > 0.02


def test_random_use_keeps_within_its_limits_and_reaches_them(rng):
    limits = Limits(discharge_c_rate=2.5, charge_c_rate=1.0, lowest_soc=0.2, highest_soc=0.8)
    loads = np.array([random_use(rng, 2000, 10.0, 0.79, 1.5, limits) for _ in range(60)])
    soc = 0.79 + loads.cumsum(axis=1) * 10 / 3600
    assert (loads.min(), loads.max()) == pytest.approx((-2.5, 1.0))
    assert 0.2 - 1e-6 < soc.min() < 0.201 and 0.799 < soc.max() < 0.8 + 1e-6


def test_cells_stepped_together_equal_each_alone(cell, rng):
    cells = random_cells(cell.profile, rng, 3, CHEMISTRY_KNOWN)
    last = EcmCells(*(getattr(cells, part.name)[..., 2:] for part in fields(EcmCells)))
    together, alone = ThermalEcm(cells, np.full(3, 0.7)), ThermalEcm(last, np.full(1, 0.7))
    for c_rate in rng.normal(-1, 2, 50):
        voltage_v = together.step(c_rate, 5)
        assert voltage_v[2] == pytest.approx(alone.step(c_rate, 5)[0], abs=1e-12)
    assert np.ptp(voltage_v) > 0.005


def test_the_plant_heats_sags_in_the_cold_and_remembers_its_direction(cell, rng):
    cells = replace(random_cells(cell.profile, rng, 1, FITTED), surface_share=np.ones(1))
    warm, cold = (ThermalEcm(cells, np.ones(1), ambient_c) for ambient_c in (25.0, -15.0))
    assert cold.step(-2, 300) < warm.step(-2, 300) - 0.1 and cold.warmth_k > warm.warmth_k > 0.1
    rested_v = []
    for c_rate in (-0.2, 0.2):
        plant = ThermalEcm(cells, 0.5 - c_rate / cells.capacity, hysteresis=0.0)
        plant.step(c_rate, 3600), plant.step(0, 1e6)
        assert plant.soc == pytest.approx(0.5)
        rested_v.append(plant.step(0, 1e6)[0])
    assert 0.01 < rested_v[1] - rested_v[0] < 0.1


@pytest.mark.parametrize("chemistry", NETWORK_CLASSES)
def test_a_recording_stays_near_the_voltage_limits(chemistry, rng):
    profile = random_profile(rng, chemistry)
    plant = ThermalEcm(random_cells(profile, rng, 20, FITTED), np.ones(20))
    load_c_rate = np.repeat([-1.0, 1.0], 600)[:, None] * np.ones(20)
    recording = record(plant, load_c_rate, 10.0, profile.cutoff_v, profile.full_v)
    low_v, high_v = np.quantile(recording.voltage_v, [0.005, 0.995])
    assert profile.cutoff_v - 0.05 < low_v and profile.full_v - 0.02 < high_v < profile.full_v + 0.02
    assert -0.01 < recording.soc.min() < 0.03 and recording.soc[-1].mean() > 0.95
