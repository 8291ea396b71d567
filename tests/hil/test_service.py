"""Packs in service: that the truth is true, and that each choice shows in the log."""

from dataclasses import replace

import numpy as np
import pytest

from bms_bridge import InputError
from bms_hil.cli import app
from bms_hil.experiments.service import random_service
from bms_hil.experiments.service_choices import ServiceChoices
from bms_hil.plants.population import FITTED, random_cells, random_profile
from bms_hil.plants.series import SeriesPack
from bms_hil.plants.thermal_ecm import ThermalEcm
from helpers import ROOT, assert_refused, bms, invoke, rows_of

PERFECT = {
    "use": "bus",
    "habit_soc": 1,
    "step_s": 2,
    "sleeps": False,
    "miss_chance": 0,
    "reboots_per_day": 0,
    "skew_s": 0,
    "resolution_v": 0,
    "gain": 1,
    "offset_c_rate": 0,
    "noise_c_rate": 0,
    "noise_v": 0,
}


def service(chemistry="nmc", days=1, seed=0, **overrides):
    return random_service(np.random.default_rng(seed), chemistry, days, **PERFECT | overrides)


def last_charge_c_rate(log):
    """The currents of the last charge, to its end."""
    end = np.flatnonzero(log.current_a > 0)[-1] + 1
    return log.current_a[np.flatnonzero(log.current_a[:end] <= 0)[-1] + 1 : end] / log.nominal_capacity_ah


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_a_string_solved_in_blocks_agrees_with_the_stepped_circuit(chemistry):
    rng = np.random.default_rng(0)
    cell = random_cells(random_profile(rng, chemistry), rng, 1, FITTED)
    cell = replace(cell, heating_k_per_w_per_ah=np.zeros(1))
    stepped = ThermalEcm(cell, np.full(1, 0.8), 10.0, hysteresis=0.0)
    pack = SeriesPack(cell, np.ones(1), np.ones(1), np.full(1, 0.8), 10.0)
    for c_rate in rng.normal([[-1], [-0.2], [1]], 1, (3, 100)):
        course = pack.preview(c_rate, 5.0)
        pack.advance(course, 70)
        assert course.cells_v[0, :70] == pytest.approx([stepped.step(one, 5.0)[0] for one in c_rate[:70]], abs=1e-9)


def test_a_seed_fixes_the_log_and_a_longer_one_begins_alike():
    short, long, other = (
        random_service(np.random.default_rng(seed), "lfp", days) for seed, days in ((1, 1), (1, 2), (2, 1))
    )
    assert list(short.samples()) == list(long.samples())[: len(short.time_s)] != list(other.samples())


@pytest.mark.parametrize("seed", range(8))
def test_any_draw_gives_a_sound_log_of_a_pack_that_is_never_flat(seed):
    log = random_service(np.random.default_rng(seed), ["lfp", "nmc", "lfp", "nca", "lfp", "lco"][seed % 6], 3)
    assert np.isfinite(list(log.samples())).all()
    assert np.diff(log.time_s).min() >= log.choices.step_s
    assert log.time_s[-1] <= 3 * 86_400
    assert 0.09 < log.soc.min() < log.soc.max() < 1.02
    assert 0.6 < log.soh[-1] < log.soh[0] < 1.15


@pytest.mark.parametrize("use", ["car", "bus", "home"])
def test_the_true_soc_is_the_count_over_the_true_capacity(use):
    log = service(use=use, step_s=1, days=2, fade_per_year=0.5)
    counted = np.cumsum(log.current_a / log.soh) / 3600 / log.nominal_capacity_ah
    assert np.ptp(log.soc) > 0.15
    assert np.ptp(log.soc - counted) < 0.002


@pytest.mark.parametrize(
    ("chemistry", "limit_v", "taper", "levels"),
    [
        ("lfp", 3.46, "none", [1]),
        ("lfp", 3.65, "cv", range(10, 60)),
        ("nmc", 4.1, "stepped", [4]),
        ("nmc", 4.28, "none", [1]),
    ],
)
def test_a_charge_ends_at_full_with_the_highest_cell_at_the_limit(chemistry, limit_v, taper, levels):
    log = service(chemistry, limit_v=limit_v, taper=taper, imbalance_soc=0.02, charge_c_rate=0.4)
    assert log.soc[-1] == pytest.approx(1, abs=0.01)
    assert limit_v - 0.01 < log.max_cell_v.max() <= limit_v
    assert log.voltage_v.max() / log.series < limit_v - 0.005
    assert len(set(last_charge_c_rate(log))) in levels


def test_a_fast_charger_is_derated_so_as_not_to_stop_on_the_plateau():
    fast, slow = (service("lfp", limit_v=3.46, taper="none", charge_c_rate=c_rate) for c_rate in (2, 0.1))
    assert last_charge_c_rate(fast) == pytest.approx(fast.choices.charge_c_rate)
    assert fast.choices.charge_c_rate < 1
    assert fast.soh[0] > 0.9 * slow.soh[0]


def test_capacity_follows_the_limit_the_wear_and_the_balance():
    def soh(**overrides):
        return service(**{"limit_v": 4.2, "taper": "cv", "wear": 0, "imbalance_soc": 0} | overrides).soh[0]

    new = soh()
    assert new == pytest.approx(1, abs=0.05)
    assert 0.75 < soh(limit_v=4.1) / new < 0.95
    assert 1.04 < soh(limit_v=4.28) / new < 1.1
    assert soh(wear=0.25) / new == pytest.approx(0.75, abs=0.02)
    assert soh(imbalance_soc=0.03) < new - 0.03


@pytest.mark.parametrize("use", ["bus", "home"])
def test_a_habit_is_not_full(use):
    never, sometimes = (service(days=3, use=use, habit_soc=0.8, full_every_days=days) for days in (0, 3))
    assert never.soc.max() == pytest.approx(0.8, abs=0.002)
    assert sometimes.soc[sometimes.time_s < 2 * 86_400].max() <= 0.8
    assert sometimes.soc.max() > 0.99
    assert never.soh[0] == sometimes.soh[0]


def test_a_gap_is_a_rest_unless_the_logger_missed_something():
    def moved_in_gaps(**overrides):
        log = service(days=3, sleeps=True, step_s=10, **overrides)
        return np.diff(log.soc)[np.diff(log.time_s) > 200]

    assert np.abs(moved_in_gaps()).max() < 0.002
    missing = moved_in_gaps(miss_chance=0.5)
    assert missing.min() < -0.03 < 0.1 < missing.max()


def test_reboots_leave_short_gaps():
    steps_s = np.diff(service(step_s=10, reboots_per_day=10).time_s)
    assert 3 < (steps_s > 10).sum() < 25
    assert steps_s.max() < 200


def test_the_logger_takes_spot_readings_through_its_sensors_and_leaves_the_pack_alone():
    fine = service()
    rough = service(step_s=30, skew_s=2, resolution_v=1, gain=1.02, offset_c_rate=0.01)
    rows = np.searchsorted(fine.time_s, rough.time_s[1:])
    assert rough.soc[1:] == pytest.approx(fine.soc[rows])
    assert rough.current_a[1:] == pytest.approx(1.02 * fine.current_a[rows] + 0.01 * fine.nominal_capacity_ah)
    assert (rough.voltage_v[1:] == np.round(fine.voltage_v[rows - 1])).mean() > 0.999


def test_the_bms_has_its_own_scale_and_drifts_until_full():
    exact = {"bms_gain": 1, "bms_drift_per_day": 0, "bms_empty_soc": 0, "bms_full_soc": 1, "taper": "cv"}
    scaled = service(**exact | {"bms_empty_soc": 0.1})
    assert scaled.bms_soc == pytest.approx((scaled.soc - 0.1) / 0.9, abs=0.008)
    assert 100 * scaled.bms_soc == pytest.approx(np.round(100 * scaled.bms_soc))
    drifting = service(**exact | {"bms_drift_per_day": -0.05})
    error = drifting.bms_soc - drifting.soc
    assert error.min() < -0.03
    assert abs(error[drifting.soc.argmax() + 5]) < 0.006


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"chemistry": "tin"}, "Choose from nmc"),
        ({"days": 0}, "one day"),
        ({"use": "boat"}, "car, bus, home"),
        ({"limit": 4.1}, "unknown key `limit`"),
        ({"limit_v": 3.5}, "from 3.95 to 4.3 V"),
        ({"step_s": 0}, "step_s"),
    ],
)
def test_a_wrong_choice_is_named(wrong, words):
    with pytest.raises(InputError, match=words):
        service(**wrong)


def test_the_command_writes_the_same_log_and_it_replays(tmp_path):
    flags = ["--chemistry", "nmc", "--days", 1, "--seed", 3, "--set=use=car", "--set=step_s=60", "--set=sleeps=true"]
    written = invoke(app, "simulate", *flags, "--out", tmp_path / "car.csv")
    rows = rows_of((tmp_path / "car.csv").read_text())
    assert rows == rows_of(invoke(app, "simulate", *flags).stdout)
    log = random_service(np.random.default_rng(3), "nmc", 1, use="car", step_s=60, sleeps=True)
    for name, column in (("Current / A", log.current_a), ("BMS SoC / 1", log.bms_soc), ("Reference SoC / 1", log.soc)):
        assert [float(row[name]) for row in rows] == pytest.approx(column, rel=1e-5)
    replayed = rows_of(bms("replay", tmp_path / "car.csv", *written.stderr.split("Replay them with")[1].split()).stdout)
    assert float(replayed[-1]["soc"]) == pytest.approx(log.soc[-1], abs=0.2)


@pytest.mark.parametrize(
    ("choice", "words"),
    [("bus", "CHOICE=VALUE"), ("days=3", "flags"), ("taper=slow", "choose from cv"), ("wear=much", "wear")],
)
def test_the_command_refuses_a_wrong_choice(choice, words):
    assert_refused(invoke(app, "simulate", "--chemistry", "lfp", "--set", choice), words)


def test_every_choice_is_in_the_manual():
    page = (ROOT / "docs/training.md").read_text()
    assert [name for name in ServiceChoices.__struct_fields__ if f"`{name}`" not in page] == []
