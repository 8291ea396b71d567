import math

import msgspec
import numpy as np
import pytest

from bms_runtime import Estimator, Sample, load_cell
from helpers import estimates

AT = 300  # In the middle of the first drive.


@pytest.fixture(scope="module")
def trip(trips):
    return [moment.sample for moment in trips[0]]


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"voltage_v": math.nan}, "sample_unreadable"),
        ({"current_a": math.inf}, "sample_unreadable"),
        ({"time_s": None}, "sample_unreadable"),
        ({"voltage_v": 511.5}, "voltage_out_of_range"),
        ({"voltage_v": 0.0}, "voltage_out_of_range"),
        ({"current_a": -3276.8}, "current_out_of_range"),
        ({"voltage_v": 2.0}, "sample_spike"),
        ({"current_a": -150.0}, "sample_spike"),
        ({"time_s": 1.0}, "time_backwards"),
        ({}, "time_repeated"),
    ],
)
def test_a_bad_sample_is_flagged_and_leaves_no_trace(cell, trip, change, code):
    bad = trip[AT - 1]._replace(**({"time_s": trip[AT - 1].time_s + 1} | change if change else {}))
    rows = estimates(cell, [*trip[:AT], bad, *trip[AT:]])
    assert code in rows.pop(AT).status
    assert rows == estimates(cell, trip)


def test_a_dead_sensor_is_not_shown_as_live(cell, trip):
    rows = estimates(cell, trip[:AT] + [sample._replace(voltage_v=math.nan) for sample in trip[AT : AT + 5]])
    assert rows[AT].soc == rows[AT - 1].soc
    assert (rows[-1].soc, rows[-1].eod_s, rows[-1].voltage_v) == (None, None, None)


@pytest.mark.parametrize("jump_s", [-1000.0, 7200.0])
def test_a_clock_jump_under_load_is_survived(cell, trips, trip, jump_s):
    rows = estimates(cell, trip[:AT] + [sample._replace(time_s=sample.time_s + jump_s) for sample in trip[AT:]])
    assert any("after_gap" in row.status for row in rows[AT : AT + 5])
    assert rows[AT + 100].soc == pytest.approx(trips[0][AT + 100].soc, abs=0.03)
    assert rows[-1].cycles == pytest.approx(trips[0][-1].cycles, rel=0.03)


def test_a_charge_during_a_gap_is_noticed(cell, trip):
    rows = estimates(cell, trip[:AT] + [sample._replace(time_s=sample.time_s + 13 * 86_400) for sample in trip[:10]])
    assert rows[AT - 1].soc < 0.7 and rows[-1].soc > 0.97


def test_time_switched_off_widens_the_band():
    estimator = Estimator(load_cell("a123-26650"), initial_soc=0.5)
    before, after = estimator.step(Sample(0, 3.3, 0, 25)), estimator.step(Sample(30 * 86_400, 3.3, 0, 25))
    assert after.soc_hi - after.soc_lo > 1.5 * (before.soc_hi - before.soc_lo)


def test_a_reversed_current_gives_unknown(cell, trip):
    row = estimates(cell, [sample._replace(current_a=-sample.current_a) for sample in trip])[AT]
    assert (row.soc, row.eod_s, row.soh, row.resistance_ohm) == (None, None, None, None)
    assert "current_sign_reversed" in row.status


def test_the_wrong_chemistry_is_flagged(trip):
    assert "model_mismatch" in estimates(load_cell("a123-26650"), trip)[AT // 2].status


def test_a_wild_temperature_is_not_used(cell, trip):
    rows = estimates(cell, [*trip[:AT], trip[AT]._replace(temperature_c=-273.15)])
    assert "temperature_out_of_range" in rows[-1].status
    assert rows[-1].soc == pytest.approx(rows[-2].soc, abs=0.01)


@pytest.mark.parametrize("name", ["lg-hg2", "a123-26650", "nasa-18650"])
def test_noise_never_raises_or_gives_a_nan(name):
    rng, estimator, time_s = np.random.default_rng(0), Estimator(load_cell(name)), 0.0
    for _ in range(400):
        dt_s = rng.choice([0.01, 1, 60, 1000, 1e7, -50])
        voltage_v, current_a = rng.uniform(0.9, 4.8), rng.choice([0, 0.1, 3, 60]) * rng.normal()
        temperature_c = rng.uniform(-55, 105)
        for _ in range(rng.integers(1, 30)):
            time_s += dt_s
            row = estimator.step(Sample(time_s, voltage_v, current_a, temperature_c))
            assert all(math.isfinite(x) for x in msgspec.structs.astuple(row) if isinstance(x, float)), row
    Estimator(load_cell(name)).restore_state(estimator.dump_state())


def test_a_blip_of_load_as_a_charger_starts_is_no_discharge(cell):
    samples = [Sample(0, 3.6, 0), Sample(3, 3.56, -4), Sample(6, 3.63, 1.5)]
    assert "eod_charging" in estimates(cell, samples)[-1].status


def test_a_voltage_that_fell_across_a_gap_is_no_unseen_drain(cell):
    samples = [Sample(60.0 * at, 3.9, 0.0) for at in range(300)] + [Sample(1e5 + at, 3.7, 0.0) for at in range(50)]
    assert not any("unseen_drain" in row.status for row in estimates(cell, samples))
