"""Naming the failing cell, in simulated strings and in real cars."""

from itertools import islice

import numpy as np
import pytest

from bms_bridge.sample import with_extras
from bms_hil.experiments.service import random_service
from bms_runtime import Estimator, Sample, load_cell, read_log
from helpers import bms, rows_of

STRING = {"use": "car", "series": 12, "distinct_cells": 12, "failing_cell": 5, "step_s": 120, "sleeps": True}


def replayed(days, **faults):
    log = random_service(np.random.default_rng(7), "nmc", days, **STRING, imbalance_soc=0.003, **faults)
    estimator = Estimator(load_cell(chemistry="nmc", capacity_ah=log.nominal_capacity_ah, series=log.series))
    return log, estimator, list(map(estimator.step, log.samples_with_cells()))


def parked(cells_v, time_s=0.0):
    return with_extras(Sample(time_s, float(np.nansum(cells_v)), 0.0, 25.0), cell_voltages_v=np.array(cells_v))


def test_a_sound_string_has_no_suspect():
    _, estimator, rows = replayed(10)
    assert not any(row.suspect_cell or "cell_" in row.alarms for row in rows)
    assert [one.cell for one in estimator.cell_report()] == list(range(1, 13))


@pytest.mark.parametrize(
    ("fault", "cause", "field", "truth", "tolerance"),
    [
        ({"leak_per_day": 0.008, "leak_from_day": 2}, "self_discharge", "self_discharge_per_day", 0.008, 0.004),
        ({"failing_capacity_ratio": 0.85}, "low_capacity", "capacity_ratio", 0.85, 0.05),
        ({"failing_resistance_ratio": 2.0}, "high_resistance", "resistance_ratio", 2.0, 0.5),
    ],
)
def test_the_cell_and_the_cause_are_named(fault, cause, field, truth, tolerance):
    log, estimator, rows = replayed(10, **fault)
    last = rows[-1]
    assert (last.suspect_cell, last.suspect_cause) == (5, cause) and "cell_drifting" in last.alarms
    assert {row.suspect_cell for row in rows} <= {None, 5}
    assert getattr(estimator.cell_report()[4], field) == pytest.approx(truth, abs=tolerance)
    if cause == "low_capacity":
        assert last.suspect_cost_ah == pytest.approx(0.15 * log.soh[-1] / 0.85 * log.nominal_capacity_ah, rel=0.4)


def test_a_full_cell_among_two_hundred_is_named_within_minutes_and_over_a_restart():
    cell = load_cell("samsung-30t", series=200)
    whole = Estimator(cell)
    parted = Estimator(cell)
    cells_v = np.where(np.arange(200) == 90, 3.98, 3.9)
    for second in range(0, 200, 5):
        last = whole.step(parked(cells_v, second))
        assert parted.step(parked(cells_v, second)) == last
        if second % 35 == 0:
            data = parted.dump_state()
            parted = Estimator(cell)
            parted.restore_state(data)
    assert (last.alarms, last.suspect_cell, last.suspect_cause) == ("cell_imbalance", 91, "high_charge")
    assert last.suspect_cost_ah == pytest.approx(0.08 * 3, rel=0.35) == last.imbalance_ah


def test_the_lowest_and_highest_alone_show_an_imbalance_and_name_no_cell():
    estimator = Estimator(load_cell("samsung-30t", series=4))
    for second in range(0, 300, 5):
        last = estimator.step(with_extras(Sample(second, 15.6, 0.0), cell_min_v=3.85, cell_max_v=3.97))
    assert (last.alarms, last.suspect_cell, estimator.cell_report()) == ("cell_imbalance", None, [])


def test_cells_that_come_and_go_never_raise():
    rng = np.random.default_rng(0)
    estimator = Estimator(load_cell("a123-26650", series=4))
    for row in range(600):
        cells_v = rng.choice([3.3, 3.31, 3.6, 2.2, 0.0, 65.535, np.nan], rng.integers(1, 8), p=[0.6, 0.2, *[0.04] * 5])
        estimator.step(with_extras(Sample(30.0 * row, 13.2 + 0.01 * rng.random(), -0.1), cell_voltages_v=cells_v))
    assert np.isfinite([(one.soc_offset, one.cost_ah) for one in estimator.cell_report()]).all()
    Estimator(load_cell("a123-26650", series=4)).restore_state(estimator.dump_state())


def test_a_replay_names_the_cell_and_writes_them_all(tmp_path):
    names = ",".join(f"Cell {number} Voltage / V" for number in (1, 2, 3, 4))
    lines = [f"{second},15.5,0,3.9,3.9,3.8,3.9" for second in range(0, 300, 5)]
    (tmp_path / "log.csv").write_text("\n".join([f"Test Time / s,Voltage / V,Current / A,{names}", *lines]))
    result = bms("replay", tmp_path / "log.csv", "--cell", "samsung-30t", "--series", 4, "--cells", tmp_path / "c.csv")
    last = rows_of(result.stdout)[-1]
    assert (last["weakest_cell"], last["suspect_cell"], last["alarms"]) == ("3", "3", "cell_imbalance; cell_drifting")
    assert "cell 3, low_charge" in result.stderr
    assert [round(float(row["soc_offset"]), 1) for row in rows_of((tmp_path / "c.csv").read_text())] == [0, 0, -0.1, 0]


def car(corpus, number, series, capacity_ah, rows):
    estimator = Estimator(load_cell(chemistry="nmc", capacity_ah=capacity_ah, series=series))
    return list(map(estimator.step, islice(read_log(corpus / f"field/fault_cars/car{number}.parquet"), *rows)))


@pytest.mark.parametrize(("number", "series", "rows", "named"), [(1, 96, 8000, 91), (2, 89, 1500, 83)])
def test_the_odd_cell_of_a_real_car_is_named(corpus, number, series, rows, named):
    rows = car(corpus, number, series, 111, (rows,))
    assert {row.suspect_cell for row in rows} == {None, named}
    assert not any("thermal_event" in row.alarms or "voltage_" in row.alarms for row in rows)


def test_the_fire_of_a_real_car_is_raised_within_three_rows(corpus):
    rows = car(corpus, 4, 88, 132, (14_000, None))
    assert not any(row.alarms for row in rows[:900])
    assert all("thermal_event" in row.alarms and row.soc is None and row.max_discharge_a == 0 for row in rows[902:])
    assert all(row.rul_cycles is None and "rul_thermal_event" in row.status for row in rows[902:])
