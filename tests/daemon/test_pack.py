"""What a pack reports, against simulated cells."""

from dataclasses import replace
from itertools import repeat

import numpy as np
import pytest

from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.plants.ecm import EcmPlant, sibling
from bms_runtime import Estimator, Sample
from bms_runtime.daemon.charts import voltage_curve
from bms_runtime.daemon.missions import judge_mission
from bms_runtime.daemon.state import without_live_values
from bms_runtime.eod.mission import Mission

FOUR = "cell = 'samsung-30t'\nseries = 4\nparallel = 2\n"


def plant_of(cell, **state):
    return EcmPlant(sibling(cell.profile, np.random.default_rng(3), 0.3), **state)


def test_a_pack_gives_the_estimates_of_a_replay(bench, cell, trips):
    pack, estimator = bench(), Estimator(cell)
    for moment in trips[0]:
        state, estimate = pack.feed(*moment.sample), estimator.step(moment.sample)
        assert (state["time_s"], state["soc"], state["eod_s"]) == pytest.approx(
            (estimate.time_s, estimate.soc, estimate.eod_s)
        )


def test_the_weakest_cell_sets_the_end_and_the_usable_charge(bench, cell):
    cells = [plant_of(cell, soc=soc) for soc in (0.95, 0.95, 0.75, 0.95)]
    told, blind, rows = bench(FOUR), bench(FOUR, "blind.toml"), []
    for step in range(2000):
        c_rate = -1.0 * (step > 5)
        cells_v = [plant.step(c_rate, 5) for plant in cells]
        reading = (5.0 * step, sum(cells_v), 6 * c_rate, cells[0].temperature_c)
        rows.append((told.feed(*reading, cells_v), blind.feed(*reading), sum(cells_v)))
        if min(cells_v) <= 2.5:
            break
    half = len(rows) // 2
    (state, unaware, _), left_s = rows[half], 5 * (len(rows) - 1 - half)
    assert state["weakest_cell"] == 3 and state["imbalance_v"] > 0.1 and state["voltage_v"] == rows[half][2]
    assert state["eod_s"] == pytest.approx(left_s, rel=0.1) and unaware["eod_s"] > 1.2 * left_s
    assert state["usable_ah"] == pytest.approx(6 * left_s / 3600, rel=0.1)
    assert state["energy_wh"] == pytest.approx(sum(6 * 5 * row[2] for row in rows[half:]) / 3600, rel=0.15)


@pytest.mark.parametrize(("soc", "ambient_c"), [(0.06, 25), (0.12, 2), (0.5, 25), (0.93, 5), (0.98, 25)])
def test_the_safe_currents_stay_inside_the_voltage_limits_without_wasting_much(bench, cell, soc, ambient_c):
    pack = bench("cell = 'samsung-30t'\nlimits = { max_discharge_a = 35, max_charge_a = 20 }")
    plant = plant_of(cell, soc=soc + 0.01, ambient_c=ambient_c)
    for second in range(600):
        c_rate = -0.4 * (second % 60 < 10)
        state = pack.feed(second, plant.step(c_rate, 1), 3 * c_rate, plant.temperature_c)
    for name, sign, rating_a, limit_v in (("max_discharge_a", -1, 35, 2.5), ("max_charge_a", 1, 20, 4.2)):
        safe_a = [
            a for a in np.linspace(0, rating_a, 99) if sign * (limit_v - plant.voltage_after_v(sign * a / 3, 10)) > 0
        ]
        assert 0.4 * safe_a[-1] <= state[name] <= safe_a[-1] + 0.01


def test_a_frozen_pack_may_not_be_charged(bench):
    state = bench().feed(0, 3.7, 0, -5.0)
    assert state["max_charge_a"] == 0 < state["max_discharge_a"]


def test_time_to_full_includes_the_taper(bench, cell):
    pack, cycler = bench(), Cycler(plant_of(cell, soc=0.2), Sensor(), np.random.default_rng(0))
    resting = [pack.feed(*sample) for sample in cycler.rest(60, 10)]
    states = [pack.feed(*sample) for sample in cycler.charge(1.0, 10, stop_soc=0.995)]
    assert resting[-1]["time_to_full_s"] is None
    for state in (states[20], states[len(states) // 2]):
        assert state["time_to_full_s"] == pytest.approx(states[-1]["time_s"] - state["time_s"], rel=0.15)


@pytest.mark.parametrize(
    ("alarm", "good", "bad"),
    [
        ("voltage_low", (3.0, 0, 25), (2.75, 0, 25)),
        ("voltage_high", (4.15, 0, 25), (4.3, 0, 25)),
        ("discharge_current_high", (3.7, -8, 25), (3.68, -10, 25)),
        ("charge_current_high", (3.7, 2, 25), (3.72, 4, 25)),
        ("temperature_low", (3.7, 0, -5), (3.72, 1, -5)),
        ("temperature_high", (3.7, 0, 55), (3.7, 0, 65)),
        ("implausible", (3.7, 0, 25), (511.5, 0, 25)),
    ],
)
def test_alarms_ignore_a_glitch_and_outlast_a_pause(bench, alarm, good, bad):
    pack = bench("cell = 'samsung-30t'\nlimits = { min_cell_v = 2.8 }")
    readings = [good] * 5 + [bad] * 2 + [good] * 3 + [bad] * 6 + [good] * 2 + [bad] + [good] * 14
    states = [pack.feed(second, *reading) for second, reading in enumerate(readings)]
    assert [second for second, state in enumerate(states) if alarm in state["alarms"]] == list(range(13, 29))
    assert set(states[15]["alarms"]) <= {alarm, "sensor_fault"}
    if alarm == "implausible":
        assert states[15]["soc"] is states[15]["voltage_v"] is None and states[15]["max_discharge_a"] == 0
        assert states[-1]["soc"] == pytest.approx(states[0]["soc"], abs=0.02)


def test_low_time_to_go_is_raised_before_the_end(bench, cell):
    pack, cycler = bench(), Cycler(plant_of(cell, soc=0.5), Sensor(), np.random.default_rng(0))
    states = [pack.feed(*sample) for sample in cycler.discharge(repeat(-1.0), 5, 2.5)]
    first = next(state for state in states if "time_to_go_low" in state["alarms"])
    assert 200 < states[-1]["time_s"] - first["time_s"] < 600


def test_a_mission_is_judged_without_changing_the_estimates(bench, cell):
    pack, plant = bench(), plant_of(cell, soc=0.6)
    for second in range(0, 300, 5):
        before = pack.feed(second, plant.step(0, 5), 0)
    lasts_s = 5 * len(list(Cycler(replace(plant), Sensor(), np.random.default_rng(0)).discharge(repeat(-1.0), 5, 2.5)))
    frozen = pack.pack.frozen()
    short, long = (judge_mission(*frozen, Mission(time_s=[0, s * lasts_s], current_a=[-3, 0])) for s in (0.5, 1.5))
    assert (short["finishes"], long["finishes"]) == ("yes", "no")
    assert (short["margin_s"], long["margin_s"]) == pytest.approx((0.5 * lasts_s, -0.5 * lasts_s), abs=0.1 * lasts_s)
    lost = frozen._replace(state=without_live_values(frozen.state, "link_lost"))
    assert judge_mission(*lost, Mission(time_s=[0, 9], current_a=[-3, 0]))["finishes"] == "unknown"
    curve = voltage_curve(frozen.cell, frozen.pipeline, frozen.state)
    assert curve["voltage_v"][-1] == pytest.approx(2.5) and curve["time_lo_s"][-1] < curve["time_hi_s"][-1]
    assert pack.pack.state()["soc"] == before["soc"] and pack.feed(300, plant.step(0, 5), 0)["eod_s"] is None


@pytest.mark.parametrize(
    ("probe_c", "limits", "load", "verdicts", "exceeds"),
    [
        (25, "", {"current_a": [-8, 0]}, ["yes"], []),
        (25, "", {"current_a": [-30, 0]}, ["no"], ["max_discharge_a"]),
        (25, "", {"power_w": [-40, 0]}, ["no"], ["max_discharge_a"]),
        (-25, "", {"current_a": [-1, 0]}, ["no"], ["min_temperature_c"]),
        (44, "max_temperature_c = 45", {"current_a": [-8, 0]}, ["no"], ["max_temperature_c"]),
        (42.5, "max_temperature_c = 45", {"current_a": [-8, 0]}, ["likely", "unlikely"], ["max_temperature_c"]),
        (44, "max_temperature_c = 45", {"current_a": [-1, 0]}, ["yes"], []),
    ],
)
def test_a_mission_must_keep_inside_the_limits(bench, probe_c, limits, load, verdicts, exceeds):
    pack = bench(f"cell = 'samsung-30t'\nlimits = {{ {limits} }}")
    pack.feed(0, 4.1, 0, probe_c)
    answer = judge_mission(*pack.pack.frozen(), Mission(time_s=[0, 200], **load))
    assert answer["finishes"] in verdicts and answer["exceeds"][:1] == exceeds
    assert (answer["margin_lo_s"] >= 0) == (verdicts == ["yes"])


def test_the_chart_ends_at_the_time_to_go(bench, trips):
    pack = bench()
    for row, moment in enumerate(trips[0][:400]):
        state = pack.feed(*moment.sample)
        if row % 50 == 49 and state["eod_s"]:
            frozen = pack.pack.frozen()
            curve = voltage_curve(frozen.cell, frozen.pipeline, frozen.state)
            assert [curve[f"time{end}_s"][-1] for end in ("", "_lo")] == [state["eod_s"], state["eod_lo_s"]]
    assert curve["load"] == "recent"


def test_a_jump_of_the_date_changes_nothing(bench, jump_date):
    pack = bench()
    pack.feed(100, 3.7, -3, clock="")
    jump_date(-5 * 3600)
    state = pack.feed(101, 3.7, -3, clock="")
    assert state["time_s"] == pytest.approx(1) and "after_gap" not in state["status"]


def test_a_long_silence_is_a_gap_and_not_counted(bench):
    pack = bench("chemistry = 'lfp'\ncapacity_ah = 100\ninitial_soc = 0.6")
    before = [pack.feed(second, 3.27, -20) for second in range(10)][-1]
    after = pack.feed(1000, 3.27, -20)
    assert "after_gap" in after["status"] and after["cycles"] == before["cycles"]
    assert after["soc_hi"] - after["soc_lo"] > before["soc_hi"] - before["soc_lo"]


def test_a_failed_step_is_reported_and_outlived(bench, monkeypatch):
    pack = bench()
    pack.feed(0, 3.7, 0)
    with monkeypatch.context() as patch:
        patch.setattr(Estimator, "step", lambda *_: Sample(1 / 0))
        failed = pack.feed(1, 3.7, 0)
    assert failed["soc"] is None and "estimator_failed" in failed["status"]
    assert pack.feed(2, 3.7, 0)["soc"] is not None
