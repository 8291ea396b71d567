import json

import pytest

from bms_bridge.serial.daly import Daly
from bms_bridge.serial.jbd import Jbd
from bms_bridge.serial.jk import Jk
from bms_bridge.serial.lines import TextLines
from bms_bridge.serial.link import MEASUREMENT, Link, frame, measurement_frame
from bms_bridge.serial.vedirect import VeDirect
from bms_hil.rig import devices

STATE = devices.PackState(1.0, 13.2, -4.5, 21.0, (3.3, 3.29, 3.31, 3.3))


def captures(corpus, make):
    files = json.loads((corpus / "serial/expected.json").read_text())["files"]
    found = [(corpus / "serial" / name, expected) for name, expected in files.items() if name.startswith(make)]
    assert len(found) >= 3
    return found


def bytewise(decoder, data):
    return [values for byte in data for values in decoder.feed(bytes([byte]))]


def series(values, prefix):
    return [value for name, value in values.items() if name.startswith(prefix)]


def test_vedirect_captures(corpus):
    for path, expected in captures(corpus, "vedirect"):
        decoder = VeDirect()
        blocks = bytewise(decoder, path.read_bytes())
        assert blocks == VeDirect().feed(path.read_bytes())
        resynchronised = path.name in ("bluesolar_mppt.bin", "smartshunt_idle.bin")
        assert len(blocks) == expected["blocks_valid"] + resynchronised
        for letter, name in (("v", "voltage_v"), ("i", "current_a")):
            values = [block[name] for block in blocks if block][-expected["blocks_with_voltage"] :]
            assert [values[0], min(values), max(values)] == [expected[f"{letter}_{k}"] for k in ("first", "min", "max")]
        assert bool(decoder.warnings) == ("mppt" in path.name)


@pytest.mark.parametrize(("make", "kind"), [("jbd", Jbd), ("daly", Daly), ("jk", Jk)])
def test_polled_captures(corpus, make, kind):
    for path, expected in captures(corpus, make):
        lines = path.read_text().splitlines()
        replies = bytewise(kind(), b"".join(bytes.fromhex(line[1:]) for line in lines))
        assert len(replies) == len(expected["replies"])
        for values, wanted in zip(replies, expected["replies"], strict=True):
            ours = values | {"cell_v": series(values, "cell_v."), "temperatures_c": series(values, "temperature_c.")}
            ours |= {"soc_percent": 100 * values.get("bms_soc", -1), "remaining_ah": values.get("bms_remaining_ah")}
            if "frame" in wanted and "cell_v" in wanted:
                wanted["cell_v"] = [cell_v for cell_v in wanted["cell_v"] if cell_v]
            if "temp_max_c" in wanted:
                wanted["temperatures_c"] = [wanted["temp_max_c"], wanted["temp_min_c"]]
            shared = {"voltage_v", "current_a", "cell_min_v", "cell_max_v", *ours} & set(wanted)
            assert {key: ours[key] for key in shared} == {key: pytest.approx(wanted[key]) for key in shared}, path


def test_requests_are_the_documented_reads():
    assert [request.hex() for request in Jbd().requests()] == ["dda50400fffc77", "dda50300fffd77"]
    assert Daly().requests()[-1].hex() == "a540900800000000000000007d"
    assert {request[2] for request in Daly().requests()} <= set(range(0x90, 0x99))
    assert [request.hex() for request in Jk().requests()] == ["4e5700130000000006030000000000006800000129"]


def test_a_hex_message_inside_a_vedirect_block_is_passed_over():
    block = devices.VeDirect().report(STATE)
    for at in range(len(block) - 1):
        assert bytewise(VeDirect(), block[:at] + b":A0102000543\n" + block[at:])[0]["current_a"] == -4.5


def test_a_jbd_reply_under_the_wrong_register_is_not_believed():
    decoder = Jbd()
    cells, basics = (devices.Jbd().answer(request, STATE) for request in decoder.requests())
    assert decoder.feed(b"\xdd\x04" + basics[2:] + b"\xdd\x03" + cells[2:]) == [{}, {}]


@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize("setting", [False, True])
def test_the_daly_sign_is_checked_against_its_state(flipped, setting):
    decoder, device = Daly(setting), devices.Daly(flipped=flipped)
    for request in decoder.requests() * 3:
        decoder.feed(device.answer(request, STATE))
    assert ("sign" in decoder.warnings) == (flipped != setting)


def test_daly_tries_the_other_address_after_a_silent_round():
    decoder = Daly()
    for _ in decoder.requests():
        decoder.unanswered()
    assert devices.Daly(host=0x80).answer(decoder.requests()[0], STATE)


@pytest.mark.parametrize(
    ("columns", "data"),
    [
        ((), b"boot ok\r\nVoltage (mV),Current (mA),temp,cell1_mv,cell2_mv\r\n7000,-1500,21,3400,3600\r\n"),
        (("v", "i", "T", "v1", "v2"), b"0,-1.5,21,3.4,3.6\n7,0;-1,5;21;3,4;3,6\n"),
        ((), b'\xff{"volts": 7, "current_ma": "-1500", "temperature": 21, "cells": [3.4, 3.6], "note": {}}\n'),
    ],
)
def test_lines_from_a_home_made_board(columns, data):
    wanted = {"voltage_v": 7, "current_a": -1.5, "temperature_c.1": 21, "cell_v.1": 3.4, "cell_v.2": 3.6}
    assert bytewise(TextLines(columns), data) == [wanted]


def test_unnamed_columns_are_not_guessed():
    decoder = TextLines()
    assert decoder.feed(b"\n3.7,1.0\n") == [] and "columns = " in decoder.warnings["columns"]


def test_the_link_counts_lost_frames_drops_repeats_and_follows_a_wrapping_clock():
    start_s, decoder = (1 << 32) / 1000 - 1, Link()
    frames = [measurement_frame(number, start_s + step, 4, 0) for step, number in enumerate((65_534, 65_535, 2))]
    got = decoder.feed(frames[0] + b"".join(frames))
    assert [values["lost_frames"] for values in got] == [0, 0, 2]
    assert [values["device_time_s"] - start_s for values in got] == pytest.approx([0, 1, 2], abs=1e-3)
    assert decoder.feed(frame(MEASUREMENT, 3, frames[0][8:-4] + b"a later field"))[0]["voltage_v"] == 4
