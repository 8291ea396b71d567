"""The live end of discharge with no plan."""

from itertools import chain, cycle, islice, repeat

import numpy as np
import pytest

from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.plants.ecm import EcmPlant, sibling
from bms_runtime import Estimator, InputError, load_cell
from bms_runtime.util.storage import encode
from helpers import estimates


def cycler_for(profile, sensor=None, **plant):
    return Cycler(EcmPlant(profile, **plant), sensor or Sensor(), np.random.default_rng(0))


def error_at(share, estimator, discharge):
    """Of the discharge's length. The estimator sees all of it."""
    rows = list(map(estimator.step, discharge))
    now = rows[int(share * len(rows))]
    return (now.time_s + now.eod_s - rows[-1].time_s) / (rows[-1].time_s - rows[0].time_s)


def recharge(cycler, estimator):
    for sample in chain(cycler.rest(300, 60), cycler.charge(1, 120), cycler.rest(600, 60)):
        estimator.step(sample)


def test_a_noisy_sensor_at_rest_gives_no_end(cell):
    rows = estimates(
        cell, cycler_for(cell.profile, Sensor(offset_c_rate=-0.009, noise_c_rate=0.006), soc=0.6).rest(7200, 10)
    )
    assert all(row.eod_s is None for row in rows)
    assert np.mean(["eod_at_rest" in row.status for row in rows]) > 0.98


@pytest.mark.parametrize(("c_rate", "dt_s"), [(1 / 48, 240), (1 / 150, 600)], ids=["two days", "six days"])
def test_a_discharge_of_days(cell, c_rate, dt_s):
    discharge = cycler_for(cell.profile, Sensor(noise_c_rate=0.0005)).discharge(repeat(-c_rate), dt_s, 2.5)
    assert abs(error_at(0.5, Estimator(cell), discharge)) < 0.05


def test_pauses_that_recur_count_only_in_the_figure_with_pauses(cell):
    discharge = cycler_for(cell.profile).discharge(cycle([-1.0] * 10 + [0.0] * 30), 30, 2.5)
    rows = estimates(cell, discharge)
    now = rows[6 * 40 + 5]
    working_s = 30 * sum(row.current_a < -1 for row in rows[6 * 40 + 6 :])
    assert now.eod_lo_s < working_s == pytest.approx(now.eod_s, rel=0.08)
    assert now.time_s + now.eod_with_pauses_s == pytest.approx(rows[-1].time_s, rel=0.08)


@pytest.mark.parametrize("ground_c_rate", [0.0, -0.06])
def test_time_on_the_ground_is_no_time_aloft(cell, ground_c_rate):
    flight = [ground_c_rate] * 45 + [-3.8, -4.2] * 75 + [ground_c_rate] * 45
    rows = estimates(cell, islice(cycler_for(cell.profile).discharge(cycle(flight), 1, 2.5), 3 * len(flight)))
    aloft = [row for at, row in enumerate(rows) if 60 <= at % len(flight) < 195]
    assert all(0.75 < row.eod_s / (row.soc * 3600 / 4) < 1.3 for row in aloft)
    waiting = rows[2 * len(flight) + 25 : 2 * len(flight) + 40]
    assert all("eod_paused" in row.status and row.eod_s == pytest.approx(waiting[0].eod_s, abs=2) for row in waiting)


def test_a_long_stop_makes_no_spike_until_it_is_the_load(cell):
    load = chain(islice(cycle([-0.2, -0.9, -0.4, 0.1]), 200), repeat(-0.02, 150))
    rows = estimates(cell, cycler_for(cell.profile).discharge(load, 10, 2.5))
    assert max(row.eod_s for row in rows[200:285]) < 1.2 * rows[199].eod_s
    assert rows[-1].eod_s == pytest.approx(rows[-1].soc * 3600 / 0.02, rel=0.2)


def test_the_time_to_a_reserve(cell):
    kept = load_cell("samsung-30t", reserve_soc=0.3)
    rows = estimates(kept, cycler_for(cell.profile).discharge(repeat(-1.0), 10, 2.5))
    reached = next(row for row in rows if row.soc <= 0.3)
    now = rows[100]
    assert now.eod_lo_s < reached.time_s - now.time_s == pytest.approx(now.eod_s, rel=0.03)
    assert now.usable_ah == pytest.approx(3 * now.eod_s / 3600, rel=0.03)
    assert (reached.eod_s, reached.usable_ah) == (0, 0) and "eod_at_reserve" in reached.status
    with pytest.raises(InputError, match="such as 0"):
        load_cell("samsung-30t", reserve_soc=20)


def test_a_cut_off_that_comes_before_the_reserve_ends_the_discharge(cell):
    discharge = list(islice(cycler_for(cell.profile).discharge(repeat(-1.0), 10, 2.5), 60))
    plain, kept = (
        estimates(load_cell("samsung-30t", cutoff_v=3.6, reserve_soc=reserve), discharge)[-1] for reserve in (0, 0.05)
    )
    assert kept.eod_s == plain.eod_s


def test_a_new_level_that_holds_is_followed(cell):
    load = chain(repeat(-1.5, 60), repeat(-0.3))
    assert abs(error_at(0.4, Estimator(cell), cycler_for(cell.profile).discharge(load, 20, 2.5))) < 0.1


def test_peaks_bring_the_end_forward(cell):
    """Both loads have one mean, but the peaks meet the cut-off sooner."""
    raised, ends_s = load_cell("samsung-30t", cutoff_v=3.3), []
    for load in (repeat(-1.5), cycle([-6.0] * 2 + [-0.6] * 10)):
        rows = estimates(raised, cycler_for(cell.profile, resistance_ratio=1.5).discharge(load, 5, 3.3))
        assert rows[120].time_s + rows[120].eod_s == pytest.approx(rows[-1].time_s, rel=0.15)
        ends_s.append(rows[120].eod_s)
    assert ends_s[1] < 0.85 * ends_s[0]


def test_earlier_discharges_teach_more_than_their_length_and_survive_a_restart(cell):
    rng, nasa = np.random.default_rng(3), load_cell("nasa-18650")
    cycler, estimator = cycler_for(sibling(nasa.profile, rng, 1.0), Sensor(noise_v=0.0002)), Estimator(nasa)
    errors, lengths = [], []
    for _ in range(14):
        cycler.plant.capacity_ratio = rng.normal(0.9, 0.025)
        discharge = list(cycler.discharge(repeat(-1.0), 15, 2.7))
        errors.append(error_at(0.8, estimator, discharge))
        lengths.append(len(discharge))
        recharge(cycler, estimator)
    assert np.mean(np.abs(errors[6:])) < 0.5 * np.mean(np.abs(np.diff(np.log(lengths[5:]))))
    restarted = Estimator(nasa)
    restarted.restore_state(estimator.dump_state())
    opening = list(islice(cycler.discharge(repeat(-1.0), 15, 2.7), 40))
    assert list(map(restarted.step, opening)) == list(map(estimator.step, opening))


def test_only_the_last_discharges_are_remembered():
    cell = load_cell("samsung-30t", cutoff_v=3.3)
    cycler = cycler_for(cell.profile)
    estimator = Estimator(cell)
    sizes = []
    for _ in range(32):
        for sample in chain(cycler.discharge(repeat(-2.0), 60, 3.3), cycler.charge(2, 120)):
            estimator.step(sample)
        sizes.append(len(encode(estimator.pipeline.eod.log)))
    assert len(estimator.pipeline.eod.log.records) == 24 and max(sizes[26:]) < 1.05 * sizes[25]


def test_a_plunge_towards_the_cut_off_does_not_wait_for_the_next_forecast(cell):
    drive = list(islice(cycler_for(cell.profile).discharge(cycle([-1.2] * 10 + [-0.8] * 10), 1, 2.5), 780))
    estimator = Estimator(cell)
    before = list(map(estimator.step, drive))[-1]
    due_s = estimator.pipeline.eod.countdown.due_s
    for at in range(1, 26):
        last = drive[-1]
        estimator.step(last._replace(time_s=last.time_s + at, voltage_v=max(last.voltage_v - 0.1 * at, 2.55)))
    assert before.eod_s > 2000 and drive[-1].time_s < estimator.pipeline.eod.countdown.made_s < due_s - 5
