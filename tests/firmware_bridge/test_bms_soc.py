"""A BMS's own SoC, from logs and from live sources."""

import copy
import json
import struct
from contextlib import closing

import pytest

from bms_bridge import InputError, LogOptions, Reading, Sample, new_source, read_log
from bms_bridge.serial.lines import TextLines
from bms_bridge.serial.vedirect import VeDirect
from helpers import HEADER, ROOT, assert_refused, bms, until

DBC = ROOT / "tests/firmware_bridge/pack.dbc"


def write(tmp_path, names, values):
    rows = (f"{second},3.7,-1.5,{value}\n" for second, value in enumerate(values))
    (tmp_path / "log.csv").write_text(f"{HEADER},{names}\n" + "".join(rows), encoding="utf-8")
    return tmp_path / "log.csv"


def socs(path, **options):
    return [sample.bms_soc for sample in read_log(path, LogOptions(**options))]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("BMS SoC / 1", [0.855, 0.01]),
        ("BMS SoC / %", [85.5, 1]),
        ("SoC (%)", [85.5, 1]),
        ("SOC%", [85.5, 1]),
        ("soc_pct", [85.5, 1]),
        ("SOC [0.1%]", [855, 10]),
        ("bms_soc", [85.5, 1]),
        ("State of Charge", ["85.5 %", "1%"]),
        ("Pack State of Charge (SOC)", [85.5, 1]),
        ("vehBMSPackSOC", ['"85,5"', 1]),
        ("RSOC", [85.5, 1]),
    ],
)
def test_usual_names_and_units_give_a_fraction(tmp_path, caplog, name, values):
    assert socs(write(tmp_path, name, values)) == [0.855, 0.01]
    assert caplog.text == ""


def test_the_unit_may_stand_under_the_name(tmp_path):
    (tmp_path / "log.csv").write_text("time;voltage;current;State of charge\ns;V;A;%\n0;3,7;-1,5;0,5\n")
    assert socs(tmp_path / "log.csv") == [0.005]


@pytest.mark.parametrize("name", ["Reference SoC / 1", "True SOC", "soc_ref", "Min SOC", "SOC/DOD(%)", "SOH (%)"])
def test_other_columns_are_not_taken(tmp_path, name):
    assert [type(sample) for sample in read_log(write(tmp_path, name, [0.5]))] == [Sample]


def test_our_own_estimate_is_not_taken(tmp_path):
    assert socs(write(tmp_path, "soc,soc_lo,soc_hi", ["0.5,0.4,0.6"])) == [None]


def test_empty_and_out_of_range_values_are_unknown(tmp_path):
    values = [50, "", "n/a", 255, -1, 100.5, "inf", 100, 0]
    for name in ("SOC", "SOC / %"):
        assert socs(write(tmp_path, name, values)) == [0.5, *[None] * 6, 1, 0]


@pytest.mark.parametrize(
    ("name", "values", "wanted", "warning"),
    [
        ("SOC", [0.8, 0.7, 99], [0.8, 0.7, None], "read as a fraction"),
        ("SOC", [0, 1, 1], [None] * 3, "neither a fraction nor per cent"),
        ("SOC", [876, 500, 300, 95], [None] * 4, "neither a fraction nor per cent"),
        ("SOC (%)", [0.85, 0.5], [0.0085, 0.005], "may be a fraction"),
        ("BMS SoC / 1", [85, 84], [None] * 2, "mostly outside 0 to 1"),
        ("SOC (Ah)", [50], [None], "not taken"),
    ],
)
def test_a_doubtful_scale_is_never_silent(tmp_path, caplog, name, values, wanted, warning):
    assert socs(write(tmp_path, name, values)) == pytest.approx(wanted)
    assert warning in caplog.text and "--soc-unit" in caplog.text


def test_a_long_start_near_empty_waits_for_the_scale_or_owns_up(tmp_path, caplog):
    read = socs(write(tmp_path, "SOC", [1] * 12_000 + [2, 3, 4]))
    assert set(read) == {None, 0.01, 0.02, 0.03, 0.04} and caplog.text == ""
    log = write(tmp_path, "SOC", [0.5] * 12_000 + [2, 3, 4])
    assert socs(log)[-1] == 0.04 and "misread as fractions" in caplog.text
    assert socs(log, soc_unit="%")[0] == 0.005


def test_the_surest_name_wins_and_the_option_names_any_other(tmp_path, caplog):
    log = write(tmp_path, "SOC,Reference SoC / 1,BMS SoC / %,Gauge", ["10,0.2,30,40"])
    assert [socs(log, soc_column=name) for name in (None, "gauge", "4")] == [[0.3], [0.4], [0.1]]
    assert caplog.text == ""
    assert socs(write(tmp_path, "SOC,Battery SOC", ["10,20"])) == [0.1] and "--soc-column" in caplog.text


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--soc-column", "Reference SoC / 1"], "the truth"),
        (["--soc-column", "4"], "the truth"),
        (["--soc-column", "Gauge"], "no column 'Gauge'"),
        (["--soc-column", "Left / Ah"], "--soc-unit"),
        (["--soc-column", "2", "--soc-unit", "%"], "two quantities"),
        (["--soc-unit", "Ah"], "no unit of SoC"),
    ],
)
def test_wrong_flags_are_refused(tmp_path, flags, words):
    assert_refused(bms("inspect", write(tmp_path, "Reference SoC / 1,Left / Ah", ["0.5,2"]), *flags), words)


def test_a_sample_with_a_soc_is_still_a_tuple_of_four(tmp_path):
    known, unknown = read_log(write(tmp_path, "BMS SoC / 1", [0.5, ""]))
    plain = Sample(0, 3.7, -1.5)
    assert isinstance(known, Sample) and type(unknown) is Sample and Sample.bms_soc is None
    assert (known, hash(known), len(known), known._asdict()) == (plain, hash(plain), 4, plain._asdict())
    later = known._replace(time_s=9)
    assert (later, later.bms_soc, copy.deepcopy(known).bms_soc) == (plain._replace(time_s=9), 0.5, 0.5)
    assert repr(known).endswith("temperature_c=None, bms_soc=0.5)")


@pytest.mark.parametrize("out", ["out.csv", "out.parquet"])
def test_inspect_names_the_column_and_convert_keeps_it(tmp_path, out):
    log = tmp_path / "log.csv"
    log.write_text(f"{HEADER},SOC,Capacity / Ah\n0,4,-1,80,0\n1800,?,-1,70,0.5\n3600,3.8,-1,,1\n7200,3.7,-1,40,2\n")
    report = json.loads(bms("inspect", log, "--json").stdout)
    assert (report["columns"]["soc"], report["units"]["soc"]) == ("SOC", "%")
    assert (report["bms_soc_min"], report["bms_soc_max"]) == (0.4, 0.8)
    assert not any("counter" in warning for warning in report["warnings"])
    assert "'SOC' as %" in bms("inspect", log).stdout
    bms("convert", log, "--out", tmp_path / out)
    assert socs(tmp_path / out) == [0.8, None, 0.4]
    assert bms("convert", log).stdout.splitlines()[:2] == [f"{HEADER},BMS SoC / 1", "0,4,-1,0.8"]


def candump(tmp_path, frames):
    lines = (f"({second}.0) can0 {key:03X}#{data.hex()}\n" for second, key, data in frames)
    (tmp_path / "bus.log").write_text("".join(lines))
    return tmp_path / "bus.log"


def test_a_low_voltage_recording_gives_it_until_it_is_stale(tmp_path):
    pack = struct.pack("<hhh", 5280, -100, 215)
    frames = [(0, 0x356, pack), (1, 0x355, struct.pack("<HH", 67, 99)), (1, 0x356, pack), (20, 0x356, pack)]
    log = candump(tmp_path, frames)
    assert socs(log, can="pylontech") == [None, 0.67, None]
    assert bms("convert", log, "--can", "pylontech").stdout.splitlines()[2] == "1,52.8,-10,21.5,0.67"
    late = candump(tmp_path, [*((second, 0x356, pack) for second in range(1100)), (1100, *frames[1][1:])])
    assert "was left out" in bms("convert", late, "--can", "pylontech").stderr


def test_a_signal_map_takes_the_dbc_s_unit_or_needs_a_scale(tmp_path):
    log = candump(tmp_path, [(0, 0x202, struct.pack("<BH", 171, 432)), (0, 0x100, struct.pack("<HH4x", 52_000, 0))])

    def read(soc):
        (tmp_path / "map.toml").write_text(f"dbc = '{DBC}'\nvoltage = 'Volts'\ncurrent = 'Amps'\nsoc = {soc}")
        return socs(log, can=str(tmp_path / "map.toml"))

    assert read("'Soc'") == [0.855]
    assert read("{ signal = 'SocTenths', scale = 0.001 }") == [0.432]
    with pytest.raises(InputError, match=r"scale = 0\.01"):
        read("'SocTenths'")
    with pytest.raises(InputError, match="one signal"):
        read("{ signal = 'Soc*', scale = 0.01 }")


def test_a_reading_gives_only_a_soc_in_range():
    given = (0.0, 1.0, 2.55, -0.1, float("nan"))
    assert [Reading(0, 13, 0, {"bms_soc": soc}).bms_soc for soc in given] == [0, 1, None, None, None]
    assert Reading(0, 13, 0).bms_soc is None


@pytest.mark.parametrize(("written", "wanted"), [(b"876", 0.876), (b"---", None)])
def test_vedirect_counts_in_tenths_of_a_per_cent(written, wanted):
    block = b"\r\nPID\t0xA389\r\nV\t13200\r\nSOC\t" + written + b"\r\nChecksum\t"
    assert VeDirect().feed(block + bytes([-sum(block) & 0xFF]))[0]["bms_soc"] == wanted


def test_a_board_s_lines_are_scaled_as_a_log_is():
    assert TextLines().feed(b"volts,amps,soc_percent\n13,1,42.5\n")[0]["bms_soc"] == 0.425
    decoder = TextLines()
    assert decoder.feed(b'{"volts": 13, "soc": 1}\n')[0]["bms_soc"] is None
    assert "soc_percent" in decoder.warnings["soc"]
    later = decoder.feed(b'{"volts": 13, "soc": 2}\n{"volts": 13}\n{"soc": 1}\n{"soc": null}\n')
    assert [values.get("bms_soc", "absent") for values in later] == [0.02, "absent", 0.01, None]
    assert decoder.warnings == {}


def test_a_code_that_passed_for_per_cent_is_owned_up_to():
    decoder = TextLines()
    decoder.feed(b'{"soc": 99}\n{"soc": 0.8}\n{"soc": 0.8}\n')
    assert "most look like fractions" in decoder.warnings["soc"]


def test_a_followed_file_gives_it_as_it_grows(tmp_path):
    log = write(tmp_path, "Gauge", [1])
    with closing(new_source({"type": "file", "path": str(log), "soc_column": "Gauge"})) as source:
        assert until(lambda: source.read(0.05))[0].bms_soc is None and len(source.warnings) == 1
        with log.open("a") as file:
            file.write("1,3.7,1.5,2\n")
        assert until(lambda: source.read(0.05))[0].bms_soc == 0.02 and source.warnings == []
