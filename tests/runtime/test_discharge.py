import json
from itertools import chain, cycle, islice, repeat

import numpy as np
import pytest

from bms_hil.experiments.aged_discharges import Trials, simulate_with_progpy
from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.plants.ecm import EcmPlant
from bms_runtime import InputError, LoadPlan, Sample, load_cell, predict_discharge
from helpers import assert_refused, bms, rows_of, write_log

START_S = 5000.0
STEPS = LoadPlan(START_S + np.array([0, 900, 2000]), current_a=[-1.5, -2.5, -1])


@pytest.fixture(scope="module")
def aged():
    """ProgPy's discharge under STEPS, after a rest."""
    trial = Trials(np.array([6200.0]), np.array([0.15]), np.array([[1.5, 2.5, 1]]), np.array([[900, 2000, 1e6]]))
    rows = zip(*simulate_with_progpy(trial, 0, 3.2), strict=True)
    loaded = [Sample(START_S + 2 * at, voltage_v, -load_a, 20) for at, (load_a, voltage_v) in enumerate(rows, 1)]
    return [Sample(START_S - 10, 4.19, 0, 20), Sample(START_S, 4.19, 0, 20), *loaded]


@pytest.fixture
def files(tmp_path, aged):
    (tmp_path / "plan.csv").write_text("Test Time / s,Current / A\n5000,-1.5\n5900,-2.5\n7000,-1\n")
    return write_log(tmp_path / "log.csv", aged), "--plan", tmp_path / "plan.csv"


def test_the_curve_end_and_age_of_a_progpy_cell(aged):
    curve, (time_s, voltage_v, *_) = predict_discharge(aged, STEPS), np.array(aged).T
    assert (curve.now_s, curve.status) == (START_S + 400, "ok")
    assert curve.now_s + curve.eod_s - START_S == pytest.approx(time_s[-1] - START_S, rel=0.03)
    assert curve.eod_lo_s < curve.eod_s < curve.eod_hi_s <= curve.time_s[-1] - curve.now_s
    assert np.median(np.abs(np.interp(time_s, curve.time_s, curve.voltage_v) - voltage_v)[202:]) < 0.015
    assert (curve.voltage_lo_v <= curve.voltage_v).all() and (curve.voltage_v <= curve.voltage_hi_v).all()
    assert (curve.mobile_charge_ah, curve.resistance_ohm) == pytest.approx((6200 / 3600, 0.15), rel=0.1)


def test_nothing_after_400_s_is_read(aged):
    assert predict_discharge(aged, STEPS).eod_s == predict_discharge(aged[:202], STEPS).eod_s


def test_a_power_plan_draws_more_current_as_the_voltage_falls(aged):
    by_power = predict_discharge(aged, LoadPlan([START_S], power_w=[-6]))
    kept = by_power.time_s < by_power.now_s + by_power.eod_s
    by_current = predict_discharge(aged, LoadPlan(by_power.time_s[kept], current_a=-6 / by_power.voltage_v[kept]))
    assert by_power.eod_s == pytest.approx(by_current.eod_s, rel=0.005)


@pytest.mark.parametrize("cell", [None, load_cell(chemistry="lco", capacity_ah=2.1)], ids=["paper", "named"])
def test_a_plan_that_stops_first_has_a_curve_and_no_end(aged, cell):
    curve = predict_discharge(aged, LoadPlan([START_S, START_S + 1000], current_a=[-1.5, 0]), cell)
    assert (curve.eod_s, curve.status) == (None, "eod_not_in_plan")
    assert curve.time_s[-1] == pytest.approx(START_S + 1000, abs=8) and curve.voltage_lo_v.min() > 3.3


def test_any_pack_from_any_charge(cell):
    cycler = Cycler(EcmPlant(cell.profile, soc=0.7), Sensor(), np.random.default_rng(0))
    pulses = cycle(chain(repeat(-2.0, 20), repeat(-0.3, 40)))
    one = list(chain(cycler.rest(100, 5), cycler.discharge(pulses, 5, 2.5)))
    plan = LoadPlan(
        100 + 5 * np.arange(6000), current_a=6 * np.array(list(islice(cycle([-2] * 20 + [-0.3] * 40), 6000)))
    )
    pack = [Sample(t, 4 * v, 2 * i, c) for t, v, i, c in one]
    curve = predict_discharge(pack, plan, load_cell("samsung-30t", series=4, parallel=2))
    time_s, voltage_v, *_ = np.array(pack)[101:].T
    assert (curve.method, curve.cutoff_v) == ("network+plan", 10)
    assert curve.now_s + curve.eod_s == pytest.approx(time_s[-1], rel=0.08)
    assert np.median(np.abs(np.interp(time_s, curve.time_s, curve.voltage_v) - voltage_v)) < 4 * 0.02


def test_a_refusal_names_what_keeps_the_soc_unknown():
    log = [Sample(5.0 * at, 37.0, -2.0, 255.0) for at in range(100)]
    with pytest.raises(InputError, match="series count"):
        predict_discharge(log, STEPS, load_cell("samsung-30t"))
    cycler = Cycler(EcmPlant(load_cell("samsung-30t").profile, soc=0.7), Sensor(), np.random.default_rng(0))
    pulses = cycler.discharge(cycle(chain(repeat(-2.0, 4), repeat(-0.3, 4))), 5, 2.5)
    log = [Sample(t, v, -i - 6.9, 255.0) for t, v, i, _ in islice(pulses, 100)]
    with pytest.raises(InputError, match="flip its sign"):
        predict_discharge(log, STEPS, load_cell("samsung-30t"))


def test_the_command_gives_what_the_call_does(tmp_path, aged, files):
    curve = predict_discharge(aged, STEPS)
    answer = json.loads(bms("discharge", *files, "--json", "--plot", tmp_path / "curve.png").stdout)
    assert answer["eod_s"] == pytest.approx(curve.eod_s) and (tmp_path / "curve.png").stat().st_size > 10_000
    piped = bms("discharge", *files)
    assert [float(row["voltage_hi_v"]) for row in rows_of(piped.stdout)] == pytest.approx(curve.voltage_hi_v, abs=1e-4)
    assert f"{curve.eod_s:.0f} s" in piped.stderr
    assert "network+plan" in bms("discharge", *files, "--cell", "nasa-18650", "--out", tmp_path / "curve.csv").stdout
    assert_refused(bms("discharge", *files, "--cutoff", 2.5), "cut-off of 2.5 V", "name the cell")
    assert_refused(bms("discharge", *files, "--series", 4), "Choose the cell")


@pytest.mark.parametrize(
    ("change", "plan", "message"),
    [
        (lambda s: s if s.time_s < START_S + 200 else s._replace(voltage_v=np.nan), STEPS, "has 198 s"),
        (lambda s: s._replace(current_a=-s.current_a), STEPS, "negative current"),
        (lambda s: s._replace(voltage_v=4 * s.voltage_v), STEPS, "one full 4.2 V cell"),
        (lambda s: s._replace(voltage_v=s.voltage_v - 0.3), STEPS, "one full 4.2 V cell"),
        (lambda s: s, LoadPlan([9000], current_a=[-1]), "log's clock"),
        (lambda s: s, LoadPlan([0], current_a=[-20]), "load of 20.00 A"),
    ],
)
def test_what_the_papers_network_cannot_do_is_refused(aged, change, plan, message):
    with pytest.raises(InputError, match=message):
        predict_discharge(map(change, aged), plan)
