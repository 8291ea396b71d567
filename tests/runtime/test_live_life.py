"""Health and life from the stream, against simulated cells."""

import json
from dataclasses import replace
from itertools import chain, repeat

import numpy as np
import pandas as pd
import pytest

from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.plants.ecm import EcmPlant, sibling
from bms_hil.wear.ageing import Ageing
from bms_runtime import Estimator, InputError
from bms_runtime.life.forecast import forecast_life
from bms_runtime.life.live import forecast_health
from bms_runtime.life.rests import without_rest_gains
from bms_runtime.soh.capacity import OperatingPoint
from bms_runtime.soh.capacity_rls import CapacityRls, EarlyReading
from bms_runtime.soh.health import DAY_S, MAX_CURVES, Health
from bms_runtime.soh.history import CellKind
from bms_runtime.util.arrays import first_crossing
from helpers import bms, write_log

STEP_S = 60.0


def cycled(cell, count, low_soc, high_soc, rest_s=800, life_cycles=60):
    """Samples, and the true capacity ratio at the end."""
    rng = np.random.default_rng(2)
    plant = EcmPlant(sibling(cell.profile, rng, 0.3), soc=high_soc)
    cycler, samples = Cycler(plant, Sensor(), rng), []
    for cycle in range(count):
        plant.capacity_ratio = Ageing(life_cycles).capacity_ratio(cycle * (high_soc - max(low_soc, 0)))
        samples += cycler.rest(rest_s, 100)
        samples += cycler.discharge(repeat(-1.0), STEP_S, cell.profile.cutoff_v, low_soc)
        samples += cycler.rest(400, 100)
        samples += cycler.charge(0.7, STEP_S, high_soc)
    return samples, plant.capacity_ratio


def replayed(tmp_path, samples, *options):
    files = {name: tmp_path / f"{name}.csv" for name in ("out", "cycles", "qv")}
    flags = [part for name, path in files.items() for part in (f"--{name}", path)]
    assert (
        bms("replay", write_log(tmp_path / "log.csv", samples), "--cell", "samsung-30t", *flags, *options).exit_code
        == 0
    )
    return [pd.read_csv(path) for path in files.values()]


def test_a_replay_gives_the_tables_that_a_forecast_reads(tmp_path, cell):
    rows, cycles, curves = replayed(tmp_path, cycled(cell, 6, -0.2, 1.0)[0], "--life-model", "gru")
    last, summary = rows.iloc[-1], cycles.iloc[-1]
    assert len(cycles) == len(curves) == 6 and last.rul_method == "gru"
    assert (summary.charge_c_rate, summary.discharge_c_rate) == pytest.approx((0.7, 1.0), rel=0.1)
    assert summary.charge_capacity_ah == pytest.approx(summary.discharge_capacity_ah, rel=0.02)
    assert 0 < summary.relaxation_drop_v < 0.05
    assert curves.q_000.iloc[-1] == pytest.approx(summary.discharge_capacity_ah, rel=0.02)
    assert (np.diff(curves.filter(like="q_")) <= 0).all()
    options = ("--chemistry", "nmc", "--capacity", 3, "--qv", tmp_path / "qv.csv", "--model", "gru", "--json")
    found = json.loads(bms("forecast", tmp_path / "cycles.csv", *options).stdout)
    assert found["eol_cycle"] == pytest.approx(last.cycles + last.rul_cycles, abs=1)


@pytest.mark.parametrize(("low_soc", "high_soc", "count"), [(0.3, 0.8, 50), (0.45, 0.65, 125)])
def test_a_pack_that_is_never_full_or_empty_still_has_health_life_and_curves(cell, low_soc, high_soc, count):
    samples, capacity_ratio = cycled(cell, count, low_soc, high_soc, rest_s=400)
    estimator = Estimator(cell)
    *_, last = map(estimator.step, samples)
    assert last.soh_lo < capacity_ratio < last.soh_hi and abs(last.soh - capacity_ratio) < 0.04
    # Its fade is within the error of such measurements, and so tells the forecast little.
    assert "rul_prior" in last.status and last.rul_hi_cycles > 4 * last.rul_lo_cycles > 0
    history = estimator.pipeline.soh.health.history()
    assert np.isnan(history.efficiency).all() and 4 <= len(history.curves.cycle) <= MAX_CURVES
    assert 0.3 < history.curves.charge[-1, 0] / (high_soc - low_soc) < 1


def test_chance_peaks_that_trip_a_high_cutoff_do_not_shake_the_soh(cell):
    profile, rng = replace(cell.profile, cutoff_v=3.5), np.random.default_rng(1)
    cycler = Cycler(EcmPlant(profile), Sensor(), rng)
    estimator = Estimator(replace(cell, profile=profile))
    for _ in range(12):
        load_c_rate = np.repeat(-rng.uniform(0.5, 4, 300), 3)
        for sample in chain(cycler.discharge(load_c_rate, 20, 3.5), cycler.rest(400, 100), cycler.charge(1, STEP_S)):
            estimator.step(sample)
    soh = estimator.pipeline.soh.health.history().soh
    assert len(soh) >= 8 and np.abs(np.diff(soh[2:])).max() < 0.02


def test_days_follow_the_pace_of_use(cell):
    samples, estimator = cycled(cell, 6, -0.2, 1.0)[0], Estimator(cell)
    *_, busy = map(estimator.step, samples)
    days_per_cycle = samples[-1].time_s / 86_400 / busy.cycles
    assert busy.rul_days == pytest.approx(busy.rul_cycles * days_per_cycle, rel=0.15)
    assert busy.rul_lo_days < busy.rul_days < busy.rul_hi_days
    idle = estimator.step(samples[-1]._replace(time_s=4 * samples[-1].time_s, current_a=0.0))
    assert idle.rul_cycles == pytest.approx(busy.rul_cycles, rel=0.1) and idle.rul_days > 3 * busy.rul_days


def test_a_cell_that_recovers_after_long_rests_is_soon_expected_to():
    rls, rng, misses, idle_before = CapacityRls(), np.random.default_rng(0), [], 3600
    for idle_s in rng.choice([3600, 40_000], 60):
        rls.predict(EarlyReading(None, 1.0, idle_s, 25.0), 0.0, 0.01)
        change = 0.015 * np.sign(idle_s - idle_before) - 0.002
        misses.append(abs(rls.change - change))
        rls.learn(change, 0.01)
        idle_before = idle_s
    assert max(misses[-10:]) < 0.002 < max(misses[:10]) / 3


def rested_health(gain, rest_days=5.0, noise=0.0, sigma=0.002, cycle_days=0.25):
    """Sixty cycles that each lose 0.3 points, with a rest before every twentieth."""
    health = Health()
    rng = np.random.default_rng(0)
    for cycle in range(60):
        health.cycles += 1
        health.clock_s += DAY_S * (cycle_days + rest_days * (cycle % 20 == 10))
        soh = 1 - 0.003 * cycle + gain * ((cycle + 10) // 20) + noise * rng.normal()
        health.add_pooled(soh, sigma, OperatingPoint(1.0, 1.0, 25.0), None, 25.0)
    return health


@pytest.mark.parametrize("cycle_days", [0.25, 3.0])
def test_the_low_edge_does_not_count_on_rests_that_gave_capacity_back(cell, cycle_days):
    health = rested_health(0.035, rest_days=10, cycle_days=cycle_days)
    live = forecast_health(cell, health, "ageing", 0.8)
    low, median, high = live.eol_cycles
    end_without_rests = health.cycles + (health.soh - 0.8) / 0.003
    assert low < 1.1 * end_without_rests and low < median < high
    crossings = [first_crossing(live.cycle, row, 0.8) for row in live.soh]
    assert crossings == pytest.approx(live.eol_cycles, rel=0.02)


def test_rests_that_gave_capacity_back_widen_the_band_and_shorten_the_life(cell):
    health = rested_health(0.035)
    kind = CellKind(cell.profile.chemistry, cell.profile.nominal_capacity_ah)
    plain = forecast_life({}, health.history(), kind, 0.8)
    live = forecast_health(cell, health, "ageing", 0.8)
    for ends, before in ((live.eol_cycles, plain.eol_cycles), (live.eol_days, plain.eol_days)):
        assert ends[0] < before[0] and ends[1] < before[1] and ends[2] >= before[2]


@pytest.mark.parametrize(
    "record",
    [{"gain": 0.0}, {"gain": 0.035, "rest_days": 0.0}, {"gain": 0.035, "sigma": 0.05}, {"gain": 0.0, "noise": 0.01}],
)
def test_only_a_clear_step_up_at_a_rest_is_taken_out(record):
    assert without_rest_gains(rested_health(**record).history()) is None


def test_an_unknown_model_is_refused(cell):
    with pytest.raises(InputError, match="accept, gru, arcana"):
        Estimator(cell, life_model="lstm")
