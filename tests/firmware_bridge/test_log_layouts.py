"""Other forms of the kinds of log that the corpus has one file of."""

import datetime as dt
import math
import random
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms_bridge import InputError, LogOptions, limits, new_source, read_log
from bms_bridge.cyclers import long_form
from bms_bridge.cyclers.packed_dates import PackedDates, are_packed
from bms_bridge.logs import open_log
from bms_bridge.tables import series
from helpers import HEADER

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=30)
ROUNDS = 8
START = dt.datetime(2025, 3, 17)
HISTORY = "entity_id,state,last_changed\n"
ZKETECH = "---EB Tester Software---\n*Step,Mode,Capacity,Energy\n{}Title:EB\nTime(S),Cur(A),Vol(V)\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("layouts") / "log"

    def read(text, **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return list(read_log(path, LogOptions(**options)))

    return read


def stamp(time_s):
    return f"{(START + dt.timedelta(seconds=time_s)).isoformat(timespec='milliseconds')}Z"


def history(**entities):
    rows = (f"sensor.{name},{value},{stamp(time_s)}\n" for name, pairs in entities.items() for time_s, value in pairs)
    return HISTORY + "".join(rows)


def steady(**entities):
    return history(**{name: [(0, value), (30, value)] for name, value in entities.items()})


# Each is 4.1 V at rest, and then 4 V at a load of 1.5 A a minute later.
LAYOUTS = {
    "ardupilot's text log": "FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns\n"
    "FMT, 147, 38, BAT, QBfff, TimeUS,Instance,Volt,VoltR,Curr\nBAT, 0, 0, 4.1, 4, 0\nBARO, 5, 0, 1, 2, 3, 4\n"
    "BAT, 9, 1, 12, 12, 1\nBAT, 60000000, 0, 4.0, 4, 1.5\n",
    "ardupilot by message": "timestamp(ms),BAT[0].Volt,BAT[0].Curr\n0,4.1,0\n60000,4,1.5\n",
    "vesc past midnight": "ms_today;input_voltage;current_in;\n86370000;4.1;0;\n30000;4;1.5;\n",
    "vesc with two motors": "ms_today;input_voltage;current_in;current_in_setup;num_vescs\n"
    "0;4.1;0;0;2\n60000;4;.7;1.5;2\n",
    "vesc express": "v_in:Input Voltage:V:2:0:0;iin:Current In:A:2:0:0;t_day:Time:s:3:0:1\n4.1;0;5\n4;1.5;65\n",
    "orion as summer time ends": "Time,Pack Voltage,Pack Amperage (Current)\n"
    "Sun Nov 02 01:59:30 EDT 2025,4.1,0\nSun Nov 02 01:00:30 EST 2025,4,1.5\n",
    "a gauge with a mean current": "Sample,DateTime,ElapsedTime,Voltage,AvgCurrent,StateofChg\n"
    "1,x,4,4100,0,9\n2,x,64,4000,-1500,9\n",
    "gamry with several curves": "EXPLAIN\nOCVCURVE\tTABLE\t1\n\tPt\tT\tVf\tVm\n\t#\ts\tV\tV\n\t0\t1\t4.2\t4.2\n"
    + "".join(
        f"CURVE{n}\tTABLE\n\tPt\tT\tVf\tIm\tVu\tSig\tAch\tOver\n"
        f"\t#\ts\tV vs. Ref.\tA\tV\tV\tV\tbits\n\t{row}\t0\t0\t0\t..\n"
        for n, row in enumerate(["0\t0\t4.1\t0", "1\t60\t4.0\t-1.5"], 1)
    )
    + "STARTTIMEOFFSET\tQUANT\t16.8\tStart Time Offset (s)\n",
    "pec with two cells": "Test,Cell,Step,Total Time (Decimal Hours),Voltage (mV),Current (mA)\n"
    "7,1,0,0,4100,0\n7,1,0,0.016666667,4000,-1500\n7,2,0,0,3000,0\n",
    "maccor with days": "Rec#,Test Time,Amps,Volts,MD\n1,0:23:59:30,0,4.1,R\n2,1:00:00:30,1.5,4,D\n",
    "neware in GBK, by steps": "记录序号,状态,相对时间(h:min:s.ms),电压(V),电流(mA)\n1,搁置,0:10:00.000,4.1,0\n"
    "2,恒流放电,0:01:00.000,4,1500\n".encode("gbk"),
    "Big5": "時間(s),電壓(V),電流(A)\n0,4.1,0\n60,4,-1.5\n".encode("big5"),
    "microseconds in thousands": 't (us),v,i\n"1,000,000",4.1,0\n"61,000,000",4,-1.5\n',
    "pec as it is exported": "Request Year:,2026\nParameter names:,C-Rate (mAh),Mass (kg),Peak power (W)\n"
    "Test,Cell,Step,Total Time (Hours in hh:mm:ss.xxx),Real Time,Voltage (V),Current (A),50% DoD (mV),Temp (°C),\n"
    "7,1,0,00:00:00.002,01/08/2026 17:45:08,4.1,0,,,\n7,1,0,00:01:00.002,01/08/2026 17:46:08,4,-1.5,,19.3,\n",
    "a packed date": "time,v,i\n20241231235930,4.1,0\n20250101000030,4,-1.5\n",
    "a unit in the name and others after": "t (s),U (V),I (A)\n0,4100 mV,0 uA\n60,4,-1500 mA\n",
    "influxdb from home assistant": ",result,table,_time,_value,_field,_measurement,domain,entity_id\n"
    + "".join(
        f",,0,{stamp(time_s)},{value},value,{unit},sensor,bms_{name}\n"
        for name, unit, values in (("voltage", "V", (4.1, 4)), ("current", "mA", (0, -1500)))
        for time_s, value in zip((0, 60), values, strict=True)
    ),
    "grafana's series as rows": "Time,Metric,Value\n"
    "2025-03-17 09:31:00,Voltage,4 V\n2025-03-17 09:31:00,Current,-1.5 A\n"
    "2025-03-17 09:30:00,Voltage,4100 mV\n2025-03-17 09:30:00,Current,0 mA\n",
    "grafana's series with labels": 'Time,"voltage {device=""pv""}","current {device=""pv""}",'
    '"voltage {device=""bms""}","current {device=""bms""}"\n0,80,1,4.1,0\n60,80,1,4,-1.5\n',
    "a stray space after a signal": "time,name,value\n0,voltage,4.1\n0,current,0\n60,voltage,4\n60,current ,-1.5\n",
    "signals with a column of units": "SECONDS;PID;VALUE;UNITS\n0;Pack voltage;4,1;V\n0;Pack current;0;mA\n"
    "60;Pack voltage;4;V\n60;Pack current;-1500;mA\n",
    "victron with merged devices": "timestamp,System overview [0],,Battery Monitor [1],\n"
    "UTC (+00:00),Battery Voltage,Battery Current,Voltage,Current\n,V,A,V,A\n"
    "2025-03-17 09:30:00,9,9,4.1,0\n2025-03-17 09:31:00,9,9,4,-1.5\n",
    "a battery among other devices": "t (s),grid_voltage,grid_current,shunt_voltage,shunt_current\n"
    "0,230,1,4.1,0\n60,230,1,4,-1.5\n",
    "line breaks in quotes": f'{HEADER},"A\nnote"\n0,4.1,0,a 5" pipe\n60,4,-1.5,"one\n\n""two"", 3"',
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_other_forms(read, name):
    first, second = read(LAYOUTS[name])
    assert [second.time_s - first.time_s, *first[1:3], *second[1:3]] == pytest.approx([60, 4.1, 0, 4, -1.5])


def test_a_bms_is_found_among_a_houses_entities(read):
    bms = {"total_voltage": 6.7, "current": -2, "state_of_charge": 55, "temperature_sensor_1": 18}
    bms |= {"cell_voltage_1": 3.3, "cell_voltage_2": 3.4, "average_cell_voltage": 3.35, "balancing_current": 0.4}
    house = {"hall_temperature": 30, "plug_voltage": 230, "plug_current": 1, "jk_bms_power_tube_temperature": 50}
    sample = read(steady(**house, **{f"jk_bms_{name}": value for name, value in bms.items()}))[0]
    assert (*sample, sample.bms_soc, *sample.cell_voltages_v) == (0, 6.7, -2, 18, 0.55, 3.3, 3.4)


def test_flags_choose_among_batteries_and_entities(read):
    text = steady(van_battery_voltage=12, van_battery_current=1, shed_battery_voltage=52, shed_battery_current=2, x=7)
    with pytest.raises(InputError, match=r"several batteries: .*van battery.*shed battery.*--battery"):
        read(text)
    with pytest.raises(InputError, match=r"no battery 'boat'.*Choose from"):
        read(text, battery="boat")
    assert read(text, battery="shed")[0] == (0, 52, 2, None)
    assert read(text, voltage_column="van_battery_voltage", temperature_column="sensor.x")[0] == (0, 12, 1, 7)
    assert read(text, voltage_column="shed_battery_voltage", current_column="x")[0] == (0, 52, 7, None)
    twins = steady(battery_voltage=12, battery_current=1, battery_voltage_2=24, battery_current_2=2)
    assert read(twins, battery="2")[0] == (0, 24, 2, None)
    assert read(steady(bms_voltage=12, clamp_current=1, hall_temperature=30))[0] == (0, 12, 1, None)
    assert read(steady(bms_voltage=12, shunt_current=1, plug_voltage=230, plug_current=3))[0] == (0, 12, 1, None)


def test_batteries_that_take_turns_are_not_merged(read, caplog):
    rows = "".join(f"{n // 2},{13 + 0.2 * (n % 2)},-1,{'AB'[n % 2]}\n" for n in range(40))
    assert {sample.voltage_v for sample in read(f"{HEADER},Pack ID\n{rows}")} == {13}
    assert "several batteries: A, B" in caplog.text and "took turns" not in caplog.text
    assert len(read(f"{HEADER},Unit\n{rows}")) == 40 and "took turns" in caplog.text
    assert {sample.voltage_v for sample in read(f"{HEADER},Unit\n{rows}", battery="Unit=B")} == {13.2}
    with pytest.raises(InputError, match="Leave out --battery"):
        read(f"{HEADER},Unit\n{rows}", battery="B")


def test_a_stale_value_makes_no_row(read, caplog):
    rows = (f"{n},{4 if n < 100 else ''},\n{n + 0.1},,-1\n" for n in range(0, 400, 10))
    text = f"{HEADER}\n{''.join(rows)}"
    assert read(text)[-1].time_s == 130.1 and "too old: 26" in caplog.text
    assert read(text, hold_s=1000)[-1].time_s == 390.1


def test_a_history_holds_its_values_but_not_while_unavailable_or_for_ever(read):
    voltage = [(0, 13), (30, 13.1), (60, 13), (90, "unavailable"), (300, 13), (330, 13.1), (9000, 13)]
    temperature = [(0, 20), (45, "unknown")]
    samples = read(history(bms_voltage=voltage, bms_current=[(0, -5)], bms_temperature=temperature))
    assert [sample.time_s for sample in samples] == [0, 30, 60, 300, 330]
    assert [sample.temperature_c for sample in samples[:3]] == [20, 20, None]


@seeded
@given(st.lists(st.integers(1, 99), min_size=6, max_size=40), st.floats(-2, 2), st.randoms(), st.integers(5, 30))
def test_joined_rows_depend_on_neither_the_order_nor_the_batches(read, values, lag_s, rng, batch_rows):
    rows = [f"{10 * n + 5},voltage,{value}\n" for n, value in enumerate(values)]
    rows += [f"{10 * n + 5 + lag_s:.3f},current,{-value}\n" for n, value in enumerate(values)]
    rng.shuffle(rows)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(series, "BATCH_ROWS", batch_rows)
        samples = read("time,sensor,value\n" + "".join(rows))
    assert [sample[1:3] for sample in samples] == [(value, -value) for value in values]


@seeded
@given(st.datetimes(dt.datetime(2001, 1, 1), dt.datetime(2003, 12, 1)), st.integers(7, 40), st.integers(0, 4))
def test_packed_dates_are_told_from_plain_seconds(start, step_s, dropped):
    times_s = np.arange(30.0) * step_s
    moments = (start + dt.timedelta(seconds=time_s) for time_s in times_s)
    digits = np.array([float(f"{moment:%Y%m%d%H%M%S}"[(0, 0, 2, 4, 4)[dropped] :]) for moment in moments])
    assert are_packed(digits) and PackedDates()(digits).tolist() == times_s.tolist()
    assert not are_packed(digits[0] % 1e10 + times_s) and not are_packed(digits[0] % 1e10 + 100 * np.arange(9))


def test_packed_dates_with_no_year_pass_the_ends_of_months_and_years():
    for digits in ([1231235959, 101000000], [228235959, 301000000], [229235959, 301000000]):
        assert PackedDates()(np.array(digits, float)).tolist() == [0, 1]


@seeded
@given(st.lists(st.tuples(st.sampled_from([-1, 1]), st.integers(20, 60), st.integers(0, 2)), min_size=1, max_size=6))
def test_any_list_of_steps_signs_its_current_with_or_without_rests(read, steps):
    current_a = np.concatenate([[0.0], *([way * 9.0] * rows + [0.0] * rest for way, rows, rest in steps)])
    titles = "".join(
        f"*1-{n},{'C-CV' if way > 0 else 'D-CC'},{rows / 40},1\n" for n, (way, rows, _) in enumerate(steps)
    )
    rows = "".join(f"{10 * n},{abs(one)},{3.3 + one / 100:.3f}\n" for n, one in enumerate(current_a))
    assert [sample.current_a for sample in read(ZKETECH.format(titles) + rows)] == current_a.tolist()


def test_with_no_steps_the_voltage_gives_the_sign_with_a_warning(read, caplog):
    samples = read(ZKETECH.format("") + "0,0,3.3\n2,5,3.2\n4,0,3.3\n6,5,3.4\n")
    assert [sample.current_a for sample in samples] == [0, -5, 0, 5] and "check them" in caplog.text


def test_a_probe_that_reads_zero_is_unknown_until_it_moves_and_gives_way_to_another(read):
    rows = "".join(f"{n},4,0,{max(n - 1000, 0)},25\n" for n in range(1002))
    assert [sample.temperature_c for sample in read(f"t,v,i,Temp,Speed\n{rows}")[-2:]] == [None, 1]
    assert read(f"t,v,i,Temp,NTC2\n{rows}")[0].temperature_c == 25
    assert read(f"{HEADER},Ambient Temp,Max Cell Temp\n0,4,0,20,31\n")[0].temperature_c == 31


def test_probes_lose_the_standards_offset_only_where_they_have_it(read):
    names = "tboxTime,BMSBatteryVoltage,BMSBatteryCurrent,BMSProbeTempMax,T_1,T_2\n"
    for written in ("65,69", "25,29"):
        assert read(f"{names}2019-04-15 17:42:30,350,1,29,{written}\n")[0].probes_c == (29, 25, 29)


def test_a_followed_file_is_joined_too_but_never_sorted(tmp_path):
    (path := tmp_path / "log").write_text(HEADER + "\n" + "".join(f"{n},4,\n{n}.1,,-1\n" for n in range(5)))
    source = new_source({"type": "file", "path": str(path)})
    assert [reading[1:3] for _ in range(4) for reading in source.read(0.01)] == [(4, -1)] * 5
    source.close()
    path.write_text(steady(voltage=4, current=1))
    source = new_source({"type": "file", "path": str(path)})
    with pytest.raises(InputError, match="cannot be followed"):
        source.connect()
    source.close()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f'{HEADER},Note\n0,4.1,1,"a\nb"\n1,"4,1",1,c\n', "line 4: '4,1' is ambiguous in column 'Voltage / V'"),
        ('t (s),U (mV),I (A)\n0,"4,100",1\n', "line 2, column 'U \\(mV\\)'"),
        ("date,v,i\n01/02/2024 9:00,4,1\n01/05/2024 9:00,4,1\n", "line 3, column 'date'"),
        ("Rec#,TestTime,Amp-hr,Amps,Volts\n1,1 h 5 min,0,1,4\n", "'1 h 5 min', in no known form"),
        (steady(hall_light="on", door=1), "no column 'Voltage / V'.*'sensor.hall_light'"),
        ("FMT, 128, 89, FMT, BBnNZ, Type\nIMU, 1, 2\n", "no BAT messages"),
        (b"\xa3\x95\x80\x80YFMT", "Mission Planner"),
        (b"SQLite format 3\0", "Download data"),
    ],
    ids=range(8),
)
def test_errors_give_their_place_and_their_fix(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_an_output_that_closes_is_not_blamed_on_the_log(tmp_path):
    (log := tmp_path / "log").write_text(f"{HEADER}\n0,4,1\n")
    with pytest.raises(BrokenPipeError), open_log(log, LogOptions()):
        raise BrokenPipeError


def test_the_first_unreadable_row_is_placed(read, caplog):
    assert math.isnan(read(f"A title\n{HEADER}\n0,4,1\n\n1,4,oops\n")[1].current_a)
    assert "at line 5, column 'Current / A'" in caplog.text


@seeded
@given(st.binary(min_size=1, max_size=300))
def test_no_message_prints_binary(read, data):
    with pytest.raises(InputError) as refusal:
        read(data)
    assert str(refusal.value).isprintable() and "\\x" not in str(refusal.value)


@pytest.mark.parametrize(
    "text",
    [
        steady(voltage=4, current=1, soc=50, temperature=20),
        HEADER + "\n" + "".join(f"{-n},4,1\n" for n in range(9)),
        ZKETECH.format("*1-1,D-CC,1,1\n") + "0,1,4\n" * 9,
    ],
    ids=["long form", "newest first", "steps"],
)
def test_what_cannot_stream_has_a_limit(read, monkeypatch, text):
    monkeypatch.setattr(limits, "MAX_HELD_VALUES", 20)
    with pytest.raises(InputError, match="over 20 values to hold"):
        read(text)


def test_signals_and_repeated_rows_have_limits(read, monkeypatch):
    monkeypatch.setattr(long_form, "MAX_SERIES", 3)
    with pytest.raises(InputError, match="over 3 signals"):
        read(steady(a=1, b=2, c=3, d=4))
    with pytest.raises(InputError, match="long silences"):
        read(history(voltage=[(0, 4), (1, 4), (2, 4), (1e9, 4)], current=[(0, 0)]), hold_s=2e9)


def test_a_mangled_layout_is_read_or_refused(read):
    rng = random.Random(5)
    steps = ZKETECH.format("*1-1,D-CC,0.01,1\n*1-2,C-CV,0.01,1\n") + "0,0,4\n9,4,3.9\n18,0,4\n27,4,4.1\n"
    joined = HEADER + "\n" + "".join(f"{n},4,\n{n}.1,,-1\n" for n in range(5))
    count = 0
    for good in (*LAYOUTS.values(), steps, joined, steady(bms_voltage=4, bms_current=1, bms_soc=5)):
        for _ in range(ROUNDS):
            data = bytearray(good if isinstance(good, bytes) else good.encode())
            at = rng.randrange(len(data))
            junk = rng.choice([rng.randbytes(1), b'"', b"\n", b",", b":", b"-", b"9" * 30, b"1e999", b"nan", b""])
            data[at : at + rng.choice([0, 1, 9, 999])] = junk
            with suppress(InputError):
                count += bool(read(bytes(data)))
    assert count > 50


@pytest.mark.parametrize("surface", ["", "Surface Temperature / degC,"])
def test_listed_probes_keep_their_numbers(tmp_path, surface):
    names = f"Test Time / s,Voltage / V,Current / A,{surface}Probe 1 / degC,Probe 2 / degC\n"
    (tmp_path / "log.csv").write_text(names + "".join(f"{at},3.7,-1,{'41,' * bool(surface)}40,42\n" for at in range(3)))
    assert next(read_log(tmp_path / "log.csv")).probes_c == (40, 42)
