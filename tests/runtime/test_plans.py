from itertools import chain, count, repeat

import numpy as np
import pytest

from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.plants.ecm import EcmPlant
from bms_runtime import Estimator, InputError, LoadPlan, Sample, load_cell
from helpers import estimates

REST = [Sample(time_s, 4.17, 0.0, 25.0) for time_s in range(0, 60, 10)]


@pytest.fixture(scope="module")
def one_cycle(cell):
    """A discharge and a recharge that end just before REST, so that the capacity is known."""
    cycler = Cycler(EcmPlant(cell.profile), Sensor(), np.random.default_rng(0))
    steps = cycler.rest(300, 20), cycler.discharge(repeat(-1.0), 20, 2.5), cycler.charge(1, 20), cycler.rest(1800, 20)
    samples = list(chain(*steps))
    return [sample._replace(time_s=sample.time_s - cycler.time_s - 10) for sample in samples]


def true_end_s(cell, current_a):
    plant, voltage_v = EcmPlant(cell.profile), 4.17
    for time_s in count(REST[-1].time_s):
        voltage_v = plant.step(current_a(time_s, voltage_v) / 3, 1)
        if voltage_v <= cell.profile.cutoff_v:
            return time_s - REST[-1].time_s


@pytest.mark.parametrize(
    ("plan", "current_a"),
    [
        (LoadPlan([0], current_a=[-3]), lambda t, v: -3),
        (LoadPlan([0, 3600, 4000], current_a=[0, -1, -6]), lambda t, v: 0 if t < 3600 else -1 if t < 4000 else -6),
        (LoadPlan(np.arange(9000), current_a=np.arange(9000) % 2 * -4), lambda t, v: t % 2 * -4),
        (LoadPlan([0, 1000], current_a=[3, -3]), lambda t, v: 0 if t < 1000 else -3),
        (LoadPlan([0], power_w=[-15]), lambda t, v: -15 / v),
    ],
    ids=["constant", "wait then steps", "long", "charging a full cell", "power"],
)
def test_eod_follows_the_plan(cell, one_cycle, plan, current_a):
    for past in ([], one_cycle):
        estimator = Estimator(cell)
        for sample in past + REST[:-1]:
            estimator.step(sample)
        estimator.set_plan(plan)  # Only now, as the cell has been resting and not following it.
        last = estimator.step(REST[-1])
        assert last.eod_method == "network+plan"
        assert last.eod_s == pytest.approx(true_end_s(cell, current_a), rel=0.04)


def test_a_plan_is_for_the_whole_pack(cell):
    pack = load_cell("samsung-30t", series=4, parallel=2)
    rest = [sample._replace(voltage_v=4 * sample.voltage_v) for sample in REST]
    one = estimates(cell, REST, plan=LoadPlan([0], power_w=[-15]))[-1]
    assert estimates(pack, rest, plan=LoadPlan([0], power_w=[-120]))[-1].eod_s == pytest.approx(one.eod_s)


def test_a_mission_that_finishes_has_no_eod_until_the_plan_changes(cell):
    estimator = Estimator(cell, plan=LoadPlan([0, 600], current_a=[-3, 0]))
    first = estimator.step(REST[0])
    assert first.eod_s is None and "eod_not_in_plan" in first.status
    estimator.set_plan(LoadPlan([0], current_a=[-3]))
    assert estimator.step(REST[1]).eod_s == pytest.approx(3600, rel=0.06)
    estimator.set_plan(None)
    assert "eod_at_rest" in estimator.step(REST[2]).status


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Test Time / s,Load\n0,1\n", "'Current / A' or 'Power / W'"),
        ("Test Time / s,Power / MW\n0,-2\n", "'MW'.*kW"),
        ("Test Time / s,Current / A\n0,2\n", "never discharges"),
        ("Test Time / s,Current / A\n5,-2\n1,-2\n", "Row 2"),
        ("Test Time / s,Power / W\n0,-2\n1,\n", "Row 2"),
        ("# A comment\nTest Time / s,Power / W\n0,-2\n#DIV/0!,-3\n", "Row 2"),
    ],
)
def test_bad_plans(tmp_path, text, message):
    (tmp_path / "plan.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        LoadPlan.read(tmp_path / "plan.csv")
