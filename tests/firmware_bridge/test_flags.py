"""Each protocol's protections and switches, from frames written out by its description."""

import pytest

from bms_bridge import InputError, LogOptions, read_log
from bms_bridge.can.decoders import new_decoder, read_map
from bms_bridge.can.formats import Frame
from bms_bridge.sampler import Sampler, tripped_value
from bms_bridge.serial.daly import Daly
from bms_bridge.serial.jbd import Jbd
from bms_bridge.serial.jk import Jk
from bms_bridge.serial.lines import TextLines
from bms_bridge.serial.vedirect import VeDirect
from bms_hil.rig.devices import DEVICES, PackState
from helpers import bms

STATE = PackState(1.0, 13.2, -4.5, 21.0, (3.3, 3.29, 3.31, 3.3))
SERIAL = {"daly": Daly, "jbd": Jbd, "jk": Jk, "lines": TextLines, "vedirect": VeDirect}
DBC = """VERSION ""
BO_ 256 Pack: 3 BMS
 SG_ Volts : 0|8@1+ (1,0) [0|0] "V" X
 SG_ Short_A : 8|1@1+ (1,0) [0|0] "" X
 SG_ Short_B : 9|1@1+ (1,0) [0|0] "" X
 SG_ Relay_Open : 10|1@1+ (1,0) [0|0] "" X
 SG_ Heat : 16|2@1+ (1,0) [0|0] "" X
VAL_ 256 Heat 0 "fine" 1 "warm" 2 "error" 3 "SNA" ;
"""


def trouble(*frames):
    """The flags that are tripped and the switches that are open."""
    return {
        name
        for values in frames
        for name, state in values.items()
        if state is not None and state == tripped_value(name)
    }


def can_frame(identifier, text):
    return Frame(time_s=0.0, channel="can0", identifier=identifier, extended=False, data=bytes.fromhex(text))


def dbc_decoder(tmp_path, text):
    (tmp_path / "pack.dbc").write_text(DBC)
    (tmp_path / "map.toml").write_text(f"dbc = 'pack.dbc'\nvoltage = 'Volts'\n{text}")
    return new_decoder(read_map(str(tmp_path / "map.toml")))


@pytest.mark.parametrize(
    ("bits", "closed", "wanted"),
    [
        ("0000", "03", set()),
        ("0400", "00", {"protection.short_circuit", "charge_switch", "discharge_switch"}),
        ("0041", "02", {"protection.cell_voltage_high", "protection.temperature_high", "charge_switch"}),
        ("8000", "01", {"protection.other", "discharge_switch"}),
    ],
)
def test_jbd(bits, closed, wanted):
    body = bytes.fromhex(f"0019 0528 0000 01ED 01F4 0000 2C7C 0000 0000 {bits} 80 63 {closed} 04 01 0BA0")
    (values,) = Jbd().feed(b"\xdd\x03" + body + (0x10000 - sum(body)).to_bytes(2, "big") + b"\x77")
    assert trouble(values) == wanted and values["protection.cell_voltage_low"] == 0


@pytest.mark.parametrize(
    ("tags", "wanted"),
    [
        ("8B0000 8C0007", set()),
        ("8B0801 8C0001", {"protection.cell_voltage_low", "warning.soc_low", "discharge_switch"}),
        ("8B1020 8C000A", {"protection.charge_current_high", "protection.other", "charge_switch"}),
    ],
)
def test_jk(tags, wanted):
    data = f"7903010EED 80001D 81001E 82001C 8314EF 8480D0 850F 8602 87008B 8900008C00 8A000E {tags} C001"
    body = bytes.fromhex(f"00000000 060001 {data} 00000000 68")
    frame = b"NW" + (len(body) + 6).to_bytes(2, "big") + body
    (values,) = Jk().feed(frame + sum(frame).to_bytes(4, "big"))
    assert trouble(values) == wanted and values["protection.temperature_low"] == 0


@pytest.mark.parametrize(
    ("reply", "wanted"),
    [
        ("9808 0000000000000000", set()),
        ("9808 0120000000000000", {"warning.cell_voltage_high", "protection.temperature_high"}),
        (
            "9808 0000080010000400",
            {f"protection.{x}" for x in ("discharge_current_high", "switch_fault", "short_circuit")},
        ),
        ("9808 0000200000008003", {"warning.soc_high", "protection.other", "warning.other"}),
        ("9308 020001780003CB40", {"charge_switch"}),
    ],
)
def test_daly(reply, wanted):
    frame = bytes.fromhex("A501" + reply)
    (values,) = Daly().feed(frame + bytes([sum(frame) & 0xFF]))
    assert values and trouble(values) == wanted


@pytest.mark.parametrize(
    ("answers_from", "wanted"), [(0, list(range(70))), (99, [0, 1, 2, 60]), (9, [0, 1, 2, *range(60, 70)])]
)
def test_a_daly_that_keeps_its_faults_to_itself_is_seldom_asked(answers_from, wanted):
    decoder = Daly()
    asked = []
    for turn in range(70):
        requests = {request[2]: request for request in decoder.requests()}
        asked += [turn] * (0x98 in requests)
        if 0x98 in requests and turn < answers_from:
            decoder.unanswered()
        elif 0x98 in requests:
            decoder.feed(DEVICES["daly"]().answer(requests[0x98], STATE))
        assert decoder.feed(DEVICES["daly"]().answer(requests[0x90], STATE))[0]["current_a"] == -4.5
    assert asked == wanted and ("faults" in decoder.warnings) == (answers_from == 99)


@pytest.mark.parametrize(
    ("fields", "wanted"),
    [
        (b"Alarm\tOFF\r\nAR\t0", set()),
        (b"Alarm\tON\r\nAR\t65", {"warning.pack_voltage_low", "warning.temperature_high"}),
        (b"Alarm\tON\r\nAR\t8", {"warning.other"}),
        (b"Alarm\tOn", {"warning.other"}),
        (b"ERR\t17", {"warning.internal_fault"}),
    ],
)
def test_vedirect(fields, wanted):
    block = b"\r\nV\t12000\r\n" + fields + b"\r\nChecksum\t"
    (values,) = VeDirect().feed(block + bytes([-sum(block) & 0xFF]))
    assert trouble(values) == wanted


@pytest.mark.parametrize(
    ("identifier", "data", "wanted"),
    [
        (0x359, "00000000 0A504E", set()),
        (
            0x359,
            "80080800 0A504E",
            {"protection.discharge_current_high", "protection.internal_fault", "warning.temperature_high"},
        ),
        (0x359, "0100", {"protection.other"}),
        (0x35A, "AAAAAAAA AAAAAAAA", set()),
        (0x35A, "00000000 00000000", set()),
        (0x35A, "FFFFFFFF FFFFFF", set()),
        (
            0x35A,
            "A6AA9A02 AAAAAA01",
            {"protection.pack_voltage_high", "protection.short_circuit", "warning.cell_imbalance"},
        ),
        (0x35C, "C000", set()),
        (0x35C, "A0", {"discharge_switch", "warning.soc_low"}),
    ],
)
def test_low_voltage_can(identifier, data, wanted):
    values = new_decoder(read_map("pylontech")).decode(can_frame(identifier, data))
    assert values and trouble(values) == wanted


def test_one_layout_does_not_clear_what_the_other_raised():
    decoder = new_decoder(read_map("pylontech"))
    decoder.decode(can_frame(0x359, "08000000"))
    assert trouble(decoder.decode(can_frame(0x35A, "AA" * 8))) == {"protection.temperature_high"}
    assert trouble(decoder.decode(can_frame(0x359, "00000000"))) == set()


def test_a_collapsed_and_hot_cell_is_not_taken_for_another_makers_frame():
    decoder = new_decoder(read_map("pylontech"))
    assert decoder.decode(can_frame(0x373, "01000000")) == {}
    decoder.decode(can_frame(0x373, "AD0C B90C 2701 2801"))
    values = decoder.decode(can_frame(0x373, "0000 B90C 2701 7E01"))
    assert (values["cell_min_v"], values["probe_c.3"]) == (0, 108.85)


def test_a_signal_map_names_flags(tmp_path):
    decoder = dbc_decoder(
        tmp_path,
        "charge_switch = { signal = 'Relay_Open', active = [0] }\nwarnings.temperature_high = 'Heat'\n"
        "[protections]\nshort_circuit = 'Short_*'\ntemperature_high = { signal = 'Heat', active = [2] }",
    )
    healthy, warm, failed, unknown = (
        decoder.decode(can_frame(256, x)) for x in ("300000", "300101", "300602", "300003")
    )
    assert trouble(healthy) == set() and None not in healthy.values()
    assert trouble(warm) == {"protection.short_circuit", "warning.temperature_high"}
    assert trouble(failed) == trouble(warm) | {"protection.temperature_high", "charge_switch"}
    assert (unknown["protection.temperature_high"], unknown["protection.short_circuit"]) == (None, 0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("protections.'Too Hot' = 'Heat'", "lower-case"),
        ("protections.hot = 'Heet'", "protections.hot.*Heat"),
        ("cell_min = { signal = 'Heat', active = [1] }", "only for protections"),
    ],
)
def test_a_wrong_flag_in_a_map_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        dbc_decoder(tmp_path, text)


def test_lines_name_flags_cells_and_probes():
    header = b"volts,protection.short_circuit,warning_soc_low,Charge Switch,cell1,min_cell_voltage,Max Temp\n"
    (values,) = TextLines().feed(header + b"13,1,0,off,3300,3.3,95\n")
    assert trouble(values) == {"protection.short_circuit", "charge_switch"} and values["warning.soc_low"] == 0
    reading = Sampler(0, 5).add(0, values)
    assert (reading.cell_voltages_v.tolist(), reading.cell_min_v, reading.probes_c) == ([3.3], 3.3, (95,))


def test_a_flag_that_trips_between_readings_reaches_the_next_one_only():
    sampler = Sampler(1, 10)
    healthy = {"voltage_v": 13, "current_a": 0, "protection.short_circuit": 0.0, "charge_switch": 1.0}
    frames = {
        0: healthy,
        0.3: {"protection.short_circuit": 1.0, "charge_switch": 0.0},
        0.6: healthy,
        1: healthy,
        2: healthy,
    }
    readings = filter(None, (sampler.add(*frame) for frame in frames.items()))
    assert [list(reading.flags.values()) for reading in readings] == [[0, 1], [1, 0], [0, 1]]


def test_a_can_log_loses_no_trip_and_neither_does_its_conversion(tmp_path):
    good = "356#B414F6FFD200"
    frames = ["359#00000000", good, "359#08000000", "356#B4140080D200", "359#00000000", good, good, "359#80000000"]
    (log := tmp_path / "can.log").write_text("".join(f"({at}.0) can0 {frame}\n" for at, frame in enumerate(frames)))
    samples = list(read_log(log, LogOptions(can="pylontech")))
    wanted = [set(), {"protection.temperature_high"}, set(), {"protection.discharge_current_high"}]
    assert [trouble(sample.flags) for sample in samples] == wanted
    bms("convert", log, "--can", "pylontech", "--out", tmp_path / "out.csv")
    assert [sample.flags for sample in read_log(tmp_path / "out.csv")] == [sample.flags for sample in samples]


@pytest.mark.parametrize("name", [*SERIAL, "can"])
def test_simulated_devices_trip_and_recover(name):
    device = DEVICES[name]()

    def heard(state):
        if name == "can":
            decoder = new_decoder(read_map("pylontech"))
            return [decoder.decode(can_frame(int(x[1:4], 16), x[5:])) for x in device.report(state).decode().split()]
        decoder = SERIAL[name]()
        return decoder.feed(device.report(state) + b"".join(device.answer(ask, state) for ask in decoder.requests()))

    hot = "warning.temperature_high" if name == "vedirect" else "protection.temperature_high"
    tripped = heard(STATE._replace(protections=("temperature_high",), charge_on=False))
    assert trouble(*tripped) == ({hot} if name == "vedirect" else {hot, "charge_switch"})
    healthy = heard(STATE)
    assert trouble(*healthy) == set() and any(values.get(hot) == 0 for values in healthy)


def test_the_real_captures(corpus):
    found = {}
    for make in ("jbd", "jk", "daly"):
        for path in (corpus / "serial" / make).glob("*.hex"):
            data = b"".join(bytes.fromhex(line[1:]) for line in path.read_text().splitlines())
            found[path.stem] = trouble(*SERIAL[make]().feed(data))
    assert {name: flags for name, flags in found.items() if flags} == {
        "sp04s034_fet_locked": {"protection.locked", "charge_switch"},
        "sp25s003_16s_zero_volts": {"discharge_switch"},
        "b2a24s_13s_idle": {"charge_switch", "discharge_switch"},  # Its settings have both switched off.
    }
