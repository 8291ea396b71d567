"""Values that make no physical sense together are warned of, and totals leave out gaps."""

import json

import numpy as np
import pytest

from helpers import bms

ROWS = np.arange(120)
CURRENT_A = np.select([ROWS % 30 < 5, ROWS < 90], [0.0, -20.0], 20.0)
VOLTAGE_V = 13 + 0.01 * CURRENT_A
SOUND = {
    "Time / s": 30.0 * ROWS,
    "Voltage / V": VOLTAGE_V,
    "Current / A": CURRENT_A,
    "Temperature / degC": 20 + ROWS / 100,
    "Power / W": VOLTAGE_V * CURRENT_A,
    "SoC / %": 90 + np.cumsum(CURRENT_A) / 120 / 40 * 100,
    **{f"Cell {number} / V": VOLTAGE_V / 4 for number in range(1, 5)},
}


def inspect(tmp_path, columns):
    np.savetxt(tmp_path / "log", np.transpose([*columns.values()]), "%.6f", ",", header=",".join(columns), comments="")
    return json.loads(bms("inspect", tmp_path / "log", "--json").stdout)


def test_a_sound_log_has_no_warning(tmp_path):
    assert inspect(tmp_path, SOUND)["warnings"] == []


@pytest.mark.parametrize(
    ("name", "misread", "words"),
    [
        ("Voltage / V", VOLTAGE_V * 1000, "--voltage-unit mV"),
        ("Voltage / V", VOLTAGE_V / 10, "cells' voltages do not fit"),
        ("Voltage / V", VOLTAGE_V + ROWS % 3, "took turns"),
        ("Current / A", CURRENT_A * 1000, "--current-unit mA"),
        ("Current / A", CURRENT_A * 10, "10 times 'Power / W'"),
        ("Current / A", np.abs(CURRENT_A), "never changes sign"),
        ("Time / s", 30e6 * ROWS, "half an hour apart"),
        ("Time / s", 30e6 * ROWS, "a battery of"),
        ("Time / s", ROWS / 120, "faster than any battery"),
        ("Temperature / degC", 293 + ROWS / 100, "--temperature-unit"),
        ("SoC / %", 150 - SOUND["SoC / %"], "disagrees with the BMS's SoC"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_misread_is_warned_of(tmp_path, name, misread, words):
    assert words in " ".join(inspect(tmp_path, SOUND | {name: misread})["warnings"])


@pytest.mark.parametrize(
    ("steps_s", "gaps_s"),
    [
        ([10] * 20 + [900] + [10] * 20, [900]),
        ([10] * 20 + [30_000, 20_000] + [10] * 20 + [40_000], [30_000, 20_000, 40_000]),
        ([10] * 20 + [1800] * 5 + [10] * 20, []),
        ([1] * 20 + [5, 30, 200, 900, 1500, 1], []),
        ([7200] * 9, []),
    ],
    ids=["a pause", "parked", "a slower pace", "by change of voltage", "always slow"],
)
def test_totals_leave_out_gaps_and_only_gaps(tmp_path, steps_s, gaps_s):
    time_s = np.cumsum([0, *steps_s])
    report = inspect(tmp_path, {"Time / s": time_s, "Voltage / V": time_s * 0 + 4, "Current / A": time_s * 0 - 3.6})
    assert (report["gaps"], report["gap_s"], report["duration_s"]) == (len(gaps_s), sum(gaps_s), sum(steps_s))
    assert report["discharge_ah"] == pytest.approx((sum(steps_s) - sum(gaps_s)) / 1000)


def test_a_long_step_that_the_files_own_counter_covers_is_no_gap(tmp_path):
    time_s = np.cumsum([0, *[10] * 20, 9000])
    columns = {"Time / s": time_s, "Voltage / V": time_s * 0 + 4, "Current / A": time_s * 0 + 3.6}
    report = inspect(tmp_path, columns | {"Capacity / Ah": time_s / 1000})
    assert (report["gaps"], report["charge_ah"], report["warnings"]) == (0, pytest.approx(9.2), [])
