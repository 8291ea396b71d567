"""What is kept from the estimator still reaches the alarms, and no lost sensor clears one."""

import math

import pytest

from bms_bridge import Reading
from bms_runtime import Estimator, Sample, load_cell
from helpers import bms, rows_of, write_log

SOUND = {"voltage": 14.8, "current": -1.0, "probes": (25.0, 24.0), "cells": (3.7,) * 4, "flags": {}}


class Pack:
    """Four cells, read once a second."""

    def __init__(self, **options):
        self.estimator = Estimator(load_cell("samsung-30t", series=4), **options)
        self.time_s = 0.0

    def feed(self, count, **changes):
        now = SOUND | changes
        signals = {f"temperature_c.{n}": c for n, c in enumerate(now["probes"], 1) if c is not None}
        signals |= {f"cell_v.{n}": v for n, v in enumerate(now["cells"], 1) if v is not None} | now["flags"]
        for _ in range(count):
            self.time_s += 1
            last = self.estimator.step(Reading(now.get("time", self.time_s), now["voltage"], now["current"], signals))
        return last

    def restart(self):
        data = self.estimator.dump_state()
        self.estimator = Estimator(load_cell("samsung-30t", series=4))
        self.estimator.restore_state(data)


@pytest.fixture
def pack():
    pack = Pack()
    assert pack.feed(20).alarms == ""
    return pack


def alarms_of(estimate):
    return set(estimate.alarms.split("; ")) - {""}


def is_barred(estimate):
    return estimate.max_charge_a == estimate.max_discharge_a == 0


@pytest.mark.parametrize("then_c", [105.0, 400.0, 255.0, 6553.5, -40.0, -273.1, math.nan, None])
def test_a_hot_probe_that_leaves_its_range_or_vanishes_clears_nothing(then_c):
    pack = Pack()
    assert alarms_of(pack.feed(10, probes=(95.0, 24.0))) == {"temperature_high"}
    for _ in range(6):
        later = pack.feed(10, probes=(then_c, 24.0))
        assert "temperature_high" in later.alarms and is_barred(later)
        pack.restart()


@pytest.mark.parametrize(
    ("change", "alarm"),
    [
        ({"probes": (130.0, 24.0)}, "temperature_high"),
        ({"probes": (-60.0, 24.0)}, "temperature_low"),
        ({"voltage": 21.0}, "voltage_high"),
        ({"voltage": 2.0}, "voltage_low"),
        ({"cells": (3.7, 5.1, 3.7, 3.7)}, "voltage_high"),
        ({"cells": (3.7, 0.6, 3.7, 3.7)}, "voltage_low"),
        ({"current": -400.0}, "discharge_current_high"),
        ({"current": 400.0}, "charge_current_high"),
        ({"current": -20.0, "time": 3.0}, "discharge_current_high"),
        ({"probes": (70.0, 24.0), "voltage": None}, "temperature_high"),
    ],
)
def test_a_reading_that_is_left_out_still_raises_its_alarm_and_outlasts_its_sensor(pack, change, alarm):
    raised = pack.feed(40, **change)
    assert alarm in raised.alarms and (is_barred(raised) or "time" in change)
    gone = pack.feed(60, voltage=None, current=None, probes=(), cells=())
    assert alarms_of(gone) >= {alarm, "sensor_fault"} and is_barred(gone)
    pack.estimator.acknowledge()
    again = pack.feed(20)
    assert again.alarms == "" and again.max_discharge_a > 0


@pytest.mark.parametrize(
    "change",
    [
        *({"probes": (code, 24.0)} for code in (-40.0, -127.0, 215.0, 255.0, 1774.97, 3276.7, 6280.4, None)),
        *({"voltage": code} for code in (0.0, 511.5, 655.35, 1310.7, 3276.75, 6553.5)),
        *({"current": code} for code in (511.5, -327.67, -3276.8, 1676.75, 5553.5)),
        *({"cells": (3.7, code, 3.7, 3.7)} for code in (0.0, 65.535, 66.535, 8.191, None)),
    ],
)
def test_a_code_for_not_available_is_a_sensor_fault_and_no_fire(pack, change):
    faulty = pack.feed(10, **change)
    assert alarms_of(faulty) - {"implausible"} == {"sensor_fault"} and is_barred(faulty)
    assert pack.feed(20).alarms == ""


def test_a_broken_sense_wire_costs_no_estimate_unless_the_pack_s_voltage_lacks_that_cell(pack):
    assert pack.feed(10, cells=(3.7, 0.0, 3.7, 3.7)).soc == pytest.approx(pack.feed(1).soc, abs=0.01)
    short = pack.feed(10, cells=(3.7, 0.0, 3.7, 3.7), voltage=11.1)
    assert short.soc is None and "cell_voltage_out_of_range" in short.status


def test_unused_inputs_and_a_signal_that_is_seldom_logged_are_no_fault():
    pack = Pack()
    unused = {"probes": (25.0, -40.0), "cells": (3.7,) * 4 + (0.0, 65.535)}
    assert pack.feed(30, **unused).alarms == ""
    pack = Pack()
    seen = [(pack.feed(1), pack.feed(29, probes=()))[1].alarms for _ in range(6)]
    assert seen[2:] == [""] * 4 and "sensor_fault" in pack.feed(400, probes=()).alarms


def test_a_probe_that_was_taken_off_is_accepted_once_acknowledged(pack):
    assert is_barred(pack.feed(20, probes=()))
    pack.estimator.acknowledge()
    assert pack.feed(20, probes=()).alarms == ""


def test_a_fast_rise_latches_until_it_is_acknowledged(pack):
    rows = [pack.feed(1, probes=(25.0 + second, 24.0)) for second in range(35)]
    assert "thermal_event" in rows[-1].alarms and "temperature_high" not in rows[-1].alarms
    assert pack.feed(10, probes=(120.0, 24.0)).soc is None
    pack.restart()
    cooled = pack.feed(100)
    assert alarms_of(cooled) == {"thermal_event"} and is_barred(cooled) and cooled.soc is not None
    assert "rul_thermal_event" in cooled.status
    pack.estimator.acknowledge()
    seen_to = pack.feed(1)
    assert seen_to.alarms == "" and "rul_thermal_event" not in seen_to.status


@pytest.mark.parametrize("change", [{"cells": (3.7, 2.9, 3.7, 3.7), "voltage": 14.0}, {"cells": (), "voltage": 12.0}])
def test_heat_with_a_collapsing_cell_is_a_thermal_event_and_neither_is_alone(pack, change):
    assert "thermal_event" not in pack.feed(5, **change).alarms
    warm = [pack.feed(10, probes=(25.0 + step, 24.0)) for step in range(45)]
    assert alarms_of(warm[-1]) == {"temperature_high"}
    assert "thermal_event" in pack.feed(3, probes=(70.0, 24.0), **change).alarms


@pytest.mark.parametrize(
    "course",
    [
        [25.0] * 5 + [85.0] * 2 + [25.0] * 5,
        [0.0] * 8 + [50.0] * 20,
        [50.0] * 5 + [1.0] + [50.0] * 9,
        [-10.0] * 5 + [35.0] * 9,
    ],
    ids=["glitch", "waking", "low glitch", "brought indoors"],
)
def test_a_glitch_does_not_latch(course):
    pack = Pack()
    assert not any("thermal_event" in pack.feed(1, probes=(probe_c,)).alarms for probe_c in course)


def test_a_hard_discharge_may_heat_a_cell_quickly():
    pack = Pack(limits={"max_discharge_a": 40})
    rows = [pack.feed(1, probes=(25 + 0.4 * second,), current=-35.0, voltage=13.0, cells=()) for second in range(130)]
    assert alarms_of(rows[-1]) - {"time_to_go_low"} == {"temperature_high"}


@pytest.mark.parametrize(
    ("flags", "alarms", "barred"),
    [
        (
            {"protection.short_circuit": 1, "charge_switch": 0, "discharge_switch": 0},
            {"bms_protection", "switch_open"},
            (True, True),
        ),
        ({"protection.cell_voltage_high": 1, "charge_switch": 0}, {"bms_protection"}, (True, False)),
        ({"protection.cell_voltage_low": 1}, {"bms_protection"}, (False, True)),
        ({"protection.discharge_current_high": 1}, {"bms_protection"}, (True, True)),
        ({"charge_switch": 0}, set(), (True, False)),
        ({"warning.temperature_high": 1}, set(), (False, False)),
    ],
)
def test_the_bms_s_own_flags_stand_until_it_takes_them_back(pack, flags, alarms, barred):
    pack.feed(1, flags=flags)
    unsaid = pack.feed(30)
    assert alarms_of(unsaid) == alarms and len(unsaid.bms_flags.split("; ")) == len(flags)
    assert (unsaid.max_charge_a == 0, unsaid.max_discharge_a == 0) == barred
    taken_back = pack.feed(15, flags={name: 1 - value for name, value in flags.items()})
    assert taken_back.alarms == taken_back.bms_flags == "" and taken_back.max_charge_a > 0


@pytest.mark.parametrize("wild_s", [1.8e18, -1.8e18, 1.8e9, 1e7])
def test_one_wild_timestamp_leaves_no_trace(cell, trips, wild_s):
    samples = [moment.sample for moment in trips[0][:200]]
    plain = Estimator(cell)
    struck = Estimator(cell)
    for row, sample in enumerate(samples):
        if row == 100:
            assert "time_" in struck.step(sample._replace(time_s=wild_s)).status
        assert struck.step(sample) == plain.step(sample)


def test_a_clock_that_is_set_is_followed_and_is_no_time_that_has_passed(cell):
    estimator = Estimator(cell)
    rows = [estimator.step(Sample(second + 1.8e9 * (second > 9), 3.7, -1.0)) for second in range(20)]
    assert "time_leap" in rows[10].status and "after_gap" in rows[11].status and rows[-1].soc is not None
    assert estimator.pipeline.soh.health.clock_s < 3 * 86_400


def test_a_clock_that_has_stopped_is_not_shown_as_live(cell):
    estimator = Estimator(cell)
    rows = [estimator.step(Sample(5.0, 3.7, -1.0)) for _ in range(300)]
    assert rows[50].soc is not None and rows[-1].soc is None and "implausible" in rows[-1].alarms


def test_a_replay_tells_of_its_alarms_and_keeps_the_latch_in_its_state(tmp_path):
    burning = [Sample(second, 3.7, 0.0, 25.0 + 84 * (20 <= second < 40)) for second in range(80)]
    flags = ("--cell", "samsung-30t", "--state", tmp_path / "state.json")
    first = bms("replay", write_log(tmp_path / "burning.csv", burning), *flags)
    assert "fire risk" in first.stderr and "Raised at 22 s; still raised" in first.stderr
    assert "Raised at 23 s; cleared at 50 s" in first.stderr
    calm = write_log(tmp_path / "calm.csv", burning[:10])
    assert rows_of(bms("replay", calm, *flags).stdout)[-1]["alarms"] == "thermal_event"
    assert rows_of(bms("replay", calm, *flags, "--acknowledge").stdout)[-1]["alarms"] == ""
