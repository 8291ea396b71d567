import csv
import json
import random
import struct
from itertools import pairwise

import can
import pytest

from bms_bridge import InputError, LogOptions, read_log
from bms_bridge.can.dbc import load_dbc
from bms_bridge.can.decoders import new_decoder
from bms_bridge.can.formats import Frame
from bms_bridge.can.signal_map import SignalMap
from bms_bridge.sampler import Sampler
from bms_bridge.settings import convert
from helpers import ROOT, assert_refused, bms

DBC = ROOT / "tests/firmware_bridge/pack.dbc"


def decoder(dbc=DBC, **signals):
    return new_decoder(convert({"dbc": str(dbc), **signals}, SignalMap, "source"))


def frame(identifier, layout, *values):
    return Frame(0.0, identifier, identifier > 0x7FF, struct.pack(layout, *values))


def test_every_real_log_matches_its_expected_values(corpus, tmp_path):
    expected = list(csv.DictReader((corpus / "can/expected.csv").read_text().splitlines()))
    for row in expected:
        keys = {"voltage": "voltage_signal", "current": "current_signal", "temperatures": "temperature_signal"}
        lines = [
            f"{key} = {{ signal = '{row['message_id']}.{row[column]}', not_available = [511.5] }}"
            for key, column in keys.items()
            if row[column]
        ]
        (tmp_path / "map.toml").write_text("\n".join([f"dbc = '{corpus / 'can' / row['dbc']}'", *lines]))
        report = json.loads(
            bms("inspect", corpus / "can" / row["file"], "--can", tmp_path / "map.toml", "--json").stdout
        )
        names = {name: name for name in ("frames", "message_frames", "invalid_frames", "v_first", "v_min", "v_max")}
        names |= {"i_first": "i_first_a", "i_min": "i_min_a", "i_max": "i_max_a", "duration_s": "duration_s"}
        names |= {"t_min": "temperature_min_c", "t_max": "temperature_max_c"}
        wanted = {name: pytest.approx(float(row[name]), abs=0.005) if row[name] else None for name in names}
        assert {name: report[key] for name, key in names.items()} == wanted, row["file"]
        if row["file"].startswith("lv/"):
            built_in = json.loads(bms("inspect", corpus / "can" / row["file"], "--can", "pylontech", "--json").stdout)
            tenths = "discover" in row["file"]
            assert built_in["v_first"] == pytest.approx(report["v_first"] * (10 if tenths else 1))
            assert built_in["i_min_a"] == report["i_min_a"] and bool(built_in["warnings"]) == tenths
    assert len(expected) == 12


def test_all_real_dbcs_load(corpus):
    assert [len(load_dbc(path).messages) > 0 for path in (corpus / "can/dbc").glob("*.dbc")] == [True] * 8


def test_multiplexed_cells_of_a_real_dbc_agree_with_the_library(corpus):
    path = corpus / "can/dbc/foxbms.dbc"
    message = next(m for m in load_dbc(path).messages if any(s.name == "CellVoltage_000" for s in m.signals))
    ours = decoder(path, voltage="0x233.BatteryVoltage", cells=f"{message.name}.CellVoltage_*")
    rng = random.Random(1)
    for group in range(40):
        data = bytes([group]) + rng.randbytes(7)
        theirs = {name: value for name, value in message.decode(data).items() if name[-3:].isdigit()}
        wanted = {f"cell_v.{int(name[-3:]) + 1}": pytest.approx(value / 1000) for name, value in theirs.items()}
        assert ours.decode(Frame(0, message.frame_id, message.is_extended_frame, data)) == wanted != {}


def test_scale_sign_units_and_not_available_codes():
    current = {"signal": "Amps", "signed": True, "not_available": [-3276.8]}
    pack = decoder(voltage="Volts", current=current, temperatures="Kelvin", sign="discharge-positive")
    assert pack.decode(frame(0x100, "<HhH", 52_000, 125, 300)) == pytest.approx(
        {"voltage_v": 52, "current_a": -12.5, "temperature_c.1": 26.85}
    )
    assert pack.decode(frame(0x100, "<Hh", 0xFFFF, -0x8000)) == {"voltage_v": None, "current_a": None}
    assert decoder(voltage={"signal": "Volts", "scale": 0.01}).decode(frame(0x100, "<H6x", 520)) == {"voltage_v": 5.2}
    assert "signed = true" in decoder(current="Amps").warnings["unsigned"]


def test_values_spread_over_messages_are_summed_once_all_are_new():
    pack = decoder(current=["StringA.Current", "StringB.Current"])
    frames = [frame(0x101, "<h", 10), frame(0x101, "<h", 20), frame(0x18FF0001, "<h", 5), frame(0x101, "<h", 9)]
    assert [pack.decode(one) for one in frames] == [{}, {}, {"current_a": 25}, {}]


def test_cells_by_multiplexer_by_index_and_with_a_flag():
    pack = decoder(voltage="Volts", cells={"signal": "Cell*", "when": {"Valid": 1}})
    assert pack.decode(frame(0x200, "<BBH", 1, 1, 3300)) == {"cell_v.2": 3.3}
    assert pack.decode(frame(0x200, "<BBH", 0, 0, 3300)) == {"cell_v.1": None}
    assert pack.decode(frame(0x200, "<BBH", 7, 1, 3300)) == {}
    indexed = decoder(voltage="Volts", cells={"signal": "Reading", "index": "Number"})
    assert indexed.decode(frame(0x201, "<BH", 12, 3456)) == {"cell_v.12": 3.456}


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        ({"voltage": "Volt"}, "nearest are Volts"),
        ({"current": "Current"}, r"StringA.Current \(0x101\)"),
        ({"voltage": {"signal": "Volts", "scal": 2}}, "source.voltage: .*`scal`; choose from signal, scale"),
        ({"voltage": "Volts", "sign": "up"}, "source.sign: .*charge-positive"),
        ({}, "needs a signal"),
    ],
)
def test_a_wrong_map_names_its_key(signals, message):
    with pytest.raises(InputError, match=message):
        decoder(**signals)


def test_averaging_conserves_charge_and_every_signal_ages():
    rng, sampler, time_s, charge_a_s = random.Random(2), Sampler(1.0, 5.0), 0.0, 0.0
    readings = [sampler.add(0.0, {"voltage_v": 50.0, "current_a": 0.0, "temperature_c.1": 20.0})]
    for _ in range(2000):
        step_s, current_a = rng.uniform(0.001, 0.02), rng.choice([0, 0, 0, -400, 30])
        time_s, charge_a_s = time_s + step_s, charge_a_s + step_s * current_a
        readings += [sampler.add(time_s, {"voltage_v": 50.0}), sampler.add(time_s, {"current_a": current_a})]
    readings = list(filter(None, [*readings, sampler.flush()]))
    assert 20 < len(readings) < 26
    assert sum(b.current_a * (b.time_s - a.time_s) for a, b in pairwise(readings)) == pytest.approx(charge_a_s)
    assert readings[2].temperatures_c == [20] and readings[-1].temperatures_c == []
    assert readings[-1].ages_s == {"voltage_v": 0, "current_a": 0, "temperature_c.1": time_s}
    assert sampler.add(time_s + 6, {"current_a": 1.0})[1:3] == (None, 1)


@pytest.mark.parametrize("suffix", [".asc", ".blf", ".trc", ".log"])
def test_recordings_replay_whatever_their_name(tmp_path, suffix):
    with can.Logger(path := tmp_path / f"bus{suffix}") as logger:
        for step in range(6001):
            data = struct.pack("<hhh", 5280, -200 * (step % 2), 215)
            stamp = 1.7e9 + step / 100
            logger(can.Message(stamp, 0x356, is_extended_id=False, data=data, channel=0))
            logger(can.Message(stamp, 0x356, is_extended_id=True, data=bytes(8), channel=0))
    path = path.rename(tmp_path / "bus.dat")
    samples = list(read_log(path, LogOptions(can="pylontech")))
    assert 60 < len(samples) < 70 and samples[-1].time_s == pytest.approx(60)
    assert all(sample[1:] == pytest.approx((52.8, -10, 21.5), abs=0.3) for sample in samples[1:-1])
    pack = ("--chemistry", "lfp", "--capacity", 100, "--series", 16)
    assert_refused(bms("replay", path, *pack), "--can")
    assert bms("replay", path, *pack, "--can", "pylontech").exit_code == 0
    assert "0x356" in bms("inspect", path).stdout


def test_a_log_without_times_needs_the_frame_period(tmp_path):
    (log := tmp_path / "bus.txt").write_text("  can0  356   [6]  A0 14 9C FF 8C 00\n" * 5)
    assert_refused(bms("convert", log, "--can", "pylontech"), "--frame-period")
    assert bms("convert", log, "--can", "pylontech", "--frame-period", 2).stdout.splitlines()[-1] == "8,52.8,-10,14"
