"""Tables of capacities as cyclers, archives and spreadsheets write them."""

import numpy as np
import pytest

from bms_bridge import InputError
from bms_runtime.life.cycle_tables import TableOptions, read_history
from helpers import assert_refused, bms


def read(tmp_path, content, **options):
    path = tmp_path / "cycles.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_history(path, 3.0, TableOptions(**options))


@pytest.mark.parametrize("name", ["archive_names", "neware_names_mah", "thousands_commas"])
def test_the_cases_read_as_their_reference(corpus, name):
    folder = corpus / "cases/cycle_tables"
    found, wanted = (read_history(folder / f"{one}.csv", 3.0, TableOptions())[0] for one in (name, "reference"))
    for field in ("cycle", "soh", "efficiency"):
        assert getattr(found, field) == pytest.approx(getattr(wanted, field))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Cycle_Index,Discharge_Capacity(Ah)\n1,2.7\n1000,2.4\n", {}),
        ("Cycle ID,DChg. Cap.(mAh/g),DChg. Cap.(mAh)\n1,150,2700\n1000,140,2400\n", {}),
        ("cycle number\tQ discharge/mA.h\n1\t2700\n1000\t2400\n", {}),
        ("循环号,放电容量(mAh)\n1,2700\n1000,2400\n", {}),
        ("Cycle;AH-OUT\n1;2,7\n1.000;2,4\n", {}),
        ('cycle,capacity_mah\n1,2700.0\n"1,000",2400.0\n', {}),
        ("Cycle,Capacity\n-,mAh\n1,2700\n1000,2400\n", {}),
        ("n,out\n1,2700\n1000,2400\n", {"cycle_column": "n", "capacity_column": "2", "capacity_unit": "mAh"}),
        ("1,2.7\n1000,2.4\n", {"cycle_column": "1", "capacity_column": "2"}),
    ],
)
def test_names_and_units(tmp_path, text, options):
    history, warnings = read(tmp_path, text, **options)
    assert (history.cycle.tolist(), warnings) == ([1, 1000], []) and history.soh == pytest.approx([0.9, 0.8])


def test_conditions_are_converted(tmp_path):
    history, _ = read(tmp_path, "t (h),capacity_ah,Temperature (K),SoC %\n48,2.7,298.15,60\n", time_column="t (h)")
    assert np.r_[history.days, history.temperature_c, history.soc] == pytest.approx([2, 25, 0.6])


def test_a_row_that_is_left_out_is_pointed_to(tmp_path):
    _, (warning,) = read(tmp_path, "My cell\n\ncycle,Capacity (Ah)\n1,2.7\n\n2,oops\n3,2.7\n")
    assert "cycles.csv, line 6, column 'Capacity (Ah)'" in warning


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Cycle No,Capacity\n1,2.7\n2,2.7\n1,2.7\n", "cycles.csv, line 4, column 'Cycle No': the table has cycle 1 t"),
        ("cycle,Capacity\n1,2700\n", "line 2, column 'Capacity': it starts at 2700 Ah"),
        ("cycle,Capacity (mAh/g)\n1,150\n", "'mAh/g' of column 'Capacity (mAh/g)' is not one of Ah, mAh"),
        ("Cycle Nr,Was raus kam\n1,2.7\n", "'Cycle Nr', 'Was raus kam'. Rename the column, or name it with --capa"),
        ("cycle,Capacity (Ah),Capacity (mAh)\n1,2.7,2700\n", "two columns"),
        (b"\x01\x02ab,\x03\x04\n1,2\n", "binary file"),
        (np.random.default_rng(0).bytes(3000), "binary file"),
    ],
    ids=range(7),
)
def test_errors_say_where_and_print_no_binary(tmp_path, content, message):
    with pytest.raises(InputError) as error:
        read(tmp_path, content)
    assert message in str(error.value) and str(error.value).isprintable() and "\\x" not in str(error.value)


def test_the_command_has_the_flags(tmp_path):
    (tmp_path / "own.csv").write_text("n,out\n" + "".join(f"{n},{3000 - n}\n" for n in range(0, 300, 20)))
    words = ("forecast", tmp_path / "own.csv", "--chemistry", "nmc", "--capacity", 3, "--cycle-column", "n")
    assert "Last cycle          280" in bms(*words, "--capacity-column", "out", "--capacity-unit", "mAh").stdout
    assert_refused(bms(*words, "--capacity-column", "in"), "no column 'in' for --capacity-column")
