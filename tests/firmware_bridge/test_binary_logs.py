"""ULog and MDF 4, through their libraries."""

import json
import math
import random
import struct
import sys
from contextlib import suppress

import asammdf
import can
import numpy as np
import pytest

from bms_bridge import InputError, LogOptions, limits, read_log
from helpers import assert_refused, bms

ROUNDS = 25
FIELDS = "uint64_t timestamp;float voltage_v;float current_a;float remaining;float temperature;float[3] voltage_cell_v;"


def ulog(path, topic="battery_status"):
    def message(kind, body):
        return struct.pack("<Hc", len(body), kind) + body

    parts = [b"ULog\x01\x12\x35\x01" + bytes(8), message(b"F", f"{topic}:{FIELDS}".encode())]
    parts += [message(b"A", struct.pack("<BH", battery, battery) + topic.encode()) for battery in (0, 1)]
    for row in range(8):
        parts.append(message(b"D", struct.pack("<HQ7f", 0, row * 250_000, 7.5, 2, 0.75, math.nan, 3.5, 4, 0)))
        parts.append(message(b"D", struct.pack("<HQ7f", 1, row * 250_000 + 9, 12, 1, -1, 30, 0, 0, 0)))
    path.write_bytes(b"".join(parts))
    return path


def signals(path, rows=20, **saving):
    """The current comes twice as often as the voltage, and a motor has channels of the same kinds."""
    time_s = np.arange(float(rows))
    invalid = time_s == 5
    with asammdf.MDF() as mdf:
        voltage = asammdf.Signal(np.full(rows, 3500), time_s, "", "BMS_Voltage", {"a": 0.1, "b": 0, "unit": "V"})
        mdf.append([voltage, asammdf.Signal(time_s + 280, time_s, "K", "BMS_Temp", invalidation_bits=invalid)])
        mdf.append([asammdf.Signal(np.full(2 * rows, -1500.0), np.arange(2 * rows) / 2, "mA", "BMS_Current")])
        mdf.append(
            [asammdf.Signal(time_s, time_s, unit, f"Motor{name}") for name, unit in (("Volt", "V"), ("Amps", "A"))]
        )
        return mdf.save(path, **saving)


def frames(path):
    with can.MF4Writer(path) as writer:
        for second in range(5):
            data = struct.pack("<3h", 5280, -125, 210)
            writer(can.Message(1.7e9 + second, 0x356, is_extended_id=False, data=data, channel=1))
    return path


def test_a_ulog_gives_one_battery_with_its_cells_and_soc(tmp_path, caplog):
    last = list(read_log(ulog(tmp_path / "log")))[-1]
    assert (*last, last.bms_soc, *last.cell_voltages_v) == (1.75, 7.5, -2, None, 0.75, 3.5, 4)
    assert "several batteries: 0, 1" in caplog.text
    other = next(read_log(tmp_path / "log", LogOptions(battery="1")))
    assert (*other[1:], other.bms_soc, other.cell_voltages_v) == (12, -1, 30, None, None)
    assert_refused(bms("inspect", ulog(tmp_path / "log", "sensor_gyro")), "no battery_status")


def test_mdf_signals_are_converted_and_joined_by_time(tmp_path):
    samples = list(read_log(signals(tmp_path / "log.mf4", compression=2)))
    assert len(samples) == 40 and samples[3] == pytest.approx((1.5, 350, -1.5, 7.85))
    assert [sample.time_s for sample in samples if sample.temperature_c is None] == [5, 5.5]
    assert list(read_log(tmp_path / "log.mf4", LogOptions(battery="motor")))[3][:3] == (3, 3, 3)
    assert_refused(bms("inspect", tmp_path / "log.mf4", "--can", "pylontech"), "no raw CAN frames")


def test_mdf_frames_are_decoded_as_any_can_log(tmp_path):
    path = frames(tmp_path / "bus.mf4")
    report = json.loads(bms("inspect", path, "--json").stdout)
    assert (report["vendor"], report["format"], report["identifiers"]) == ("can", "mdf", {"0x356": 5})
    assert list(read_log(path, LogOptions(can="pylontech")))[-1] == pytest.approx((4, 52.8, -12.5, 21))


def test_a_file_that_its_logger_did_not_finish_is_read_and_left_alone(tmp_path):
    data = bytearray(frames(tmp_path / "bus.mf4").read_bytes())
    data[:8] = b"UnFinMF "
    data[60] = 1  # Its counts of records are not yet written.
    (tmp_path / "bus.mf4").write_bytes(data)
    assert len(list(read_log(tmp_path / "bus.mf4", LogOptions(can="pylontech")))) == 5
    assert (tmp_path / "bus.mf4").read_bytes() == data


def test_sizes_counts_and_loops_are_refused(tmp_path, monkeypatch):
    good = signals(tmp_path / "log.mf4", rows=9000, compression=1).read_bytes()
    channel = good.index(b"##CN")
    for at, value, words in (
        (channel + 24, channel, "in a loop"),
        (good.index(b"##CG") + 80, 1 << 40, "unpacks to over"),
        (good.index(b"##DZ") + 32, 1 << 40, "unpacks to over"),
    ):
        (tmp_path / "bad").write_bytes(good[:at] + struct.pack("<Q", value) + good[at + 8 :])
        assert_refused(bms("inspect", tmp_path / "bad"), words)
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 100)
    assert_refused(bms("inspect", ulog(tmp_path / "log")), "unpacks to over")


@pytest.mark.parametrize("make", [ulog, signals, frames])
def test_a_mangled_file_is_read_or_refused_in_silence(tmp_path, capsys, make):
    good = make(tmp_path / "good.mf4").read_bytes()
    rng = random.Random(6)
    count = 0
    for _ in range(ROUNDS):
        at = rng.randrange(12, len(good))
        rest = good[at + 4 :] if rng.random() < 0.9 else b""
        (tmp_path / "log").write_bytes(good[:at] + rng.choice([rng.randbytes(4), bytes(4), b"\xff" * 4]) + rest)
        with suppress(InputError):
            count += bool(list(read_log(tmp_path / "log", LogOptions(can="pylontech" if make is frames else None))))
    assert count > 3 and not capsys.readouterr().out


@pytest.mark.parametrize(
    ("module", "start", "extra"),
    [("pyulog", b"ULog\x01\x12\x35", "ulog"), ("asammdf.blocks.mdf_v4", b"UnFinMF 4.11", "mdf")],
)
def test_a_missing_extra_gives_an_install_hint(tmp_path, monkeypatch, module, start, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "log").write_bytes(start)
    assert_refused(bms("inspect", tmp_path / "log"), f'pip install ".[{extra}]"')
