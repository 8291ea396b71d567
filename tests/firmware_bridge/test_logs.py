import gzip
import math
import sys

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
    "lines in quotes": "".join(f'"{line}"\n' for line in TEXT.splitlines()).encode(),
}


def read(tmp_path, data):
    (tmp_path / "log").write_bytes(data)
    return list(read_log(tmp_path / "log"))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_samples(tmp_path, form):
    assert read(tmp_path, FORMS[form]) == EXPECTED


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


def test_unreadable_and_cut_off_numbers_are_nan(tmp_path):
    *_, text, cut = read(tmp_path, (TEXT + "2,n/a,-2\n3,4").encode())
    assert math.isnan(text.voltage_v) and text.current_a == -2
    assert math.isnan(cut.voltage_v) and cut.time_s == 3


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"\n \n", "is empty"),
        (HEADER.encode(), "no data rows"),
        (b"Test Time / s,Voltage / V,Current / mA\n0,4,1\n", "no column 'Current / A'"),
        (f"{HEADER},Voltage / V\n0,4,1,3\n".encode(), "two columns"),
        (f"{HEADER}\n0,4,1,-1,5\n".encode(), "line 2: 5 fields"),
        (f'{HEADER}\n0,4.1,1\n"1,000",4.1,1\n'.encode(), "line 3: '1,000' is ambiguous"),
        (b"x" * 100_000, "over 65536 characters"),
        (b"PAR1 and no more", "damaged Parquet"),
        (gzip.compress(TEXT.encode() * 50)[:-20], "damaged"),
        (b"PK\x03\x04", "Save it as CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_name_their_fault(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, data)


def test_a_missing_extra_gives_an_install_hint(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r'pip install "\.\[parquet\]"'):
        read(tmp_path, b"PAR1")
