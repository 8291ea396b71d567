"""The protocols of packs with an address: the cases, the flags, and what no stream of bytes may do to a decoder."""

import csv
import random
import struct
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms_bridge import InputError, new_source
from bms_bridge.sampler import tripped_value
from bms_bridge.serial.ascii_frames import ascii_frame
from bms_bridge.serial.jbd import Jbd
from bms_bridge.serial.modbus import rtu_frame
from bms_bridge.serial.recognise import DECODERS, recognise
from bms_hil.rig.devices import DEVICES, Daly, Device, PackState
from helpers import until
from live_device import LiveDevice

STATE = PackState(1.0, 13.2, -4.5, 21.0, (3.3, 3.29, 3.31, 3.3))
NAMES = ["daly-81", "daly-d2", "jbd-up16s", "jk-pb", "pace", "pylontech-rs485", "seplos-v2", "seplos-v3"]
# By file: the source, its settings, and the SoC and the cells' probes that the layout gives.
CASES = {
    "daly_board_2": ("daly", {"address": 2}, 0.64, []),
    "daly_modbus_81": ("daly-81", {}, 0.64, [21, 22]),
    "daly_modbus_d2": ("daly-d2", {}, 0.64, [21, 22]),
    "jbd_large_pack_fet_flag": ("jbd", {}, 0.64, [21.4]),
    "jbd_large_pack_tail_flag": ("jbd", {}, 0.64, [21.4]),
    "jbd_up16s": ("jbd-up16s", {}, 0.64, [20.5, 20.6, 20.7, 20.8]),
    "jk_pb_rs485": ("jk-pb", {}, 0.64, [21.2, 21.8]),
    "pace_v25": ("pace", {}, 0.64, [21.0, 21.2, 21.4, 21.6]),
    "pylontech_rs485": ("pylontech-rs485", {}, 0.64, [21.2, 21.4, 21.6, 22.0]),
    "seplos_v2": ("seplos-v2", {}, 0.64, [21.0, 21.2, 21.4, 21.6]),
    "seplos_v3_modbus": ("seplos-v3", {}, 0.64, [21.0, 21.2, 21.4, 21.6]),
}
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=25)


class Recorded(Device):
    """Answers the very requests of a case, and no others."""

    def __init__(self, path):
        lines = [bytes.fromhex(line[1:]) for line in path.read_text().splitlines()]
        self.replies = dict(zip(lines[::2], lines[1::2], strict=True))
        self.traffic = b"".join(lines)

    def answer(self, request, state):
        return b"".join(reply for asked, reply in self.replies.items() if asked in request)


def decoder_of(name, **more):
    return new_source({"type": name, "port": "unopened", **more}).new_decoder()


def traffic(name, state=STATE, **address):
    """One round as a listener hears it."""
    device = DEVICES[name](**address)
    return b"".join(request + device.answer(request, state) for request in decoder_of(name, **address).requests())


def merged(frames):
    return {name: value for values in frames for name, value in values.items()}


def trouble(values):
    return {name for name, state in values.items() if state is not None and state == tripped_value(name)}


@pytest.mark.parametrize("case", CASES)
def test_each_case_is_read_from_a_port(corpus, tmp_path, case):
    rows = {row["file"]: row for row in csv.DictReader((corpus / "cases/serial_expected.csv").read_text().splitlines())}
    assert set(rows) == {f"serial/{name}.hex" for name in CASES}
    row = rows[f"serial/{case}.hex"]
    name, more, soc, probes_c = CASES[case]
    table = {"type": name, "port": str(tmp_path / "port"), "period_s": 0.01, "reply_timeout_s": 0.05, **more}
    with (
        LiveDevice(tmp_path / "port", Recorded(corpus / "cases" / row["file"]), STATE),
        closing(new_source(table)) as source,
    ):
        reading = until(lambda: [one for one in source.read(0.05) if one.cells_v and one.voltage_v])[0]
        assert any("100 mA" in warning for warning in source.warnings) == (name == "jbd")
    assert (reading.voltage_v, reading.current_a) == (float(row["voltage_v"]), float(row["current_a"]))
    assert reading.cell_voltages_v.tolist() == list(map(float, row["cells_v"].split()))
    assert (reading.bms_soc, reading.temperatures_c) == (soc, probes_c)


@pytest.mark.parametrize("case", CASES)
def test_each_case_is_named_and_no_other_decoder_reads_it(corpus, case):
    recorded = Recorded(corpus / f"cases/serial/{case}.hex")
    name = CASES[case][0]
    for data in (recorded.traffic, b"".join(recorded.replies.values())):
        assert recognise(data)[0] == name
        assert [other for other, new in DECODERS.items() if any(new().feed(data))] == [name]


def test_the_older_captures_are_named_and_noise_is_not(corpus):
    for make in ("jbd", "jk", "daly"):
        data = b"".join(
            bytes.fromhex(line[1:])
            for path in (corpus / "serial" / make).glob("*.hex")
            for line in path.read_text().splitlines()
        )
        assert recognise(data[:4096])[0] == make
    assert recognise((corpus / "serial/vedirect/bmv702.bin").read_bytes()[:4096]) == ("vedirect", [])
    assert recognise(random.Random(1).randbytes(20_000)) is None
    assert recognise(traffic("daly-81", address=3) + traffic("daly-81", address=2)) == ("daly-81", [2, 3])


@pytest.mark.parametrize(
    ("step_ma", "current_a", "remaining_ah"), [(None, -42.5, 448), (100, -42.5, 448), (10, -4.25, 44.8)]
)
def test_the_setting_overrules_a_jbd_s_mark_and_ends_the_warning(corpus, step_ma, current_a, remaining_ah):
    decoder = Jbd(step_ma)
    values = merged(decoder.feed(Recorded(corpus / "cases/serial/jbd_large_pack_tail_flag.hex").traffic))
    assert (values["current_a"], values["bms_remaining_ah"]) == (current_a, remaining_ah)
    assert bool(decoder.warnings) == (step_ma is None)


def test_only_reads_are_sent_but_for_the_one_poll_of_jk_pb():
    assert [request.hex() for request in decoder_of("jk-pb").requests()] == ["011016200001020000d6f1"]
    for name, function_at, reads in (
        *(
            (name, slice(1, 2), {b"\1", b"\3", b"\4", b"\x78"})
            for name in ("daly-81", "daly-d2", "jbd-up16s", "seplos-v3")
        ),
        *((name, slice(7, 9), {b"42", b"44"}) for name in ("pace", "pylontech-rs485", "seplos-v2")),
    ):
        assert {request[function_at] for request in decoder_of(name).requests()} <= reads
    with pytest.raises(InputError, match=r"master.*listen_only"):  # To Modbus, a write to 0 is a write to all.
        decoder_of("jk-pb", address=0)


@pytest.mark.parametrize("name", NAMES)
def test_a_trip_and_an_open_switch_are_seen_and_clear(name):
    state = STATE._replace(protections=("temperature_high", "cell_voltage_low"), charge_on=False)
    wanted = {"protection.temperature_high", "protection.cell_voltage_low", "charge_switch"}
    assert trouble(merged(decoder_of(name).feed(traffic(name, state)))) == wanted
    healthy = merged(decoder_of(name).feed(traffic(name)))
    assert trouble(healthy) == set() and wanted < set(healthy)


@pytest.mark.parametrize(
    ("name", "address", "status", "wanted"),
    [
        (
            "seplos-v2",
            0,
            "0000 14 00 01 00 00 20 00 01" + "00" * 13,
            {"warning.cell_voltage_high", "protection.short_circuit", "charge_switch"},
        ),
        (
            "seplos-v2",
            0,
            "0001 14 00 00 08 40 00 00 03 FFFF 02" + "00" * 10,
            {"warning.pack_voltage_low", "protection.temperature_low"},
        ),
        (
            "pace",
            1,
            "000000 40 80 0A 31 00 FFFF 00 80",
            {"protection.short_circuit", "warning.soc_high", "warning.soc_low", "discharge_switch"},
        ),
        (
            "pylontech-rs485",
            2,
            "020000 80 0A 40 00 00",
            {"warning.charge_current_high", "protection.pack_voltage_low", "discharge_switch"},
        ),
        ("pylontech-rs485", 2, "0006 000000 00 06 80 00 00", set()),
    ],
)
def test_ascii_alarms_written_out_by_their_descriptions(name, address, status, wanted):
    decoder = decoder_of(name)
    (values,) = decoder.feed(ascii_frame(decoder.version, address, 0, bytes.fromhex(f"0001 02 0000 01 00 {status}")))
    assert trouble(values) == wanted and "charge_switch" in values


def test_a_pylontech_reply_for_all_modules_gives_each_its_own():
    def module(current):
        return bytes.fromhex(f"02 0CE4 0CE4 02 0BB8 0B7D {current} 19C8 FFFF 04 FFFF 0007 009088 012110")

    reply = ascii_frame(0x20, 2, 0, b"\x11\x02" + module("FFF6") + module("0014"))
    found = [merged(decoder_of("pylontech-rs485", address=address).feed(reply)) for address in (2, 3, 4)]
    assert [values.get("current_a") for values in found] == [-1.0, 2.0, None]
    assert [found[1][name] for name in ("bms_soc", "bms_remaining_ah", "temperature_c.1")] == [0.5, 37, 21]


def test_a_pace_pack_is_found_behind_fields_that_were_not_counted():
    pack = "02 0CE4 0CE4 01 0BB8 {} 19C8 1388 03 2710 0001 2710 02 0000"
    reply = ascii_frame(0x25, 1, 0, bytes.fromhex("0002" + pack.format("0064") + pack.format("00C8")))
    assert [merged(decoder_of("pace", address=one).feed(reply))["current_a"] for one in (1, 2)] == [1, 2]


def test_a_refusal_and_another_version_are_explained():
    decoder = decoder_of("pylontech-rs485")
    assert decoder.feed(ascii_frame(0x25, 2, 1, b"")) == [] and "source pace" in decoder.warnings["reply"]
    assert decoder.feed(ascii_frame(0x20, 2, 4, b"")) == [{}] and "refuses" in decoder.warnings["reply"]
    assert merged(decoder.feed(traffic("pylontech-rs485")))["current_a"] == -4.5 and not decoder.warnings


@pytest.mark.parametrize("name", NAMES)
def test_a_listener_takes_only_its_own_pack(name):
    data = b"".join(traffic(name, STATE._replace(current_a=address), address=address) for address in (3, 4, 5))
    decoder = decoder_of(name, address=4)
    assert [values["current_a"] for values in decoder.feed(data) if "current_a" in values] == [4]
    assert len(decoder.heard) == 3


@pytest.mark.parametrize("numbered", [True, False])
def test_a_daly_board_is_known_by_its_number_or_else_by_who_was_asked(numbered):
    decoders = {board: decoder_of("daly", address=board) for board in (1, 2)}
    data = b""
    for board, decoder in decoders.items():
        request = decoder.requests()[-1]
        device = Daly(0x3F + board)
        device._board = board if numbered else 1
        data += request + device.answer(request, STATE._replace(current_a=board))
    assert [[values["current_a"] for values in one.feed(data)] for one in decoders.values()] == [[1], [2]]


def test_the_totals_of_a_seplos_bank_are_not_taken_for_cells():
    totals = rtu_frame(0, b"\4\x34" + struct.pack(">26H", 3300, *[0] * 25))
    assert decoder_of("seplos-v3").feed(rtu_frame(0, bytes.fromhex("04 2000 001A")) + totals) == [{}]


@pytest.mark.parametrize("name", NAMES)
@seeded
@given(data=st.data())
def test_a_good_round_gets_through_in_any_pieces_after_any_garbage(name, data):
    other = traffic(name, STATE._replace(current_a=9.0))
    ends = st.integers(0, len(other))
    junk = st.binary(max_size=40) | st.tuples(ends, ends).map(lambda pair: other[slice(*pair)])
    stream = b"".join(data.draw(st.lists(junk, max_size=8))) + traffic(name)
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)), max_size=20)))
    decoder = decoder_of(name)
    values = merged(
        one for pair in zip([0, *cuts], [*cuts, None], strict=True) for one in decoder.feed(stream[slice(*pair)])
    )
    assert (values["voltage_v"], values["current_a"], values["cell_v.2"]) == (13.2, -4.5, 3.29)


@pytest.mark.parametrize("name", NAMES)
def test_no_flood_grows_a_buffer_and_no_flipped_bit_gives_a_wrong_value(name):
    decoder = decoder_of(name)
    request = decoder.requests()[-1]
    good = DEVICES[name]().answer(request, STATE)
    floods = [
        good[:3],
        good[:13],
        good[:-1],
        b"\0",
        b"~200046004FFE",
        b"\1\x78\0\0\0\0\xff\xff",
        random.Random(3).randbytes(2500),
    ]
    for flood in floods:
        for _ in range(2):
            decoder.feed(flood * (2500 // len(flood)))
            assert len(getattr(decoder, "_framing", decoder)._finder._buffer) <= 4096
    right = decoder.feed(request + good)[-1]
    assert right["current_a"] == -4.5
    for at in range(len(good)):
        bad = good[:at] + bytes([good[at] ^ 1 << at % 8]) + good[at + 1 :]
        assert all(values.items() <= right.items() for values in decoder.feed(request + bad))


@settings(seeded, max_examples=150)
@given(edits=st.lists(st.tuples(st.integers(0, 298), st.integers(0, 255)), max_size=6), cut=st.integers(1, 299))
def test_any_content_under_a_good_checksum_decodes_or_is_ignored(edits, cut):
    def mangled(data, size):
        data = bytearray(data)
        for at, byte in edits:
            data[at % len(data)] = byte
        return bytes(data[:size])

    for name in NAMES:
        decoder = DECODERS[name]()
        for request in REQUESTS[name]:
            good = DEVICES[name]().answer(request, STATE)
            if name == "jk-pb":
                report = good[:4] + mangled(good[4:299], 295)
                frame = report + bytes([sum(report) & 0xFF]) + good[300:]
            elif good.startswith(b"~"):
                frame = ascii_frame(decoder.version, 1, 0, mangled(bytes.fromhex(good[13:-5].decode()), cut))
            elif name == "jbd-up16s":
                data = mangled(good[8:-2], cut)
                frame = rtu_frame(1, good[1:6] + struct.pack(">H", len(data)) + data)
            else:  # Another host reads any part of the registers.
                skipped = edits[0][0] % 64 if edits else 0
                data = mangled(good[3:-2], 2 * cut)
                asked = struct.pack(">BHH", request[1], int.from_bytes(request[2:4], "big") + skipped, len(data) // 2)
                frame = rtu_frame(request[0], asked) + rtu_frame(good[0], bytes([good[1], len(data)]) + data)
            found = decoder.feed(frame)
            assert len(found) <= 1 and all(value is None or abs(value) < 1e8 for value in merged(found).values())


REQUESTS = {name: decoder_of(name).requests() for name in NAMES}
