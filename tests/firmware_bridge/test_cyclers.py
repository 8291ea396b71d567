"""Real files against their known values, and other layouts of the same makes."""

import csv
import datetime as dt
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bms_bridge import LogOptions, read_log
from helpers import HEADER, assert_refused, bms, rows_of

TOTALS = ("rows", "duration_s", "v_first", "v_min", "v_max", "i_min_a", "i_max_a", "charge_ah", "discharge_ah")


def inspect(*arguments):
    result = bms("inspect", *arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_every_real_file_and_its_conversion_match_the_expected_values(corpus, tmp_path):
    expected = list(csv.DictReader((corpus / "cyclers/expected.csv").read_text().splitlines()))
    warned = set()
    for row in expected:
        path = corpus / "cyclers" / row["file"]
        if path.suffix == ".mpr":
            assert_refused(bms("inspect", path), "Export as Text")
            continue
        assert bms("convert", path, "--out", tmp_path / "out.csv").exit_code == 0
        original, converted = inspect(path), inspect(tmp_path / "out.csv")
        assert (original["vendor"], converted["vendor"]) == (row["vendor"], "bdf")
        for report in (original, converted):
            wanted = {key: pytest.approx(float(row[key]), rel=1e-5, abs=1e-12) for key in TOTALS}
            assert {key: report[key] for key in TOTALS} == wanted, path
        assert not any("backwards" in warning for warning in converted["warnings"])
        warned |= {path.name[:12] for warning in original["warnings"] if "own counter" in warning or "sign" in warning}
    assert len(expected) > 20
    assert warned == {"gcpl.issue_1", "SINTEF__LiGr", "sample.bdf.c"}  # Gaps, a rounded current, made-up numbers.


def test_the_matlab_file_is_the_run_that_the_corpus_has(corpus):
    report = inspect(next((corpus / "cyclers/digatron").glob("*.mat")))
    run = pd.read_parquet(corpus / "soc/panasonic_18650pf/0C_US06.parquet")
    drawn_ah = -np.trapezoid(run["Current / A"], run["Test Time / s"]) / 3600
    assert report["vendor"] == "digatron"
    assert report["discharge_ah"] - report["charge_ah"] == pytest.approx(drawn_ah, rel=0.005)


def test_a_workbook_is_known_whatever_its_name_and_replays(corpus, tmp_path):
    (tmp_path / "run.csv").symlink_to(corpus / "cyclers/arbin/CS2_35_9_8_10.xlsx")
    rows = rows_of(bms("replay", tmp_path / "run.csv", "--cell", "calce-cs2").stdout)
    assert len(rows) == 2350 and 0.85 < float(rows[-1]["soh"]) < 1


LAYOUTS = {
    "maccor": "Today's Date\t1\n\nRec#\tCyc#\tTestTime\tmAmp-hr\tmAmps\tVolts\tState\tDPt Time\t\n"
    "1\t0\t  0d 23:59:30.00\t0\t0\t4.1\tR\tx\n2\t0\t  1d 00:00:30.00\t0\t1500\t4.0\tD\tx\n",
    "maccor in hours": "Rec,Test Time (Hr),Current (A),Voltage (V),MD\n1,0,0,4.1,R\n2,0.0166666667,-1.5,4,D\n",
    "basytec": "~Resultfile\n~Time[min] DataSet DateTime Command U[V] I[A]\n"
    "0 1 05.05.2025 14:36:06 Pause 4,1 0\n1 2 05.05.2025 14:37:06 Discharge 4,0 -1,5\n",
    "neware with dates": "Record ID,Time(h:min:s.ms),Voltage(mV),Current(mA),Realtime\n"
    "1,0:10:00.000,4100,0,2020-01-01 10:00:00\n2,0:00:00.000,4000,-1500,2020-01-01 10:01:00\n",
    "neware by steps": "Record ID,Status,Time,Voltage(V),Current(A)\n1,Rest,0:10:00,4.1,0\n2,CC_DChg,0:01:00,4,1.5\n",
    "biologic without a current": "time/s\t<Ewe/V>\tcontrol/mA\tdq/mA.h\n0\t4.1\t9\t0\n60\t4.0\t9\t-25\n",
    "biologic with dates": "time/s\tEcell/V\tI/mA\t\n11/20/2024 11:38:41.7\t4.1\t0\n11/20/2024 11:39:41.7\t4\t-1500\n",
    "digatron": "Zeitstempel;Progr. Zeit;Spannung;Strom\n;;[V];[A]\nx;01:00:00;4,1;0\nx;01:01:00;4,0;-1,5\n",
    "arbin": "Data Point,Date Time,Test Time (s),Cycle Index,Current (A),Voltage (V)\n1,x,5,1,0,4.1\n2,x,65,1,-1.5,4\n",
    "arbin with no test time": "Data_Point,Test_Time,DateTime,Cycle_Index,Current,Voltage\n"
    "1,,1499006353,1,0,4.1\n2,,1499006413,1,-1.5,4\n",
    "landt": "Record,TestTime,Current/mA,Voltage/V,State\n1,0-23:59:00,0,4.1,Rest\n2,1-00:00:00,1500,4,D_CC\n",
    "generic, past midnight": "Time,Voltage_measured,Current_measured\n23:59:30,4.1,0\n00:00:30,4,-1.5\n",
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_other_layouts_of_each_make(tmp_path, name):
    (tmp_path / "log").write_text(LAYOUTS[name])
    report = inspect(tmp_path / "log")
    assert report["vendor"] == name.split()[0].strip(",")
    assert [report[key] for key in TOTALS[:7]] == pytest.approx([2, 60, 4.1, 4, 4.1, -1.5, 0])


def test_sheets_with_one_header_are_joined_and_summaries_are_not(tmp_path):
    book, names = openpyxl.Workbook(), ["Data_Point", "Total Time", "Voltage(V)", "Current(mA)"]
    for title, rows in {
        "Statistics": [["Cycle", *names[1:]], [1, 9, 9, 9]],
        "Channel_1": [["A title"], names, [1, dt.timedelta(hours=23), 4.1, 0], [2, dt.timedelta(hours=25), 4, -500]],
        "Channel_2": [names, [3, dt.timedelta(hours=26), "3,9", -500]],
    }.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "log.xlsx")
    assert [s[:3] for s in read_log(tmp_path / "log.xlsx")] == [
        (82_800, 4.1, 0),
        (90_000, 4, -0.5),
        (93_600, 3.9, -0.5),
    ]


@pytest.mark.parametrize("header", ["", "a,b,c,d\n"])
def test_flags_say_what_the_file_does_not(tmp_path, header):
    (tmp_path / "log").write_text(header + "1500,0,4100,77\n1500,1,4000,77\n")
    names = "abcd" if header else "1234"
    columns = dict(zip(("current", "time", "voltage", "temperature"), names, strict=True))
    units = {"time": "min", "voltage": "mV", "current": "mA", "temperature": "F"}
    flags = [f"--{k}-column={v}" for k, v in columns.items()] + [f"--{k}-unit={v}" for k, v in units.items()]
    result = bms("convert", tmp_path / "log", *flags, "--sign", "discharge-positive")
    assert result.stdout.splitlines()[1:] == ["0,4.1,-1.5,25", "60,4,-1.5,25"] and not result.stderr
    assert_refused(bms("inspect", tmp_path / "log", *flags, "--time-column", "when"), "'when'")
    assert_refused(bms("inspect", tmp_path / "log", "--time-unit", "weeks"), "s, ms")


def test_an_ambiguous_date_follows_the_flag(tmp_path):
    (tmp_path / "log").write_text("date,v,i\n01/02/2024 9:00,4,0\n01/05/2024 9:00,4,0\n")
    spans = [list(read_log(tmp_path / "log", LogOptions(date_order=o)))[1].time_s for o in ("month-first", "day-first")]
    assert spans == [3 * 86_400, 90 * 86_400]


def test_a_reversed_sign_and_a_wrong_unit_are_warned_of_by_every_command(tmp_path):
    rows = [f"{60 * n},{4.1 - 0.01 * n:.2f},{1.5 * (n > 0)},{0.025 * n / 1000}\n" for n in range(40)]
    (log := tmp_path / "log").write_text(HEADER + ",Capacity (Ah)\n" + "".join(rows))
    for result in (bms("inspect", log), bms("convert", log), bms("replay", log, "--cell", "lg-hg2")):
        assert result.output.count("--sign discharge-positive") == result.output.count("own counter") == 1
    assert inspect(log, "--sign", "discharge-positive", "--current-unit", "mA")["warnings"] == []


@pytest.mark.parametrize("name", ["out.bdf.gz", "out.bdf.parquet"])
def test_convert_writes_what_the_name_says(tmp_path, log, name):
    assert bms("convert", log, "--out", tmp_path / name).exit_code == 0
    assert (tmp_path / name).read_bytes()[:2] == (b"PA" if "parquet" in name else b"\x1f\x8b")
    assert np.allclose(list(read_log(tmp_path / name)), list(read_log(log)))


def test_a_failed_conversion_loses_nothing(tmp_path, log):
    (out := tmp_path / "out.csv").write_text("earlier")
    log.write_text(log.read_text() + "1,2,3,4,5,6\n")
    assert_refused(bms("convert", log, "--out", out), "6 fields")
    assert_refused(bms("convert", log, "--out", log), "overwrite")
    left_over = log.rename(log.with_name("o.csv.partial"))
    assert_refused(bms("convert", left_over, "--out", left_over.with_name("o.csv")), "overwrite")
    assert out.read_text() == "earlier"
