"""A replay, a Python program and the daemon give the same numbers, also where the sensors fail."""

import math
from itertools import chain, islice, repeat

import msgspec
import numpy as np
import pytest

from bms_bridge import Reading
from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.loads.profiles import drive
from bms_hil.plants.ecm import EcmPlant
from bms_runtime import Estimator, load_cell
from helpers import bms, near, rows_of, write_log

FAULTS = {
    *("voltage_stuck", "sample_spike", "unseen_drain"),
    *("voltage_out_of_range", "current_out_of_range", "temperature_out_of_range"),
}


@pytest.fixture(scope="module")
def faulty(cell):
    rng = np.random.default_rng(4)
    cycler = Cycler(EcmPlant(cell.profile, soc=0.95), Sensor(noise_v=0.001), rng)
    log = list(islice(cycler.discharge(drive(rng, 1.2, 5, 300), 5, 2.5), 300))
    log[40] = log[40]._replace(voltage_v=511.5)
    log[50] = log[50]._replace(current_a=-3276.8)
    log[60] = log[60]._replace(temperature_c=-80.0)
    log[80:83] = [sample._replace(voltage_v=log[79].voltage_v - 0.001, current_a=-30.0) for sample in log[80:83]]
    log[120:220] = [sample._replace(voltage_v=log[119].voltage_v) for sample in log[120:220]]
    behind_a_dead_band = islice(cycler.discharge(repeat(-0.02), 60, 2.5), 200)
    log += [sample._replace(current_a=0.0) for sample in behind_a_dead_band]
    return log + list(chain(cycler.charge(1.0, 30), cycler.rest(120, 30)))


def test_a_faulty_log_gives_the_same_in_all_three(bench, cell, faulty, tmp_path):
    estimator = Estimator(cell, limits={"max_discharge_a": 35})
    in_python = [msgspec.structs.asdict(estimator.step(sample)) for sample in faulty]
    assert {code for row in in_python for code in row["status"].split("; ")} >= FAULTS
    assert all(any(row[name] for row in in_python) for name in ("energy_wh", "time_to_full_s", "max_charge_a"))
    assert max(row["max_discharge_a"] or 0 for row in in_python) == 35

    log = write_log(tmp_path / "log.csv", faulty)
    replayed = rows_of(bms("replay", log, "--cell", "samsung-30t", "--limit", "max_discharge_a=35").stdout)
    pack = bench("cell = 'samsung-30t'\nlimits = { max_discharge_a = 35 }")
    for sample, wanted, row in zip(faulty, in_python, replayed, strict=True):
        read = {name: float(text) if isinstance(wanted[name], float) else text for name, text in row.items()}
        assert read == near({name: "" if value is None else value for name, value in wanted.items()}, rel=1e-6)
        state = pack.feed(*sample)
        wanted = wanted | {name: wanted[name].split("; ") if wanted[name] else [] for name in ("alarms", "bms_flags")}
        if state["voltage_v"] is None:  # The daemon does not show a reading that was left out.
            wanted = wanted | {"voltage_v": None, "current_a": None}
        assert {name: state[name] for name in wanted} == wanted


def test_a_faulty_log_gives_the_same_in_parts_as_in_one(cell, faulty):
    whole = Estimator(cell)
    parted = Estimator(cell)
    for row, sample in enumerate(faulty):
        if row % 9 == 0:
            data = parted.dump_state()
            parted = Estimator(cell)
            parted.restore_state(data)
        assert parted.step(sample) == whole.step(sample)


def test_python_follows_the_weakest_cell_as_the_daemon_does(bench, cell):
    plants = [EcmPlant(cell.profile, soc=soc) for soc in (0.9, 0.9, 0.7, 0.9)]
    estimator = Estimator(load_cell("samsung-30t", series=4))
    pack = bench("cell = 'samsung-30t'\nseries = 4")
    statuses = set()
    for step in range(120):
        cells_v = [plant.step(-1.0, 5) for plant in plants]
        shown_v = [] if step > 100 else [0.4, *cells_v[1:]] if step == 50 else cells_v
        signals = {"temperature_c.1": 25.0} | {f"cell_v.{number}": v for number, v in enumerate(shown_v, 1)}
        estimate = estimator.step(Reading(5.0 * step, sum(cells_v), -3.0, signals))
        state = pack.feed(5.0 * step, sum(cells_v), -3.0, 25.0, shown_v)
        for name in ("soc", "eod_s", "weakest_cell", "energy_wh", "max_charge_a", "status"):
            assert state[name] == getattr(estimate, name)
        assert estimate.weakest_cell == (3 if shown_v is cells_v else None)
        statuses.update(estimate.status.split("; "))
    assert estimate.soc == pytest.approx(plants[2].soc, abs=0.03)
    assert statuses >= {"cell_voltage_out_of_range", "cell_voltages_stale"}


def test_a_reading_with_no_current_or_a_cell_that_is_no_number_does_not_raise(cell):
    estimator = Estimator(cell)
    assert "sample_unreadable" in estimator.step(Reading(0, 3.7, None)).status
    assert estimator.step(Reading(1, 3.7, 0, {"cell_v.1": math.nan, "temperature_c.1": math.nan})).soc > 0
