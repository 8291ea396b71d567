import gzip
import math
import sys
import tracemalloc

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bms_bridge import InputError, Sample, read_log
from helpers import HEADER

TEXT = f"{HEADER}\n0,4.1,-1.5\n1.5,4.05,-2\n"
EXPECTED = [Sample(0, 4.1, -1.5), Sample(1.5, 4.05, -2)]
FORMS = {
    "plain": TEXT.encode(),
    "machine names": TEXT.replace(HEADER, "test_time_second,voltage_volt,current_ampere").encode(),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-le"),
    "gzip": gzip.compress(TEXT.encode()),
    "decimal commas": TEXT.replace(",", ";").replace(".", ",").encode(),
    "tabs and CRLF": TEXT.replace(",", "\t").replace("\n", "\r\n").encode(),
    "title in a code page": ("Prüfung 25 °C\n\n" + TEXT.upper() + ",,\n").encode("cp1252"),
    "spreadsheet negatives": TEXT.replace("-1.5", "(1.5)").replace("-2", "\uff12-").encode(),
    "unit row, in other units": b"Run 7\ntime;voltage;current\n[ms];[mV];[mA]\n0;4100;-1500\n\n1500;4050;-2000\n",
    "minutes and microamperes": "t (min),U (V),I (µA)\n0,4.1,-1500000\n0.025,4.05,-2000000\n".encode("cp1252"),
    "units in the cells": b"time,voltage,current\n0 s,4100 mV,-1.5 A\n1.5 s,4050 mV,-2 A\n",
    "thousands": b't_s,u_mv,i_ma\n0,"4,100.0","-1,500"\n1.5,"4,050.0","-2,000"\n',
    "two time zones": b"timestamp,v,i\n2024-10-27T02:59:59+02:00,4.1,-1.5\n2024-10-27T02:00:00.5+01:00,4.05,-2\n",
    "day first, past midnight": b"Date;Time;V;I\n01.02.2024;23:59:59;4,1;-1,5\n02.02.2024;00:00:00,5;4,05;-2\n",
    "month first, past midnight": b"DateTime,V,I\n1/2/24 11:59:59 PM,4.1,-1.5\n1/3/24 12:00:00.5 AM,4.05,-2\n",
    "unix milliseconds": b"timestamp,volts,amps\n1700000000000,4.1,-1.5\n1700000001500,4.05,-2\n",
    "a comment that names the columns": f"# time, current, voltage\n{TEXT}".encode(),
    "known by units alone": "Idő [s],Feszültség [V],Áram [A]\n0,4.1,-1.5\n1.5,4.05,-2\n".encode(),
    "lines in quotes": "".join(f'"{line}"\n' for line in TEXT.splitlines()).encode(),
}


def read(tmp_path, data):
    (tmp_path / "log").write_bytes(data)
    return list(read_log(tmp_path / "log"))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_samples(tmp_path, form):
    assert read(tmp_path, FORMS[form]) == [pytest.approx(sample) for sample in EXPECTED]


def test_parquet_is_known_by_content_and_cell_temperature_beats_ambient(tmp_path):
    table = {
        "Current / A": [-1.5, -2],
        "Test Time / s": [0, 1.5],
        "Voltage / V": [4.1, 4.05],
        "Ambient Temperature / degC": [20, 20],
        "Surface Temperature / degC": [25.0, None],
    }
    pq.write_table(pa.table(table), tmp_path / "log.csv")
    assert list(read_log(tmp_path / "log.csv")) == [Sample(0, 4.1, -1.5, 25), Sample(1.5, 4.05, -2, 20)]


def test_an_unreadable_number_is_nan_and_a_cut_off_line_is_left_out(tmp_path, caplog):
    *_, last = read(tmp_path, (TEXT + "2,n/a,-2\n3,4").encode())
    assert math.isnan(last.voltage_v) and last.current_a == -2
    assert "cut off" in caplog.text and "lack a readable" in caplog.text


def test_a_last_line_without_a_break_is_kept_unless_it_is_short_of_decimals(tmp_path):
    rows = HEADER + "".join(f"\n{second},4.000,-1.250" for second in range(9))
    assert [len(read(tmp_path, text.encode())) for text in (rows, rows[:-2])] == [9, 8]


@pytest.mark.parametrize("form", [",.", ";,", "\t,", " ."])
def test_a_flaw_far_into_a_file_costs_only_its_own_row(tmp_path, form):
    rows = [f"{second},{4 - second * 1e-5:.5f},-1.5" for second in range(40_000)]
    rows[30_000:30_001] = ["", "t,v,i", "# a remark", "30000,?,-1.5"]
    samples = read(tmp_path, "\n".join(["t,v,i", *rows, ""]).translate(str.maketrans(",.", form)).encode())
    assert [sample.time_s for sample in samples] == list(range(40_000))
    assert [sample.time_s for sample in samples if math.isnan(sample.voltage_v)] == [30_000]
    assert samples[-1] == Sample(39_999, 3.60001, -1.5)


def test_memory_does_not_grow_with_the_log(tmp_path):
    def peak_bytes(rows):
        (tmp_path / "log").write_text(HEADER + "\n" + "100.25,3.71234,-1.51234\n" * rows)
        tracemalloc.start()
        assert sum(1 for _ in read_log(tmp_path / "log")) == rows
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(240_000) < 1.2 * peak_bytes(60_000)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"\n \n", "is empty"),
        (HEADER.encode(), "no data rows"),
        (b"Test Time / s,Voltage / V,Speed\n0,4,1\n", "no column 'Current / A'.*--current-column"),
        (b"Time[h],U[V],I[A/kg]\n0,4,1\n", "unit 'A/kg'.*--current-unit"),
        (b"time,voltage,current\n0,4100,1500\n", "not volts.*--voltage-unit"),
        (f"{HEADER}\ns,V,mA\n0,4,1\n".encode(), "has the unit 'mA' under it"),
        (b't (s),U (mV),I (A)\n0,"4,100",1\n', "decimals or thousands.*--decimal"),
        (b"date,v,i\n01/02/2024 9:00,4,1\n01/05/2024 9:00,4,1\n", "--date-order"),
        (b"time,v,i\n10:30,4,1\n", "minutes and seconds, or hours and minutes"),
        (b"Rec#,TestTime,Amp-hr,Amps,Volts\n1,0.5,0,1,4\n", "no unit.*--time-unit"),
        (f"{TEXT}Voltage / V,Test Time / s,Current / A\n4,2,1\n".encode(), "line 4: another header"),
        (bytes(range(256)) * 9, "binary file"),
        (b"\0\1\0\0Standard Jet DB", "Export it from MITS Pro"),
        (b"NEWARE\0\0 and no more", "damaged Neware"),
        (b"MATLAB 5.0 MAT-file and no more", "damaged MATLAB"),
        (f"{HEADER},Voltage / V\n0,4,1,3\n".encode(), "two columns"),
        (f"{HEADER}\n0,4,1,-1,5\n".encode(), "line 2: 5 fields"),
        (f'{HEADER}\n0,4.1,1\n"1,000",4.1,1\n'.encode(), "line 3: '1,000' is ambiguous"),
        (b"x" * 100_000, "over 65536 characters"),
        (b"PAR1 and no more", "damaged Parquet"),
        (gzip.compress(TEXT.encode() * 50)[:-20], "damaged"),
        (b"PK\x03\x04", "damaged workbook"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_name_their_fault(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, data)


@pytest.mark.parametrize(
    ("module", "start", "extra"),
    [
        ("pyarrow", b"PAR1", "parquet"),
        ("python_calamine", b"\xd0\xcf\x11\xe0", "excel"),
        ("fastnda", b"NEWARE\0", "neware"),
        ("scipy.io", b"MATLAB 5.0 MAT", "matlab"),
    ],
)
def test_a_missing_extra_gives_an_install_hint(tmp_path, monkeypatch, module, start, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
        read(tmp_path, start)
