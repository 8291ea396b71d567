import json
from itertools import repeat

import numpy as np
import pytest

from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.plants.ecm import EcmPlant
from bms_runtime import load_cell, status
from bms_runtime.commands.plots import Trace
from helpers import HEADER, assert_refused, bms, estimates, rows_of, write_log

CELL = ("--cell", "samsung-30t")


@pytest.fixture(scope="module")
def whole(tmp_path_factory, samples):
    return rows_of(bms("replay", write_log(tmp_path_factory.mktemp("whole") / "log.csv", samples), *CELL).stdout)


def test_stepping_in_python_equals_replay(cell, samples, whole):
    assert whole[-1]["rul_cycles"] and any(row["eod_s"] for row in whole)
    for row, estimate in zip(whole, estimates(cell, samples), strict=True):
        for name, text in row.items():
            value = getattr(estimate, name)
            assert abs(float(text) - value) <= 1e-6 * abs(value) if isinstance(value, float) else text == (value or "")


@pytest.mark.parametrize("rows", [1, 333, 6000])
def test_a_prefix_gives_the_same_rows(tmp_path, samples, whole, rows):
    assert rows_of(bms("replay", write_log(tmp_path / "other.csv", samples[:rows]), *CELL).stdout) == whole[:rows]


def test_a_log_in_parts_equals_the_whole(tmp_path, samples, whole):
    parts = [samples[:333], samples[333:6000], samples[6000:]]
    logs = [write_log(tmp_path / f"{at}.csv", part) for at, part in enumerate(parts)]
    assert rows_of(bms("replay", *logs, *CELL).stdout) == whole
    resumed = [bms("replay", log, *CELL, "--state", tmp_path / "state.json").stdout for log in logs]
    assert [row for text in resumed for row in rows_of(text)] == whole


def test_logs_whose_clocks_start_over_add_up(log):
    rows = rows_of(bms("replay", log, log, *CELL).stdout)
    assert not any("time_backwards" in row["status"] for row in rows)
    assert float(rows[-1]["cycles"]) == pytest.approx(2 * float(rows[len(rows) // 2 - 1]["cycles"]), rel=0.01)


def test_summary_thinning_and_plot(tmp_path, log):
    result = bms("replay", log, *CELL, "--out", tmp_path / "est.csv", "--every", 300, "--plot", tmp_path / "est.png")
    assert result.exit_code == 0 and "State of health" in result.stdout and "rul_short_history" in result.stdout
    steps_s = np.diff([float(row["time_s"]) for row in rows_of((tmp_path / "est.csv").read_text())])
    assert len(steps_s) > 20 and steps_s.min() >= 300 and steps_s.max() < 330
    assert (tmp_path / "est.png").read_bytes().startswith(b"\x89PNG")


def test_a_plot_keeps_a_bounded_number_of_points(cell, samples):
    trace, estimate = Trace(), estimates(cell, samples[:1])[0]
    for _ in range(100_000):
        trace.add(estimate)
    assert 10_000 <= len(trace.rows) <= 20_000


def test_an_ocv_log_fits_a_generic_cell_better(tmp_path):
    cycler = Cycler(EcmPlant(load_cell("panasonic-18650pf").profile), Sensor(), np.random.default_rng(0))
    slow = write_log(tmp_path / "slow.csv", cycler.discharge(repeat(-0.05), 60, 2.5))
    cycler.plant = EcmPlant(cycler.plant.profile, soc=0.55)
    rest = write_log(tmp_path / "rest.csv", cycler.rest(600, 10))
    command = ("replay", rest, "--chemistry", "nmc", "--capacity", 2.9)
    plain, fitted = (float(rows_of(bms(*command, *more).stdout)[-1]["soc"]) for more in ((), ("--ocv", slow)))
    assert abs(fitted - 0.55) < 0.02 < abs(plain - 0.55)
    assert_refused(bms(*command, "--ocv", rest), "no full slow discharge")


def test_nan_and_backward_time_are_flagged_rows(tmp_path):
    (tmp_path / "log.csv").write_text(f"{HEADER}\n0,4,-1\n1,NaN,-1\n2,4,-1\n1,4,-1\n,4,-1\n3,4,-1\n")
    result = bms("replay", tmp_path / "log.csv", *CELL)
    flags = [set(row["status"].split("; ")) & set(status.REJECTIONS) for row in rows_of(result.stdout)]
    assert flags == [set(), {"sample_unreadable"}, set(), {"time_backwards"}, {"sample_unreadable"}, set()]
    assert result.exit_code == 0 and "time ran backwards" in result.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("Test Time / s,Current / A\n0,1\n", "no column 'Voltage / V'"),
        (f"{HEADER}\n0,48,-1\n", "reads 48 V and --series is 1"),
        (f"{HEADER}\n0,nan,-1\n", "not a number"),
        (f"{HEADER}\n0,4,-1\n1,4,-1,5,5\n", "line 3"),
    ],
)
def test_a_bad_log_is_refused_and_earlier_results_stay(tmp_path, text, message):
    (tmp_path / "log.csv").write_text(text)
    (tmp_path / "est.csv").write_text("earlier")
    assert_refused(bms("replay", tmp_path / "log.csv", *CELL, "--out", tmp_path / "est.csv"), message)
    assert (tmp_path / "est.csv").read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["est.csv", "log.csv"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--initial-soc", 80), "fraction"),
        (("--eol-soh", 80), "fraction"),
        (("--every", -1), "--every"),
        (("--plot", "est.txt"), ".png"),
        (("--out", "no/such/est.csv"), "folder that exists"),
        (("--out", "log.csv"), "would overwrite"),
        (("missing.csv",), "Cannot read missing.csv"),
    ],
)
def test_bad_options(log, monkeypatch, options, message):
    monkeypatch.chdir(log.parent)
    assert_refused(bms("replay", log, *CELL, *options), message)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: "", "damaged"),
        (lambda text: text[:500], "damaged"),
        (lambda text: text.replace('"mode":"', '"mode":"x'), "damaged"),
        (lambda text: text.replace("1s1p", "2s1p"), "one state per pack"),
        (lambda text: json.dumps(json.loads(text) | {"format_version": 99}), "Upgrade"),
    ],
)
def test_a_state_that_cannot_be_used_is_left_as_it_is(tmp_path, log, spoil, message):
    state = tmp_path / "state.json"
    bms("replay", log, *CELL, "--state", state)
    state.write_text(spoilt := spoil(state.read_text()))
    assert_refused(bms("replay", log, *CELL, "--state", state), "state.json", message)
    assert state.read_text() == spoilt
