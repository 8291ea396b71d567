"""One contract for every source, then what is particular to each."""

import json
import struct
import subprocess
import sys
import time
from contextlib import closing

import can
import pytest

from bms_bridge import InputError, new_source
from bms_bridge.can.dbc import load_dbc
from bms_bridge.can.estimates import DBC
from bms_bridge.sources.registry import source_names
from bms_hil.rig.devices import DEVICES, PackState
from helpers import HEADER, assert_refused, bms, source_table, until
from live_device import LiveDevice

STATE = PackState(1.0, 13.2, -4.5, 21.0, (3.3, 3.29, 3.31, 3.3))


class LiveFile:
    """A cycler, with the same handles as a device."""

    heard = b""

    def __init__(self, path):
        self.path, self.state = path, STATE
        self.plug()

    def plug(self):
        self.path.write_text(HEADER + ",Temperature / degC\n" + ",".join(map(str, self.state[:4])) + "\n")

    def unplug(self):
        self.path.unlink(missing_ok=True)


def next_reading(source, test=lambda reading: True):
    return until(lambda: [reading for reading in source.read(0.05) if test(reading)])[-1]


# These two need a register map, and are held to the same in test_modbus.py.
@pytest.mark.parametrize("name", sorted(set(source_names()) - {"modbus-rtu", "modbus-tcp", "mqtt"}))
def test_the_contract(tmp_path, name):
    path = tmp_path / "port"
    polled = name not in ("can", "file", "lines", "link", "vedirect")
    with pytest.raises(InputError, match=r"source: .*`colour`"):
        new_source(source_table(name, path) | {"colour": 1})
    with closing(new_source(source_table(name, path))) as source:
        assert source.read(0.01) == [] and str(path) in source.problem

        device = LiveFile(path) if name == "file" else LiveDevice(path, DEVICES[name](), STATE)
        try:
            reading = next_reading(source)
            assert source.problem is None and source.warnings == []
            assert (reading.voltage_v, reading.current_a, reading.temperatures_c[0]) == (13.2, -4.5, 21)
            assert all(0 <= reading.ages_s[signal] < 30 for signal in reading.signals)
            assert reading.clock or 0 <= time.monotonic() - reading.time_s < 10
            assert reading.bms_soc == (0.5 if polled else None)
            if name not in ("file", "vedirect", "can"):
                assert next_reading(source).cells_v == dict(enumerate(STATE.cells_v, 1))

            source.send({"soc": 0.5}, 0)
            device.unplug()
            until(lambda: (source.read(0.05), name == "file" or source.problem)[1])
            device.state = STATE._replace(time_s=2.0, current_a=7.0)
            device.plug()
            assert next_reading(source, lambda reading: reading.current_a == 7).voltage_v == 13.2
        finally:
            device.unplug()
    source.close()
    heard = device.heard
    if polled:
        for request in source.new_decoder().requests():
            heard = heard.replace(request, b"")
    assert heard.strip(b"CO\r" if name == "can" else b"") == b""  # Those open and close the slcan adapter.


def test_reopening_backs_off(tmp_path, monkeypatch):
    source, now_s, tries = new_source(source_table("jbd", tmp_path / "gone")), [0.0], []
    connect = source.connect
    monkeypatch.setattr(source, "connect", lambda: (tries.append(now_s[0]), connect()))
    monkeypatch.setattr(time, "monotonic", lambda: now_s[0])
    monkeypatch.setattr(time, "sleep", lambda seconds: now_s.__setitem__(0, now_s[0] + seconds))
    while now_s[0] < 15:
        source.read(1.0)
    assert tries == [0, 0.25, 0.75, 1.75, 3.75, 7.75, 12.75]


def test_a_port_in_use_is_left_alone(tmp_path):
    with LiveDevice(tmp_path / "port", DEVICES["link"](), STATE):
        first, second = (new_source(source_table("link", tmp_path / "port")) for _ in range(2))
        with closing(first):
            next_reading(first)
            assert second.read(0.01) == [] and "another program" in second.problem


def test_slcan_outlives_garbage(tmp_path):
    with (
        LiveDevice(tmp_path / "port", DEVICES["can"](), STATE) as device,
        closing(new_source(source_table("can", tmp_path / "port"))) as source,
    ):
        next_reading(source)
        device.port.write(b"t35\rtzzz9\r\xff\xfe\r")
        device.state = STATE._replace(current_a=3.0)
        next_reading(source, lambda reading: source.problem or reading.current_a == 3)
        assert source.problem is None


def test_a_virtual_bus_is_averaged_and_gets_estimates_only_when_asked():
    table = {"type": "can", "interface": "virtual", "channel": "pack", "protocol": "pylontech", "period_s": 0.2}
    with (
        can.Bus("pack", "virtual") as bus,
        closing(new_source(table)) as quiet,
        closing(new_source(table | {"send_estimates": True})) as talker,
    ):
        quiet.read(0), talker.read(0)
        for step in range(100):
            bus.send(
                can.Message(arbitration_id=0x356, is_extended_id=False, data=struct.pack("<hh", 5000, step % 2 * 200))
            )
            time.sleep(0.005)
        readings = quiet.read(0.1)
        assert 2 <= len(readings) < 50 and 0 < readings[1].current_a < 20
        quiet.send({"soc": 0.9}, 0)
        assert bus.recv(0.05) is None
        talker.send({"soc": 0.5, "eod_s": 1e9, "soh": None}, 3)
        database, values = load_dbc(DBC), {}
        while message := bus.recv(0.05):
            values |= database.decode_message(message.arbitration_id, message.data)
        assert (values["soc"], values["eod_s"], values["soh"], values["alarms"]) == (0.5, (1 << 21) - 2, "unknown", 3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_is_followed_through_partial_lines_and_rotation(tmp_path, encoding):
    path, seen = tmp_path / "log.csv", []

    def times():
        for _ in range(4):
            seen.extend(source.read(0.0))
            time.sleep(0.07 if source.problem else 0)
        return [reading.time_s for reading in seen]

    with closing(new_source({"type": "file", "path": str(path)})) as source:
        with path.open("w", encoding=encoding) as file:
            print(HEADER, "0,4.1,-1.5", "1,4.1,-1", sep="\n", end="", file=file, flush=True)
            assert times() == [0]
            print(".25", file=file, flush=True)
            assert times() == [0, 1] and seen[1].current_a == -1.25
            path.rename(tmp_path / "log.1")
            print("2,4.1,-1", file=file, flush=True)
        path.write_text("Voltage / mV,Test Time / s,Current / A\n4100,3,-1\n")
        assert until(lambda: times() == [0, 1, 2, 3])
        path.write_text("".join(f"4100,{second},-1\n" for second in range(4, 12)))  # Cut short, and regrown.
        assert until(lambda: times() == list(range(12)))
    assert {reading.voltage_v for reading in seen} == {4.1} and len({reading.clock for reading in seen}) == 3


def test_another_package_adds_a_source(tmp_path, monkeypatch):
    (info := tmp_path / "acme-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[bms_edge.sources]\nacme = acme:Acme\nbroken = acme:Absent\n")
    page = (DBC.parents[3] / "docs/sources.md").read_text()
    (tmp_path / "acme.py").write_text(page.split("```python\n")[-1].split("```")[0])
    (tmp_path / "voltage_now").write_text("12500000")
    (tmp_path / "current_now").write_text("-2000000")
    monkeypatch.syspath_prepend(tmp_path)
    assert "12.500 V" in bms("inspect", tmp_path, "--source", "acme", "--seconds", 0.3).stdout
    assert_refused(bms("inspect", "x", "--source", "broken"), "failed to load")
    assert_refused(bms("inspect", "x", "--source", "other"), "acme, broken, can")


@pytest.mark.parametrize(
    "flags",
    [
        ["--source", "jk"],
        [
            "--source",
            "can",
            "--can",
            "pylontech",
            "--set",
            "interface=slcan",
            "--set",
            "bus_options={sleep_after_open=0}",
        ],
    ],
    ids=["jk", "slcan"],
)
def test_inspect_shows_a_live_port_from_another_process(tmp_path, flags):
    with LiveDevice(tmp_path / "port", DEVICES[flags[1]](), STATE):
        command = [sys.executable, "-m", "bms_runtime", "inspect", tmp_path / "port", *flags, "--json"]
        with subprocess.Popen([*command, "--sign", "discharge-positive"], stdout=subprocess.PIPE) as process:
            shown = json.loads(process.stdout.readline() or "{}")
            process.terminate()
    assert (shown["voltage_v"], shown["current_a"], shown["ages_s"]["voltage_v"]) == (13.2, 4.5, 0)


def test_inspect_fails_on_a_port_that_says_nothing(tmp_path):
    result = bms("inspect", tmp_path / "port", "--source", "jbd", "--seconds", 0.2)
    assert result.exit_code == 1 and "Cannot open" in result.stderr
