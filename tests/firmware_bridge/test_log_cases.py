"""The corpus's files in the layouts that users have, against their right values."""

import csv
import json

import numpy as np
import pandas as pd
import pytest

from bms_bridge import LogOptions, read_log
from helpers import assert_refused, bms, rows_of

KEYS = ("rows", "duration_s", "v_min", "v_max", "i_min_a", "i_max_a")
WARM = {"temperature_min_c": 21, "temperature_max_c": 23.9}
NO_PROBE = {"temperature_max_c": None}
# By file: its format, and what it gives besides the corpus's own table of values.
CASES = {
    "cyclers/biologic_limits_table.mpt": ("biologic", WARM),
    "cyclers/biologic_limits_table_3_steps.mpt": ("biologic", WARM),
    "cyclers/gamry.dta": ("gamry", WARM),
    "cyclers/gamry_decimal_comma.dta": ("gamry", WARM),
    "cyclers/maccor_colon_days.csv": ("maccor", {}),
    "cyclers/maccor_long_fractions.txt": ("maccor", {}),
    "cyclers/maccor_millivolts_under_volts.txt": ("maccor", {}),
    "cyclers/maccor_minutes_no_dates.csv": ("maccor", WARM),
    "cyclers/neware_chinese_gbk.csv": ("neware", WARM),
    "cyclers/pec_surface_temperature.csv": ("pec", {"temperature_min_c": 31, "temperature_max_c": 33.9}),
    "cyclers/zketech_discharge.csv": ("zketech", {"charge_ah": 0}),
    "cyclers/zketech_discharge_then_charge.csv": ("zketech", {"i_first_a": 0}),
    "gauges/bqstudio.log": ("bqstudio", {**WARM, "bms_soc_max": 0.7, "cell_count": 2, "cell_max_v": 3.9}),
    "home/grafana_formatted_units.csv": ("generic", {}),
    "home/grafana_formatted_units_ma_first.csv": ("generic", {}),
    "home/grafana_joined_by_time.csv": ("generic", {}),
    "home/home_assistant_history.csv": ("homeassistant", WARM),
    "home/home_assistant_history_changes_only.csv": ("homeassistant", {}),
    "home/influxdb_annotated.csv": ("influxdb", {}),
    "home/newest_first.csv": ("generic", {"v_first": 52.48}),
    "home/victron_vrm_log.csv": ("victron", {**WARM, "bms_soc_max": 0.715}),
    "home/victron_vrm_log_one_device.csv": ("victron", {"bms_soc_max": 0.715}),
    "vehicles/ardupilot_bat.csv": ("ardupilot", {"temperature_max_c": 25.9}),
    "vehicles/ardupilot_two_batteries.csv": ("ardupilot", {"bms_soc_max": 0.9}),
    "vehicles/float_control_no_probe.csv": ("floatcontrol", NO_PROBE),
    "vehicles/leafspy.csv": ("leafspy", {**WARM, "bms_soc_max": 0.801234, "cell_count": 2, "cell_min_v": 3.825}),
    "vehicles/orion_utility.csv": ("orion", {"bms_soc_max": 0.645, "temperature_max_c": 24, "probe_min_c": 20}),
    "vehicles/px4_battery_status.csv": ("px4", {**NO_PROBE, "bms_soc_max": 0.8, "cell_count": 0}),
    "vehicles/signals.mf4": ("mdf", WARM),
    "vehicles/vesc_tool.csv": ("vesc", NO_PROBE),
}
WARNED = {
    "cyclers/maccor_millivolts_under_volts.txt": "was read as mV",
    "vehicles/ardupilot_two_batteries.csv": "'Inst' tells of several batteries: 0, 1",
}


@pytest.fixture(scope="module")
def cases(corpus):
    return corpus / "cases"


@pytest.fixture(scope="module")
def expected(cases):
    return {row["file"]: row for row in csv.DictReader((cases / "expected.csv").read_text().splitlines())}


def inspect(*arguments):
    result = bms("inspect", *arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_every_log_in_the_table_is_a_case(expected):
    assert {name for name in expected if not name.startswith("can/")} == set(CASES)


@pytest.mark.parametrize("name", CASES)
def test_a_case_is_read_with_no_flag_and_with_its_flags(cases, expected, name):
    vendor, more = CASES[name]
    wanted = {key: float(expected[name][key]) for key in KEYS if expected[name][key]}
    for flags in {"", expected[name]["flags"]}:
        report = inspect(cases / name, *flags.split())
        assert report["vendor"] == vendor
        assert {key: report[key] for key in wanted} == pytest.approx(wanted)
        assert {key: report[key] for key in more} == pytest.approx(more)
        assert [WARNED[name] in warning for warning in report["warnings"]] == [True] * (name in WARNED)


def test_a_history_of_changes_gives_the_whole_history(cases):
    changes, whole = (read_log(cases / f"home/home_assistant_history{end}.csv") for end in ("_changes_only", ""))
    # After its sensors were unavailable, the rows are spread a little differently.
    assert [(*sample[1:3], round(sample.time_s / 30)) for sample in changes] == [
        (*sample[1:3], row) for row, sample in enumerate(whole)
    ]


def test_the_other_battery_and_the_other_device_can_be_chosen(cases):
    report = inspect(cases / "vehicles/ardupilot_two_batteries.csv", "--battery", "1")
    assert [report[key] for key in (*KEYS[:5], "warnings")] == [100, pytest.approx(9.9), 7.9, 7.9, -0.4, []]
    assert_refused(bms("inspect", cases / "vehicles/ardupilot_two_batteries.csv", "--battery", "7"), "from 0, 1")
    for flags in ("--battery 279", "--time-column 1 --voltage-column 2 --current-column 3"):
        report = inspect(cases / "home/victron_vrm_log.csv", *flags.split())
        assert (report["v_first"], report["bms_soc_max"]) == (52.59, None)


def test_sign_does_not_spoil_a_tester_that_lists_its_steps(cases):
    report = inspect(cases / "cyclers/zketech_discharge_then_charge.csv", "--sign", "discharge-positive")
    assert (report["charge_ah"], report["discharge_ah"]) == pytest.approx((0.331, 0.661), rel=0.01)  # As it lists.
    assert (report["i_min_a"], report["i_max_a"]) == (-10.2, 5.1) and "--sign was not used" in report["warnings"][0]


@pytest.mark.parametrize(
    ("name", "twin", "sign"),
    [
        ("scut_vehicle1_head.xlsx", "scut_fleet/car1", None),
        ("fault_car2_head.csv", "fault_cars/car2", None),
        ("bboxx_lead_acid_head.csv", "offgrid/bboxx_lead_acid", "discharge-positive"),
    ],
)
def test_a_published_head_is_the_start_of_its_field_log(corpus, cases, name, twin, sign):
    samples = list(read_log(cases / "published" / name, LogOptions(sign=sign)))
    field = pd.read_parquet(corpus / f"field/{twin}.parquet")[: len(samples)]
    read = [sample[:3] for sample in samples]
    np.testing.assert_allclose(read, field[["Test Time / s", "Voltage / V", "Current / A"]], atol=1e-3, rtol=1e-6)
    assert all(5 < sample.temperature_c < 35 for sample in samples[1:])
    if "BMS SoC / 1" in field:
        np.testing.assert_allclose([sample.bms_soc for sample in samples], field["BMS SoC / 1"], atol=1e-6)


def test_published_cells_probes_and_totals(cases):
    car = inspect(cases / "published/fault_car2_head.csv")
    assert (car["cell_count"], car["probe_max_c"], car["warnings"]) == (88, 30, [])
    fleet = inspect(cases / "published/scut_vehicle1_head.xlsx")
    assert (fleet["cell_min_v"], fleet["warnings"]) == (3.722, [])
    # From 61 to 86 % of the 138 Ah that the car was measured at.
    assert fleet["charge_ah"] - fleet["discharge_ah"] == pytest.approx(0.25 * 138, abs=4)
    trip = inspect(cases / "published/bmw_i3_TripA01_head.csv")
    keys = ("rows", "v_first", "i_first_a", "temperature_max_c", "bms_soc_max", "warnings")
    assert [trip[key] for key in keys] == [1499, 391.4, -2.2, 22, 0.869, []]


def test_messages_name_their_cause(cases, tmp_path):
    names = "'Zeit seit Start', 'Akku U gesamt', 'Akku I gesamt'"
    assert_refused(bms("inspect", cases / "messages/names_with_spaces.csv"), names)
    log = cases / "messages/quoted_line_break.csv"
    report = inspect(log)
    assert (report["rows"], report["warnings"]) == (30, [])
    assert len(rows_of(bms("replay", log, "--cell", "lg-hg2").stdout)) == 30
    result = bms("replay", log, "--cell", "lg-hg2", "--plan", cases / "messages/plan_empty_cell.csv")
    assert_refused(result, "plan_empty_cell.csv, line 3, column 'Current / A'", "lacks a number")
