"""Logs and readings carry each cell, each probe and the BMS's flags."""

import copy
import json
import math

import numpy as np
import pandas as pd
import pytest

from bms_bridge import LogOptions, Reading, Sample, new_source, read_log
from bms_bridge.sample import with_bms_soc, with_extras
from bms_bridge.sampler import Sampler
from helpers import assert_refused, bms

NAN = math.nan
PACK = "Test Time / s,Voltage / V,Current / A"


def write(tmp_path, names, *rows):
    lines = [f"{PACK},{names}", *(f"{time_s},6.7,-1,{row}" for time_s, row in enumerate(rows))]
    (tmp_path / "log.csv").write_text("\n".join(lines) + "\n")
    return tmp_path / "log.csv"


def read(tmp_path, names, *rows):
    return list(read_log(write(tmp_path, names, *rows)))


def extras(sample):
    return [*sample, sample.cell_voltages_v, sample.cell_min_v, sample.cell_max_v, sample.probes_c, dict(sample.flags)]


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("Cell {} Voltage / V", "3.4,3.3"),
        ("cell{}", "3400,3300"),
        ("Cell 0{} (mV)", "3400,3300"),
        ("cell_v.{}", "3.4,3.3"),
        ("cell_mv_{}", "3400,3300"),
        ("V_{}", "3.4,3.3"),
        ("VCell{}", "3400,3300"),
        ("cell_voltage_{}", "3.4V,3.3V"),
        ("CellVolt{}", "3400,3300"),
        ("CP{}", "3400,3300"),
    ],
)
def test_cells_are_known_by_their_usual_names_and_placed_by_number(tmp_path, name, row, first):
    (sample,) = read(tmp_path, f"{name.format(first + 1)},{name.format(first)}", row)
    assert sample.cell_voltages_v.tolist() == [3.3, 3.4]


@pytest.mark.parametrize(
    ("names", "row"),
    [
        ("Min Cell Voltage / V,Max Cell Voltage / V", "3.3,3.4"),
        ("cell_min_v,cell_max_v", "3.3,3.4"),
        ("min_cell_voltage,max_cell_voltage", "3300,3400"),
        ("BMSCellVoltageMin,BMSCellVoltageMax", "3.3,3.4"),
        ("Lowest Cell Voltage (mV),Highest Cell Voltage (mV)", "3300,3400"),
    ],
)
def test_the_lowest_and_highest_cell(tmp_path, names, row):
    (sample,) = read(tmp_path, names, row)
    assert (sample.cell_min_v, sample.cell_max_v, sample.cell_voltages_v) == (3.3, 3.4, None)


@pytest.mark.parametrize(
    ("names", "row"),
    [
        ("Cell Voltage,V1", "3.3,3.3"),
        ("Aux_Voltage_1(V),Aux_Voltage_2(V)", "3.3,3.4"),
        ("V1,V2", "6.7,0.1"),
        ("V1,V2", "230,231"),
        ("Cell 1 (%),Cell 2 Resistance,Max Cell Voltage No", "50,2,7"),
        ("Temp,Ambient Temp,MOS Temp,Coolant Temperature,Temp 2", "20,21,22,23,0"),
    ],
)
def test_other_columns_are_neither_cells_nor_probes(tmp_path, names, row):
    assert type(read(tmp_path, names, row)[0]) is Sample


def test_a_cell_is_not_taken_for_the_pack(tmp_path):
    (log := tmp_path / "log").write_text("time,current,Cell 1 (V),Cell 2 (V),Sum (V)\n0,1,3.3,3.4,6.7\n")
    assert next(read_log(log)).voltage_v == 6.7
    log.write_text("time,current,Max Cell Voltage / V\n0,1,3.3\n")
    assert_refused(bms("inspect", log), "--voltage-column")
    log.write_text("time,current,Cell 1 (V)\n0,1,3.3\n")
    assert next(read_log(log)).voltage_v == 3.3


def test_wild_values_are_passed_on_and_gaps_keep_their_places(tmp_path):
    names = "cell1,cell3,Temp 1,Temp 2,Max Cell Temp (K)"
    wild, partly, empty = read(tmp_path, names, "65535,0,-40,255,400.15", "3300,,,21,", ",,,,")
    np.testing.assert_equal(wild.cell_voltages_v, [65.535, NAN, 0])
    assert (wild.temperature_c, wild.probes_c) == (-40, pytest.approx((-40, 255, 127)))
    np.testing.assert_equal([partly.cell_voltages_v, partly.probes_c], [[3.3, NAN, NAN], [NAN, 21, NAN]])
    assert empty.cell_voltages_v is None


def test_a_probe_that_began_at_zero_is_heard_once_it_moves(tmp_path):
    samples = read(tmp_path, "Temp 1,Temp 2,Temp 3", *["5,0,0"] * 1001, "5,0,90")
    assert samples[-1].probes_c == (5, 90)


def test_a_second_column_for_a_cell_is_warned_of(tmp_path):
    assert "'Cell 1' was left out" in bms("inspect", write(tmp_path, "Cell 1,Cell 1 Voltage", "0,3.3")).stdout


def test_extras_survive_copies_and_leave_the_tuple_alone(tmp_path):
    (sample,) = read(tmp_path, "cell1,cell2,cell_min_v,T1,T2,protection.short_circuit", "3.3,3.4,3.3,20,30,true")
    assert sample == (0, 6.7, -1, 20) and sample.flags == {"protection.short_circuit": 1}
    copies = sample._replace(time_s=0), copy.copy(sample), copy.deepcopy(sample)
    for other in (*copies, with_bms_soc(sample, 0.5)):
        np.testing.assert_equal(extras(other), extras(sample))
    assert extras(Sample(0, 4, 0))[4:] == [None, None, None, (), {}]
    with pytest.raises(TypeError, match="cell_voltages_v"):
        with_extras(sample, cells=[3.3])


@pytest.mark.parametrize("out", ["out.csv", "out.parquet"])
def test_inspect_tells_of_them_and_convert_keeps_them(tmp_path, out):
    names = "cell0,cell1,cell_max_v,T1,T2,warning.soc_low,charge_switch"
    log = write(tmp_path, names, "3300,3400,3.4,20,30,0,on", "3200,,,21,,0,off", ",,3.5,,95,,")
    report = json.loads(bms("inspect", log, "--json").stdout)
    keys = ("cell_count", "cell_min_v", "cell_max_v", "probe_count", "probe_max_c", "tripped")
    assert [report[key] for key in keys] == [2, 3.2, 3.5, 2, 95, ["charge_switch"]]
    assert "'cell0, cell1' as mV" in bms("inspect", log).stdout
    assert bms("convert", log, "--out", tmp_path / out).exit_code == 0
    np.testing.assert_equal(*([extras(sample) for sample in read_log(path)] for path in (tmp_path / out, log)))


def test_a_followed_file_gives_them_too(tmp_path):
    source = new_source({"type": "file", "path": str(write(tmp_path, "cell1,cell2,T1,T2,T3", "3.3,,20,,40"))})
    (reading,) = source.read(0.05) or source.read(0.05)
    source.close()
    np.testing.assert_equal([reading.cell_voltages_v, reading.probes_c], [[3.3, NAN], [20, NAN, 40]])
    assert reading.temperatures_c == [20]


def test_a_vanished_cell_or_probe_shifts_no_other():
    sampler = Sampler(0, 5)
    sampler.add(0, {"cell_v.0": 3.1, "temperature_c.1": 20})
    reading = sampler.add(9, {"voltage_v": 7, "cell_v.1": 3.2, "temperature_c.2": 30, "cell_min_v": 3.1})
    np.testing.assert_equal([reading.cell_voltages_v, reading.probes_c], [[NAN, 3.2], [NAN, 30]])
    assert (reading.cell_min_v, reading.cell_max_v) == (3.1, None)
    bare = Reading(0, 4, 0)
    assert (bare.cell_voltages_v, bare.probes_c, bare.flags) == (None, (), {})


def test_a_can_log_carries_the_cells(tmp_path):
    (log := tmp_path / "can.log").write_text("(0.0) can0 373#AD0CB90C\n(0.1) can0 356#B414F6FFD200\n")
    (sample,) = read_log(log, LogOptions(can="pylontech"))
    assert (sample.cell_min_v, sample.cell_max_v, sample.probes_c) == (3.245, 3.257, ())


def test_a_real_car(corpus):
    path = corpus / "field/leafspy/leaf.parquet"
    cells_v = pd.read_parquet(path).filter(regex=r"^Cell \d+").to_numpy(float)
    np.testing.assert_equal([sample.cell_voltages_v for sample in read_log(path)], list(cells_v))
