"""The text logs of CAN adapters, J1939, and a BMS that must be asked."""

import csv
import json
import random
import struct
from contextlib import closing, suppress

import can
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms_bridge import InputError, LogOptions, clock, new_source, read_log
from bms_bridge.can.decoders import new_decoder, read_map
from bms_bridge.can.formats import Frame
from bms_hil.rig.devices import Daly, PackState
from helpers import bms

STATE = PackState(1.0, 13.2, -4.5, 21.0, (3.3, 3.29, 3.31, 3.3), ("short_circuit",))
CASES = [
    "canedge_export.csv",
    "canhacker.trc",
    "gvret_numeric_flags.csv",
    "j1939_not_available.log",
    "j1939_other_source_address.log",
    "savvycan_stale_first_frames.csv",
    "usb_can_analyzer.txt",
]
DBC = """VERSION ""
BO_ 2364575998 Pack: 8 BMS
 SG_ Volts : 0|16@1+ (0.05,0) [0|3212.75] "V" X
 SG_ Amps : 16|16@1+ (0.05,-1600) [-1600|1612.75] "A" X
 SG_ Heat : 32|8@1+ (1,-40) [-40|210] "degC" X
 SG_ Short : 40|2@1+ (1,0) [0|3] "" X
BO_ 2559590401 Asked: 8 BMS
 SG_ Millivolts : 0|16@1+ (1,0) [0|65535] "mV" X
BA_DEF_ "ProtocolType" STRING ;
BA_ "ProtocolType" "J1939";
"""
SIGNALS = "voltage = 'Volts'\ncurrent = 'Amps'\ntemperatures = 'Heat'\nprotections.short_circuit = 'Short'\n"
# A header, and a frame's line from its seconds. The clocks that start over do so within these logs.
LOGS = {
    "canedge": (
        "TimestampEpoch;BusChannel;ID;IDE;DLC;DataLength;Dir;EDL;BRS;ESI;RTR;DataBytes",
        lambda s: f"{1.7e9 + s};1;356;0;4;4;0;0;0;0;0;A0149CFF",
    ),
    "gvret": (
        "Time Stamp,ID,Extended,Bus,DLC,D1,D2,D3,D4,D5,D6,D7,D8",
        lambda s: f"{1000 * s},356,0,1,4,a0,14,9c,ff,0,0,0,0",
    ),
    "savvycan": (
        "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4",
        lambda s: f"{1_000_000 * s},0x356,FALSE,Rx,0,4,A0,14,9C,FF",
    ),
    "canhacker": (
        "@ TEXT @ 3 @ 64 @ 0 @ 9 @ 9 @",
        lambda s: f"{(s + 50) % 60:02},000100\t1\t0004\t356\t4\tA0 14 9C FF            \t00000000\t AB ",
    ),
    "canhacker 2": (
        "Time   ID     DLC Data                    Comment",
        lambda s: f"{(s + 50) % 60:02}.120 356      4 A0 14 9C FF             ",
    ),
    "usb-can": (
        "NO Direction Time Scale",
        lambda s: (
            f"{s} Receive {(23 + (s > 59)) % 24}:{(59 + s // 60) % 60}:{s % 60}:5 "
            "Data frame Standard frame 0x0356 4 a0 14 9c ff"
        ),
    ),
}


def log_text(kind, seconds=range(0, 130, 5)):
    header, line = LOGS[kind]
    return "\n".join([header, *map(line, seconds)]) + "\n"


def report(tmp_path, text, *flags):
    (tmp_path / "log").write_text(text)
    return json.loads(bms("inspect", tmp_path / "log", "--can", "pylontech", "--json", *flags).stdout)


def j1939(tmp_path, text=SIGNALS):
    (tmp_path / "pack.dbc").write_text(DBC)
    (tmp_path / "map.toml").write_text(f"dbc = 'pack.dbc'\n{text}")
    return new_decoder(read_map(str(tmp_path / "map.toml")))


def pack_frame(identifier, *raws):
    return Frame(0.0, identifier, True, struct.pack("<HHBB2x", *(raws or (1000, 32_000, 60, 0))))


@pytest.mark.parametrize("case", CASES)
def test_each_case(corpus, monkeypatch, case):
    monkeypatch.chdir(corpus / "cases")
    rows = {row["file"]: row for row in csv.DictReader((corpus / "cases/expected.csv").read_text().splitlines())}
    assert sorted(name for name in rows if name.startswith("can/")) == [f"can/{name}" for name in CASES]
    row = rows[f"can/{case}"]
    found = json.loads(bms("inspect", row["file"], *row["flags"].split(), "--json").stdout)
    names = ("rows", "duration_s", "v_min", "v_max", "i_min_a", "i_max_a")
    assert [found[name] for name in names] == pytest.approx([float(row[name]) for name in names], abs=0.005)
    assert any("left out" in warning for warning in found["warnings"]) == ("stale" in case or "available" in case)


@pytest.mark.parametrize("kind", LOGS)
def test_each_kind_keeps_its_time_and_tells_of_a_damaged_line(tmp_path, kind):
    text = log_text(kind)
    found = report(tmp_path, text + text.splitlines()[-1].replace("356", "2.00E+02"))
    assert [found[name] for name in ("format", "rows", "duration_s", "i_min_a")] == [kind.split()[0], 26, 125, -10]
    assert any("left out: 1, from line 28" in warning for warning in found["warnings"])


def test_the_unit_of_a_log_s_time_can_be_overruled(tmp_path):
    assert report(tmp_path, log_text("gvret"), "--time-unit", "us")["duration_s"] == 0.125


def test_remote_and_extended_frames_are_not_taken_for_the_pack_s(tmp_path):
    lines = ["51,0\t1\t0005\t00000356\t4\t00 01 00 00\t00000000", "52,0\t1\t0006\t356\t4\t00 01 00 00\t00000000"]
    found = report(tmp_path, log_text("canhacker", [0]) + "\n".join(lines))
    assert (found["frames"], found["rows"], found["v_min"]) == (2, 1, 52.8)


@pytest.mark.parametrize(
    ("seconds", "rows", "duration_s"),
    [
        ([500, 501, 300, *range(20)], 20, 19),
        ([0, *range(10**7, 10**7 + 20)], 20, 19),
        ([*range(20), *range(30)], 50, 48),  # A logger that restarted loses nothing.
        ([0, *range(600, 620)], 21, 619),
    ],
)
def test_only_a_few_frames_ahead_of_a_break_in_the_clock_are_stale(tmp_path, seconds, rows, duration_s):
    found = report(tmp_path, log_text("savvycan", seconds))
    assert (found["message_frames"], found["duration_s"], found["frames"]) == (rows, duration_s, len(seconds))


@pytest.mark.parametrize("kind", LOGS)
def test_a_mangled_log_is_read_or_refused_and_a_long_line_is_refused(tmp_path, kind):
    rng = random.Random(4)
    path = tmp_path / "log"
    read = 0
    for _ in range(40):
        data = bytearray(log_text(kind, range(6)).encode())
        for _ in range(rng.randrange(1, 5)):
            at = rng.randrange(len(data))
            junk = rng.choice([rng.randbytes(1), b"\0\0", b'"', b"\n", b",", b";", b"-", b"9" * 400, b"1e999", b""])
            data[at : at + rng.choice([len(junk), 1, 9])] = junk
        path.write_bytes(data)
        with suppress(InputError):
            read += bool(list(read_log(path, LogOptions(can="pylontech"))))
    assert read > 10
    path.write_text(log_text(kind) + "1" * 100_000)
    with pytest.raises(InputError, match="a line of over"):
        list(read_log(path, LogOptions(can="pylontech")))


def test_j1939_codes_are_no_measurement(tmp_path):
    decoder = j1939(tmp_path)
    assert list(decoder.decode(pack_frame(0x0CF090FE, 0xFAFF, 0xFAFF, 0xFA, 2)).values()) == [3212.75, 1612.75, 210, 1]
    assert list(decoder.decode(pack_frame(0x0CF090FE, 0xFB00, 0xFE12, 0xFB, 3)).values()) == [None] * 4
    wide = j1939(tmp_path, "voltage = 'Millivolts'")
    assert [wide.decode(pack_frame(0x18904001, raw, 0, 0, 0))["voltage_v"] for raw in (65_000, 0xFFFF)] == [65, None]
    plain = j1939(tmp_path, SIGNALS + "j1939 = false")
    assert plain.decode(pack_frame(0x0CF090FE, 0xFFFF, 0, 0, 0))["voltage_v"] == 3276.75
    assert plain.decode(pack_frame(0x0CF090F3)) == {}


def test_j1939_is_matched_by_group_and_two_batteries_are_kept_apart(tmp_path):
    identifiers = (0x18F090F3, 0x0CF090F4, 0x0CF091F3, 0x0DF090F3, 0x0CF090F3)
    decoder = j1939(tmp_path)
    assert [bool(decoder.decode(pack_frame(one))) for one in identifiers] == [True, False, False, False, True]
    assert "0xf3 is read, and not 0xf4" in decoder.warnings["senders"]
    chosen = j1939(tmp_path, SIGNALS + "address = 0xF4")
    assert [bool(chosen.decode(pack_frame(one))) for one in identifiers] == [False, True, False, False, False]
    with pytest.raises(InputError, match="j1939 = true"):
        j1939(tmp_path, SIGNALS + "address = 1\nj1939 = false")


def test_an_addressed_group_is_taken_for_any_destination_but_not_as_a_request(tmp_path):
    decoder = j1939(tmp_path, "voltage = 'Millivolts'")
    identifiers = (0x18900140, 0x18908001, 0x18904001, 0x18908001)
    assert [bool(decoder.decode(pack_frame(one))) for one in identifiers] == [False, True, True, False]


def daly_frames(board, command, state=STATE):
    replies = Daly().answer(bytes([0xA5, 0x40, command, 8]) + bytes(9), state)
    return [(0x18004000 | command << 16 | board, replies[at + 4 : at + 12]) for at in range(0, len(replies), 13)]


def run_on_a_bus(monkeypatch, table, answer):
    """Two simulated seconds."""
    monkeypatch.setattr(clock, "simulated", clock.Simulated(100.0, 0.0, "boot"))
    sent = []
    readings = []
    source = new_source({"type": "can", "interface": "virtual", "channel": "asked", **table})
    with can.Bus("asked", "virtual") as bus, closing(source):
        for _ in range(32):
            clock.simulated.monotonic_s += 1 / 16
            readings += source.read(0)
            while request := bus.recv(0):
                sent.append((request.arbitration_id, request.is_extended_id, request.data.hex()))
                for identifier, data in answer(request.arbitration_id):
                    bus.send(can.Message(arbitration_id=identifier, data=data))
    return sent, readings


def test_daly_is_asked_and_only_its_own_board_is_read(monkeypatch):
    def answer(identifier):
        command = identifier >> 16 & 0xFF
        return daly_frames(1, command, STATE._replace(current_a=9)) + daly_frames(2, command)

    sent, readings = run_on_a_bus(monkeypatch, {"protocol": "daly", "address": 2}, answer)
    assert sent == [(0x18000240 | command << 16, True, "00" * 8) for command in b"\x94\x95\x91\x92\x93\x98\x90"] * 2
    assert [(*one[1:3], one.bms_soc, one.temperatures_c[0]) for one in readings] == [(13.2, -4.5, 0.5, 21)] * 2
    assert readings[0].cell_voltages_v.tolist() == list(STATE.cells_v) and readings[0].flags["protection.short_circuit"]
    assert run_on_a_bus(monkeypatch, {"protocol": "daly", "listen_only": True}, answer) == ([], [])


def test_a_map_s_own_requests_are_sent_each_period(monkeypatch, tmp_path):
    j1939(tmp_path)
    requests = [{"id": 0x18900140}, {"id": 0x305, "data": "01 ff"}]
    table = {"dbc": str(tmp_path / "pack.dbc"), "voltage": "Millivolts", "requests": requests}
    sent, readings = run_on_a_bus(monkeypatch, table, lambda _: [(0x18904001, struct.pack("<H6x", 13_200))])
    assert sent == [(0x18900140, True, "00" * 8), (0x305, False, "01ff")] * 2 and readings[0].voltage_v == 13.2
    with pytest.raises(InputError, match=r"requests\[0\].*in hex"):
        run_on_a_bus(monkeypatch, table | {"requests": [{"id": 1, "data": "zz"}]}, None)


def test_a_log_of_daly_needs_no_dbc(tmp_path):
    frames = [(0x18900140, bytes(8)), *daly_frames(3, 0x90), *daly_frames(4, 0x90, STATE._replace(current_a=9))]
    lines = (f"({second}.0) can0 {key:08X}#{data.hex()}\n" for second in range(5) for key, data in frames)
    (tmp_path / "log").write_text("".join(lines))
    found = json.loads(bms("inspect", tmp_path / "log", "--can", "daly", "--json").stdout)
    assert (found["rows"], found["v_min"], found["i_max_a"]) == (5, 13.2, -4.5)
    assert any("address = 0x04" in warning for warning in found["warnings"])


@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(st.lists(st.tuples(st.integers(0x8F, 0x99), st.integers(0, 255), st.binary(min_size=7, max_size=9))))
def test_any_daly_frames_decode_to_finite_values(frames):
    decoder = new_decoder(read_map("daly"))
    for command, board, data in frames:
        values = decoder.decode(Frame(0.0, 0x18004000 | command << 16 | board, True, data))
        assert all(abs(value) < 1e7 for value in values.values())
