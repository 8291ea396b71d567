"""Several packs on one RS485 line, listening, and readings that have no voltage or current."""

from contextlib import ExitStack, closing
from itertools import pairwise

import can
import pytest

from bms_bridge import clock, new_source
from bms_bridge.sampler import Sampler
from bms_hil.rig.devices import DEVICES, Device, PackState
from bms_hil.rig.ports import VirtualPort
from bms_hil.rig.process import DaemonProcess
from helpers import assert_refused, bms, until
from live_device import LiveDevice

STATE = PackState(1.0, 14.8, -4.5, 21.0, (3.7, 3.69, 3.71, 3.7))
TICK_S = 0.05


class Rack(Device):
    """Each pack charges with as many amperes as its address."""

    def __init__(self, name, addresses):
        self.packs = {one: DEVICES[name](0x3F + one if name == "daly" else one) for one in addresses}

    def answer(self, request, state):
        return b"".join(pack.answer(request, state._replace(current_a=one)) for one, pack in [*self.packs.items()])


class Wire:
    """Sources on one port, on a clock that the test sets."""

    def __init__(self, path, stack):
        self.port = VirtualPort(path)
        self._stack = stack
        self.sources = []
        self.requests = []
        stack.callback(self.port.unplug)

    def add(self, name, **more):
        source = new_source({"type": name, "port": str(self.port.path), **more})
        self.sources.append(self._stack.enter_context(closing(source)))
        return source

    def run(self, seconds, device):
        """Each source's readings."""
        readings = [[] for _ in self.sources]
        for _ in range(round(seconds / TICK_S)):
            clock.simulated.monotonic_s += TICK_S + 1e-9
            for own, source in zip(readings, self.sources, strict=True):
                own += source.read(0)
            request = self.port.read(0)
            self.requests += [request] * bool(request)
            self.port.write(device.answer(request, STATE) + device.report(STATE))
            self.port.delivered()
        return readings


class Talker(Device):
    def __init__(self, data):
        self._data = data

    def report(self, state):
        return self._data


@pytest.fixture
def wire(tmp_path, monkeypatch):
    monkeypatch.setattr(clock, "simulated", clock.Simulated(100.0, 0.0, "boot"))
    with ExitStack() as stack:
        yield Wire(tmp_path / "port", stack)


def longest_gap_s(readings):
    return max(after.time_s - before.time_s for before, after in pairwise(readings))


@pytest.mark.parametrize("name", ["daly", "jk-pb", "pace", "seplos-v3"])
def test_silent_packs_neither_starve_the_others_nor_get_their_values(wire, name):
    rack = Rack(name, [2, 5])
    sources = [wire.add(name, address=address) for address in range(1, 7)]
    readings = wire.run(30, rack)
    assert [{one.current_a for one in own} for own in readings] == [set(), {2}, set(), set(), {5}, set()]
    assert all(longest_gap_s(readings[at][3:]) < 2.6 for at in (1, 4))
    assert all(len(request) == len(wire.requests[0]) for request in wire.requests)  # Never two at once.

    rack.packs = Rack(name, [2, 3]).packs
    readings = wire.run(70, rack)
    assert readings[2][-1].current_a == 3 and longest_gap_s(readings[1]) < 2.6
    assert "No request is answered" in sources[0].warnings[0] and sources[1].warnings == []
    assert name == "daly" or "stopped answering" in sources[4].warnings[0]


def test_packs_of_two_makes_share_a_line_and_come_back_after_it_was_unplugged(wire):
    class Mixed(Device):
        def answer(self, request, state):
            return Rack("pace", [1]).answer(request, state) + Rack("jbd-up16s", [2]).answer(request, state)

    first = wire.add("pace", address=1)
    second = wire.add("jbd-up16s", address=2)
    assert [own[-1].current_a for own in wire.run(2, Mixed())] == [1, 2]
    wire.port.unplug()
    until(lambda: (first.read(0), second.read(0), first.problem and second.problem)[-1])
    wire.port.plug()
    assert [own[-1].current_a for own in wire.run(3, Mixed())] == [1, 2]
    wire.sources.remove(first)
    first.close()
    assert len(wire.run(3, Mixed())[0]) == 3 and second.problem is None


def test_a_listener_sends_nothing_and_reads_the_master_and_its_packs(wire):
    rack = Rack("jk-pb", [0, 1])
    polls = [bytes.fromhex(text) for text in ("001016200001020000db61", "011016200001020000d6f1")]
    heard = rack.answer(polls[0], STATE) + polls[1] + rack.answer(polls[1], STATE)
    for address in (0, 1):
        wire.add("jk-pb", address=address, listen_only=True)
    readings = wire.run(3, Talker(heard))
    assert [{one.current_a for one in own} for own in readings] == [{0}, {1}]
    assert wire.requests == [] and 3 <= len(readings[0]) <= 4


@pytest.mark.parametrize(
    ("table", "hint"),
    [
        ({"name": "jk"}, "the source 'pylontech-rs485', from address 3."),
        ({"name": "seplos-v2", "address": 3}, "the source 'pylontech-rs485', from address 3."),
        ({"name": "pylontech-rs485", "listen_only": True, "stale_s": 2}, "from address 3."),
    ],
)
def test_the_decoder_that_understands_the_bytes_is_named(wire, table, hint):
    source = wire.add(**table)
    data = Rack("pylontech-rs485", [3]).answer(b"~20034642E00203FD31\r", STATE)
    assert wire.run(3, Talker(data)) == [[]] and hint in source.warnings[0]


def test_a_bms_that_stays_silent_has_its_kin_named(wire):
    source = wire.add("daly")
    assert wire.run(5, DEVICES["daly-d2"]()) == [[]] and "daly-d2 or daly-81" in source.warnings[0]


@pytest.mark.parametrize("polled", [False, True])
def test_flags_and_cells_alone_give_readings_at_the_usual_pace(wire, polled):
    class NoCurrent(Device):
        def answer(self, request, state):
            return b"" if request[2:3] == b"\3" else DEVICES["jbd"]().answer(request, state)

    wire.add("jbd" if polled else "lines")
    (readings,) = wire.run(8, NoCurrent() if polled else Talker(b'{"cells": [3.7, 3.69], "charge_switch": 0}\n'))
    assert 7 <= len(readings) <= 8 and longest_gap_s(readings) < 1.1
    assert {(one.voltage_v, one.current_a, one.cells_v[2]) for one in readings} == {(None, None, 3.69)}
    assert polled or readings[0].flags == {"charge_switch": 0}


def test_a_trip_on_can_gives_a_reading_once_the_current_is_stale(wire):
    table = {"type": "can", "interface": "virtual", "channel": "flags", "protocol": "pylontech", "stale_s": 2}
    readings = []
    with can.Bus("flags", "virtual") as bus, closing(new_source(table)) as source:
        source.read(0)
        for second in range(8):
            clock.simulated.monotonic_s += 1
            frames = {0x359: "08000000", **({} if second else {0x356: "B414F6FF"})}
            for identifier, data in frames.items():
                bus.send(can.Message(arbitration_id=identifier, is_extended_id=False, data=bytes.fromhex(data)))
            readings += source.read(0)
    assert [one.current_a for one in readings] == [-1, None, None, None, None]
    assert all(one.flags["protection.temperature_high"] for one in readings)


def test_silence_and_a_current_that_is_about_to_come_give_no_such_reading():
    sampler = Sampler(1, 5)
    assert sampler.add(0, {"cell_v.1": 3.3}) is None and sampler.idle(0) is None and sampler.idle(0.5) is None
    assert sampler.add(0.6, {"voltage_v": 13, "current_a": 1}).current_a == 1
    assert [sampler.idle(time_s) for time_s in range(1, 20)] == [None] * 19


def config(tmp_path, *sources):
    pack = "[[packs]]\nname = 'p{}'\nchemistry = 'nmc'\ncapacity_ah = 100\nseries = 4\nsource = {{ {} }}\n"
    packs = "".join(pack.format(at, source) for at, source in enumerate(sources, 1))
    (tmp_path / "bms.toml").write_text(packs + "[http]\nport = 0\n")
    return tmp_path / "bms.toml"


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ("type = 'seplos-v2', port = 'alias', address = 1", "the same address"),
        ("type = 'pace', port = 'port', address = 2, baud = 19200", "9600 baud 8N1 and the other 19200"),
        ("type = 'daly', port = 'port'", "each have an address"),
    ],
)
def test_packs_that_cannot_share_a_line_are_refused_by_the_check(tmp_path, second, cause):
    (tmp_path / "alias").symlink_to(tmp_path / "port")
    assert_refused(bms("run", config(tmp_path, "type = 'pace', port = 'port'", second), "--check"), cause)


def test_the_daemon_reads_a_rack_in_which_one_pack_is_silent(tmp_path):
    sources = (f"type = 'seplos-v2', port = 'port', address = {one}, period_s = 0.2" for one in (1, 2, 3))
    with (
        LiveDevice(tmp_path / "port", Rack("seplos-v2", [1, 3]), STATE),
        DaemonProcess(config(tmp_path, *sources)) as daemon,
    ):
        until(lambda: [daemon.get(f"api/packs/p{one}/state")["current_a"] for one in (1, 2, 3)] == [1, None, 3])
        assert daemon.stop() == 0
