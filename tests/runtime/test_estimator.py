import gc
import sys
from itertools import chain, islice, repeat

import numpy as np
import pytest

from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.plants.ecm import EcmPlant
from bms_runtime import Estimator, InputError, Sample, load_cell
from bms_runtime.soh.capacity import OperatingPoint
from bms_runtime.soh.health import MAX_RECORDS, Health
from helpers import estimates

BANDS = [
    ("soc_lo", "soc", "soc_hi"),
    ("eod_lo_s", "eod_s", "eod_hi_s"),
    ("soh_lo", "soh", "soh_hi"),
    ("rul_lo_cycles", "rul_cycles", "rul_hi_cycles"),
]


@pytest.fixture(scope="module")
def pairs(cell, trips, samples):
    return list(zip([moment for trip in trips for moment in trip], estimates(cell, samples), strict=True))


def cycler_for(cell, sensor=Sensor(), **plant):  # noqa: B008
    return Cycler(EcmPlant(cell.profile, **plant), sensor, np.random.default_rng(0))


def test_estimates_follow_a_simulated_cell(pairs):
    assert np.mean([abs(now.soc - truth.soc) for truth, now in pairs]) < 0.015
    assert np.median([abs(now.soh - truth.soh) for truth, now in pairs if now.soh]) < 0.01
    assert np.median([abs(now.eod_s - truth.eod_s) for truth, now in pairs if truth.eod_s and now.eod_s]) < 150
    truth, last = pairs[-1]
    assert last.cycles == pytest.approx(truth.cycles, rel=0.02)
    assert last.rul_lo_cycles < 40 - truth.cycles < last.rul_hi_cycles
    assert (last.soc_method, last.soh_method, last.rul_method) == ("filter+network", "discharges", "ensemble")
    assert "network+recent_load" in {now.eod_method for _, now in pairs}


@pytest.mark.parametrize("names", BANDS, ids=lambda names: names[1])
def test_a_value_lies_in_its_band_or_the_status_says_why_it_is_unknown(pairs, names):
    for _, now in pairs:
        low, value, high = (getattr(now, name) for name in names)
        if value is None:
            assert names[1][:3] + "_" in now.status
        else:
            assert 0 <= low <= value <= high


def test_no_eod_at_rest_or_on_charge(pairs):
    charging = [now for truth, now in pairs if truth.activity == "charging" and truth.soc < 0.9]
    assert all(now.eod_s is None and "eod_charging" in now.status for now in charging)
    assert pairs[5][1].eod_s is None and "eod_at_rest" in pairs[5][1].status


@pytest.mark.parametrize("dt_s", [0.01, 1, 60])
def test_any_sampling_interval_gives_the_same_answer(cell, dt_s):
    cycler = cycler_for(cell, soc=0.8)
    last = estimates(cell, islice(cycler.discharge(repeat(-1.0), dt_s, 2.5), round(420 / dt_s)))[-1]
    assert last.soc == pytest.approx(cycler.plant.soc, abs=0.02)
    *_, end = cycler.discharge(repeat(-1.0), 1, 2.5)
    assert last.eod_s == pytest.approx(end.time_s - last.time_s, rel=0.1)


def test_a_pack_is_its_cell_scaled(cell, samples):
    pack = [Sample(t, 8 * v, 2 * i, c) for t, v, i, c in samples[:1000]]
    one, many = estimates(cell, samples[:1000])[-1], estimates(load_cell("samsung-30t", series=8, parallel=2), pack)[-1]
    assert (many.soc, many.soh, many.cycles) == (one.soc, one.soh, one.cycles)
    assert (many.capacity_ah, many.resistance_ohm) == pytest.approx((2 * one.capacity_ah, 4 * one.resistance_ohm))


def test_a_worn_cell_is_measured_from_partial_cycles(cell):
    cycler, estimator = cycler_for(cell, soc=0.85, capacity_ratio=0.85, resistance_ratio=1.5), Estimator(cell)
    for _ in range(8):
        for step in (cycler.discharge(repeat(-1.0), 20, 2.5, 0.3), cycler.rest(600, 20), cycler.charge(0.7, 20, 0.85)):
            *_, last = map(estimator.step, step)
    assert last.soh == pytest.approx(0.86, abs=0.04) and last.soh_lo < 0.86 < last.soh_hi
    assert last.resistance_ohm == pytest.approx(1.5 * cell.profile.circuit.pulse_v_per_c / 3, rel=0.2)


def test_a_sensor_offset_does_not_drain_a_parked_pack(cell):
    cycler = cycler_for(cell, Sensor(offset_c_rate=-0.005), soc=0.6)
    assert estimates(cell, cycler.rest(3 * 86_400, 60))[-1].soc == pytest.approx(0.6, abs=0.03)


def test_the_network_is_not_used_outside_its_training_range(cell, samples):
    last = estimates(cell, [sample._replace(temperature_c=70.0) for sample in samples[:100]])[-1]
    assert (last.soc_method, last.eod_method) == ("filter", "circuit+recent_load")
    assert "soc_network_out_of_range" in last.status and "eod_network_out_of_range" in last.status
    assert last.eod_lo_s < last.eod_s < last.eod_hi_s


def test_a_given_start_is_used_where_voltage_says_little():
    lfp = load_cell(chemistry="lfp", capacity_ah=100)
    unknown, given = (Estimator(lfp, initial_soc=soc).step(Sample(0, 3.31, 0)) for soc in (None, 0.45))
    assert unknown.soc_hi - unknown.soc_lo > 1.5 * (given.soc_hi - given.soc_lo)
    assert given.soc == pytest.approx(0.45, abs=0.01)


def test_a_wrong_start_is_overruled():
    cell = load_cell("calce-cs2")
    cycler = cycler_for(cell, soc=0.9)
    assert estimates(cell, cycler.rest(1800, 5), initial_soc=0.3)[-1].soc == pytest.approx(0.9, abs=0.04)


def held_bytes(estimator):
    """Of all that it refers to, but for the cell that it shares."""
    seen = {id(estimator.cell)}
    waiting = [estimator]
    total = 0
    while waiting:
        one = waiting.pop()
        if id(one) not in seen and not isinstance(one, type):
            seen.add(id(one))
            total += sys.getsizeof(one)
            waiting += [one.base] if isinstance(one, np.ndarray) else gc.get_referents(one)
    return total


def test_memory_reaches_a_plateau(cell, monkeypatch):
    monkeypatch.setattr("bms_runtime.soh.health.MAX_RECORDS", 36)  # So that the last list to fill does so soon.
    cycler = cycler_for(cell)
    estimator = Estimator(cell)
    sizes = []
    for _ in range(80):
        for sample in chain(cycler.rest(200, 100), cycler.discharge(repeat(-2.0), 100, 2.5), cycler.charge(2, 100)):
            estimator.step(sample)
        sizes.append((held_bytes(estimator), len(estimator.dump_state())))
    young, filled, old = (np.max(sizes[first : first + 10], axis=0) for first in (0, 40, 70))
    assert len(estimator.pipeline.soh.health.records) == 36 and (filled > 1.1 * young).all()
    assert (old - filled < 500).all()  # One more number for each of 30 cycles would show.


def test_a_long_record_of_health_is_thinned_evenly():
    health = Health()
    for cycle in range(5000):
        health.cycles = cycle
        health.add(1 - cycle * 1e-5, 0.002, OperatingPoint(1, 1, 25), None, None)
    kept = health.history().cycle
    assert (len(kept), kept[0], kept[-1]) == (MAX_RECORDS, 0, 4999) and np.diff(kept).max() < 40


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({}, "exactly one way"),
        ({"name": "lg-hg2", "chemistry": "nmc"}, "exactly one way"),
        ({"name": "general"}, "Unknown cell"),
        ({"name": "lg-hg2", "capacity_ah": 5}, "goes with a chemistry"),
        ({"chemistry": "lead", "capacity_ah": 5}, "Unknown chemistry"),
        ({"chemistry": "nmc"}, "needs a capacity"),
        ({"chemistry": "nmc", "capacity_ah": float("nan")}, "needs a capacity"),
        ({"name": "lg-hg2", "series": 0}, "whole numbers"),
        ({"name": "lg-hg2", "series": 4, "cutoff_v": 11}, "per cell"),
    ],
)
def test_bad_choices_of_cell(choice, message):
    with pytest.raises(InputError, match=message):
        load_cell(**choice)


def test_a_log_full_of_gaps_does_not_end_a_healthy_cell_s_life(cell, samples):
    last = estimates(cell, samples[::8])[-1]
    assert last.soh > 0.9 and last.rul_cycles != 0
