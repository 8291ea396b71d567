"""Messages as devices publish them, handed to the source on a clock that the test sets."""

import json
import math
from collections import Counter
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms_bridge import InputError, clock, new_source
from bms_bridge.mqtt.connection import Message
from bms_bridge.sources.mqtt_watch import shard_of

DATE_S = 1_800_000_000


class Device:
    """Nothing is connected: it calls what the connection's thread would."""

    def __init__(self, **table):
        clock.simulated = clock.Simulated(0.0, DATE_S, "boot")
        self.source = new_source({"type": "mqtt", "host": "127.0.0.1", **table})
        self._time_s = None

    def send(self, messages, after_s=1.0, retained=False):
        """The readings that follow from them."""
        self._pass(after_s - 0.5)
        for topic, content in messages.items():
            payload = content if isinstance(content, bytes) else json.dumps(content).encode()
            self.source.put(Message(topic, payload, retained, clock.monotonic_s()))
        self._pass(0.5)
        return self.source.poll(0)

    def stamped(self, stamp, after_s=1.0, key="ts", **more):
        """Those of the readings that have a new time."""
        readings = self.send({"van": {key: stamp, "voltage": 13.2, "current": -5, **more}}, after_s)
        new = [one for one in readings if one.time_s != self._time_s]
        self._time_s = readings[-1].time_s if readings else self._time_s
        return new

    def _pass(self, seconds):
        clock.simulated.monotonic_s += seconds
        clock.simulated.unix_s += seconds


@pytest.fixture(autouse=True)
def real_clock_afterwards():
    yield
    clock.simulated = None


ESPHOME = {
    "total_voltage": b"13.20",
    "current": b"-5.00",
    "balancing_current": b"0.4",
    "balance_trigger_voltage": b"0.01",
    "max_charge_current": b"100",
    "delta_cell_voltage": b"0.02",
    "power_tube_temperature": b"55.0",
    "temperature_sensor_1": b"21.0",
    "temperature_sensor_2": b"nan",
    "state_of_charge": b"64",
    "cell_voltage_1": b"3.310",
    "cell_voltage_2": b"3.290",
}
VICTRON = {
    "Dc/0/Voltage": 13.2,
    "Dc/0/Current": -5,
    "Dc/0/Temperature": 21,
    "Dc/1/Voltage": 12.5,
    "Soc": 64,
    "Info/MaxChargeVoltage": 14.2,
    "Info/MaxChargeCurrent": 50,
    "Alarms/HighVoltage": 0,
    "Alarms/LowSoc": 0,
    "Voltages/Cell1": 3.31,
    "Voltages/Cell2": 3.29,
    "System/MinCellVoltage": None,
}
HOME = {
    "shed_battery_voltage": b"13.2",
    "shed_battery_current": b"-5",
    "shed_battery_temperature": b"21",
    "shed_battery_soc": b"64",
    "shed_cell_1_voltage": b"3.31",
    "shed_cell_2_voltage": b"3.29",
    "kettle_voltage": b"231",
    "kettle_current": b"9",
    "kitchen_temperature": b"30",
}
LAYOUTS = {
    "flat": ({}, {"van": {"voltage": 13.2, "current": -5, "temp": 21, "soc": 64, "cells": [3.31, 3.29]}}),
    "units": (
        {"sign": "discharge-positive"},
        {"van/state": {"pack_mv": 0, "voltage_mv": 13200, "current_ma": 5000, "temp_f": 69.8, "soc_pct": 64}}
        | {"van/cells_mv": [3310, 3290]},
    ),
    "nested": (
        {},
        {
            "tele/van": {
                "solar": {"voltage": 40, "current": 3},
                "battery": {"voltage": "13.2", "current": -5, "temps": [21], "soc": "64%", "cells": [3310, 3290]},
            }
        },
    ),
    "nan": ({}, {"van": b'{"voltage":13.2,"current":-5,"temp1":21,"temp2":nan,"soc":64,"cells":[3.31,3.29]}'}),
    "esphome": ({}, {f"jk/sensor/jk-bms_{name}/state": text for name, text in ESPHOME.items()}),
    "home assistant": ({}, {f"homeassistant/sensor/{name}/state": text for name, text in HOME.items()}),
    "victron": (
        {"topic": "N/c0619ab1/battery/512/#"},
        {f"N/c0619ab1/battery/512/{path}": {"value": value} for path, value in VICTRON.items()},
    ),
    "named": (
        {
            "voltage": {"name": "a", "unit": "mV"},
            "current": "van/b",
            "temperatures": [{"name": "hot", "unit": "K"}],
            "cells": "z",
            "soc": {"name": "q", "unit": "permille"},
        },
        {"van": {"a": 13200, "b": -5, "hot": 294.15, "z": [3.31, 3.29], "q": 640, "voltage": 99}},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_pack_s_own_values(layout):
    table, messages = LAYOUTS[layout]
    device = Device(**table)
    device.send(messages)
    reading = device.send(dict(reversed(messages.items())))[-1]
    assert (reading.voltage_v, reading.current_a, reading.bms_soc) == pytest.approx((13.2, -5, 0.64))
    assert reading.temperatures_c == pytest.approx([21]) and reading.cell_voltages_v == pytest.approx([3.31, 3.29])
    assert device.source.warnings == []


def test_flags_reach_the_reading():
    device = Device(protections={"short_circuit": "jk/short"}, discharge_switch="discharging")
    messages = {"jk/short/state": b"ON", "jk/discharging/state": b"OFF", "jk/voltage": 13, "jk/current": 0}
    assert device.send(messages)[-1].flags == {"protection.short_circuit": 1, "discharge_switch": 0}


@pytest.mark.parametrize(
    ("table", "messages", "words"),
    [
        ({}, {f"{n}/battery": {"voltage": 13, "current": 1} for n in ("van", "boat")}, "several voltages"),
        ({}, {"van": {"a": 13, "b": 1}}, "No voltage and current are recognised among 'van/a', 'van/b'"),
        ({"voltage": "u", "current": "b"}, {"van": {"a": 13}}, "No value has the name"),
        ({"voltage": "u", "current": "i"}, {n: {"u": 13, "i": 1} for n in "ab"}, "fits several"),
        ({}, {"van": b"x" * 70_000}, "dropped"),
    ],
)
def test_what_is_in_doubt_gives_no_reading_and_says_why(table, messages, words):
    device = Device(**table)
    assert device.send(messages) == [] and words in device.source.warnings[0]


def test_a_retained_message_is_no_reading():
    device = Device()
    assert device.send(LAYOUTS["flat"][1], retained=True) == [] and "retained" in device.source.warnings[0]
    assert len(device.send(LAYOUTS["flat"][1])) == 1 and device.source.warnings == []


def iso(unix_s):
    return datetime.fromtimestamp(unix_s, timezone(timedelta(hours=-3, minutes=-30))).isoformat()


@pytest.mark.parametrize("written", [float, iso, lambda unix_s: round(1000 * unix_s)])
def test_a_late_message_has_its_age_and_one_out_of_turn_is_left_out(written):
    device = Device(stale_s=10)
    (late,) = device.stamped(written(DATE_S - 600))
    assert (late.time_s, late.ages_s["current_a"]) == (DATE_S - 600, 601) and "late" in device.source.warnings[0]
    (live,) = device.stamped(written(DATE_S + 1))
    assert live.ages_s["current_a"] == 1 and device.source.warnings == []
    for old_s in (1, -5, -4, -3, -2, -600):
        assert device.stamped(written(DATE_S + old_s)) == []


def test_no_single_stamp_moves_the_clock_and_a_restarted_one_is_followed():
    device = Device(stale_s=10)
    stamps_s = [100, 101, 50_000, 103, 7, 105, 0, 1, 2, 3]
    taken = [one for at in stamps_s for one in device.stamped(1000 * at, key="uptime_ms")]
    assert [one.time_s for one in taken] == [100, 101, 103, 105, 2, 3]
    assert max(one.ages_s["voltage_v"] for one in taken) < 1
    (held_up,) = device.stamped(4000, after_s=60, key="uptime_ms")
    assert held_up.ages_s["voltage_v"] == pytest.approx(59.5, abs=0.1)


def test_a_stuck_clock_is_told_and_the_alarms_still_hear():
    device = Device()
    readings = [device.send({"van": {"ts": DATE_S, "voltage": 13, "current": 0, "temp": 20 + n}}) for n in range(12)]
    assert readings[-1][0].time_s == DATE_S and readings[-1][0].temperatures_c == [31]
    assert "does not advance" in device.source.warnings[0]
    device = Device(clock="host")
    assert [len(device.stamped(DATE_S - 1e6)) for _ in range(3)] == [1, 1, 1]


def test_a_value_that_is_published_on_change_holds_from_then_on_and_not_for_ever():
    device = Device(hold_s=3600, stale_s=200)
    readings = device.send({"b/voltage": 13, "b/current": 0, "b/temperature": 20})
    readings += device.send({"b/current": -50}, after_s=100)
    readings += [one for _ in range(20) for one in device.send({})]
    readings += device.send({"b/current": 0}, after_s=10) + device.send({}, after_s=5)
    charge_a_s = np.diff([one.time_s for one in readings]) @ [one.current_a for one in readings[1:]]
    assert charge_a_s == pytest.approx(-50 * 30) and readings[-1].temperatures_c == [20]
    assert device.send({}, after_s=300) == []


def test_a_flood_is_bounded_and_counted():
    device = Device()
    for _ in range(20_000):
        device.source.put(Message("van", b'{"voltage": 13, "current": 0}', False, 0.0))
    taken = sum(len(device.source.poll(0)) for _ in range(100))
    assert 1000 < taken < 20_000 and taken + device.source.dropped == 20_000


KEYS = st.sampled_from(["voltage", "current", "ts", "time_s", "cells", "soc", "temp", "value", "state", "a/1", ""])
VALUES = st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=8) | st.just("2026-13-01T00:00:00Z")
CONTENTS = st.recursive(VALUES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner), max_leaves=8)


@settings(max_examples=60, deadline=None)
@given(st.lists(st.dictionaries(KEYS, CONTENTS | st.binary(max_size=9)), max_size=6))
def test_junk_neither_raises_nor_gives_a_value_that_is_not_finite(rounds):
    device = Device(hold_s=5)
    device.send(LAYOUTS["flat"][1])
    for messages in rounds:
        for reading in device.send({f"van/{topic}".strip("/"): one for topic, one in messages.items()}):
            assert all(map(math.isfinite, reading.signals.values()))


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"topic": "$share/g/fleet/{pack}"}, "use shard"),
        ({"topic": "a/#/b"}, "whole last"),
        ({"topic": ["a/{pack}", "b"]}, "every topic"),
        ({"topic": "a/{pack}", "shard": 3, "shards": 2}, "from 1"),
        ({"shards": 2}, "needs"),
        ({"voltage": {"name": "u", "unit": "A"}}, "voltage.unit is one of V"),
        ({"password": "secret"}, "needs one"),
        ({"tls": True, "ca_file": "absent.pem"}, "ca_file"),
    ],
)
def test_bad_settings_are_refused(table, words):
    with pytest.raises(InputError, match=words):
        Device(**table)


def test_shards_are_even_and_a_new_one_moves_only_its_own_packs():
    keys = [f"bus{number}" for number in range(3000)]
    assert min(Counter(shard_of(key, 3) for key in keys).values()) > 900
    assert all(shard_of(key, 4) in (4, shard_of(key, 3)) for key in keys)
    assert [shard_of(key, 3) for key in keys[:8]] == [1, 1, 2, 2, 1, 3, 1, 2]  # Users' state folders depend on this.
