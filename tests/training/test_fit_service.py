"""`bms-train fit` on packs in service and on chemistries with no network, and the gate on its export."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from bms_export.cli import app as export
from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.experiments.service import random_service
from bms_hil.loads.profiles import drive
from bms_hil.plants.ecm import EcmPlant
from bms_runtime import load_cell
from bms_runtime.cell.ecm import ocv_table_v
from bms_training.cli import app as train
from bms_training.data.corpus import Run
from bms_training.fitting.verdict import Verdict
from bms_training.fitting.windows import cut_windows
from bms_training.runs import RunFolder
from helpers import ROOT, assert_refused, estimates, invoke, write_log

PACK = {"use": "car", "series": 96, "capacity_ah": 100, "step_s": 60, "daily_charge": 0.6, "sleeps": True}
CHARGER = {"limit_v": 4.1, "taper": "cv", "habit_soc": 1.0}
RATINGS = ("--chemistry", "nmc", "--capacity", 100, "--series", 96)
SODIUM_RATINGS = ("--chemistry", "other", "--capacity", 3, "--series", 4)


@pytest.fixture(scope="module")
def service():
    return random_service(np.random.default_rng(1), "nmc", 8, **PACK, **CHARGER, wear=0.2, resolution_v=1)


def fitted(folder, logs, *flags):
    paths = [write_log(folder / f"{at}.csv", log) for at, log in enumerate(logs)]
    result = invoke(train, "fit", *paths, *flags, "--out", folder / "run")
    assert result.exit_code == 0, result.output
    assert (folder / "run/report.txt").read_text() == result.stdout
    assert (folder / "run/report.png").read_bytes().startswith(b"\x89PNG")
    return RunFolder(folder / "run")


def exported(run):
    result = invoke(export, run.path, "--out", run.path.parent / "bundle")
    assert result.exit_code == 0, result.output
    return run.path.parent / "bundle"


def test_a_pack_that_is_never_empty_is_learned_and_beats_the_chemistry(service, tmp_path):
    samples = list(service.samples())
    cut = 7 * len(samples) // 8
    run = fitted(tmp_path, [samples[:cut]], *RATINGS)
    verdict = run.verdict()
    assert verdict.measure == "voltage_v" and verdict.fitted_error < 0.8 * verdict.rival_error
    cell = load_cell(bundle=exported(run), series=96)
    assert not cell.profile.fitted and not run.has_network()
    assert cell.profile.slow_capacity_ah == pytest.approx(100 * service.soh[-1], rel=0.1)

    def error(cell):
        return np.abs([estimate.soc for estimate in estimates(cell, samples[cut:])] - service.soc[cut:]).mean()

    assert error(cell) < error(load_cell(chemistry="nmc", capacity_ah=100, series=96)) / 2


def test_a_fit_that_does_not_hold_for_the_held_out_part_is_not_exported(service, tmp_path):
    """The logs end with another pack, which is just what the chemistry describes."""
    other = Bench(load_cell(chemistry="nmc", capacity_ah=100).profile, 96)
    logs = [list(service.samples()), [*other.discharge(0.3, 0.15), *other.recharge(), *other.discharge(0.3, 0.15)]]
    run = fitted(tmp_path, logs, *RATINGS, "--full", 4.1)
    assert run.profile().full_v == 4.1 and "will be refused" in (run.path / "report.txt").read_text()
    result = invoke(export, run.path, "--out", tmp_path / "bundle")
    assert result.exit_code == 1 and "worse than" in result.stderr and not (tmp_path / "bundle").exists()


@pytest.mark.parametrize(
    ("verdict", "words"),
    [
        (Verdict("soc", 0.03, 0.02, 2), "worse than the 2.00 SoC points"),
        (Verdict("soc", 0.15, 0.3, 2), "are allowed"),
        (Verdict("voltage_v", 0.2, 0.3, 5), "are allowed"),
    ],
)
def test_the_gate_holds_for_a_run_with_a_network_too(tmp_path, verdict, words):
    run = RunFolder(shutil.copytree(ROOT / "tests/fixtures/v1/run", tmp_path / "run"))
    run.save_verdict(verdict)
    result = invoke(export, run.path, "--out", tmp_path / "bundle")
    assert result.exit_code == 1 and words in result.stderr and not (tmp_path / "bundle").exists()
    (run.path / "held-out.json").write_text("{")
    assert_refused(invoke(export, run.path, "--out", tmp_path / "bundle"), "held-out.json")


def test_windows_reach_over_short_gaps_only_and_count_nothing_in_them():
    time_s = 10.0 * np.arange(300) + np.repeat([0, 300, 4000], 100)
    run = Run(time_s, np.full(300, 3.7), np.full(300, -0.36), *np.full((2, 300), np.nan))
    windows = cut_windows(ROOT, run, np.arange(300) % 100 == 0, 1.0)
    assert [window.charge_ah[-1] for window in windows] == pytest.approx([-0.198, -0.099])


class Bench:
    """Logs a string of cells whose circuit is known."""

    def __init__(self, profile, series):
        self.cycler = Cycler(EcmPlant(profile), Sensor(), np.random.default_rng(0))
        self.series = series

    def run(self, *steps):
        return [sample._replace(voltage_v=self.series * sample.voltage_v) for step in steps for sample in step]

    def discharge(self, mean_c_rate, stop_soc=-1.0):
        cycler = self.cycler
        slow = mean_c_rate < 0.2
        dt_s = 120 if slow else 20
        load = iter(lambda: -mean_c_rate, None) if slow else drive(cycler.rng, mean_c_rate, dt_s, 900)
        return self.run(cycler.rest(600, 60), cycler.discharge(load, dt_s, cycler.plant.profile.cutoff_v, stop_soc))

    def recharge(self):
        return self.run(self.cycler.rest(600, 60), self.cycler.charge(0.7, 30))


@pytest.fixture(scope="module")
def sodium():
    """A sodium-ion cell's profile, and logs of its slow discharge and four drives."""
    lithium = load_cell("lg-hg2").profile
    ocv_v = ocv_table_v(np.array([0, 0.05, 0.2, 0.4, 0.7, 1]), np.array([1.8, 2.3, 2.75, 3.05, 3.45, 3.95]))
    true = replace(lithium, circuit=replace(lithium.circuit, ocv_v=ocv_v), cutoff_v=1.8, full_v=3.96)
    bench = Bench(true, 4)
    logs = [bench.discharge(0.05)]
    for mean_c_rate in (0.5, 1.0, 0.7, 0.6):
        bench.recharge()
        logs.append(bench.discharge(mean_c_rate, 0.1))
    return true, logs


def test_another_chemistry_takes_its_curve_from_the_slow_discharge(sodium, tmp_path):
    true, logs = sodium
    run = fitted(tmp_path, logs[::-1], *SODIUM_RATINGS)
    cell = load_cell(bundle=exported(run))
    assert run.verdict().measure == "soc" and "soc" not in cell.networks
    assert cell.profile.slow_capacity_ah == pytest.approx(true.slow_capacity_ah, rel=0.02)
    soc = np.linspace(0.1, 0.9, 9)
    assert cell.profile.circuit.ocv_at_v(soc) == pytest.approx(true.circuit.ocv_at_v(soc), abs=0.03)


def test_another_chemistry_is_learned_where_the_logs_are_not_full_at_the_given_voltage(sodium, tmp_path):
    true, logs = sodium
    run = fitted(tmp_path, [*logs[1:], logs[0]], *SODIUM_RATINGS, "--full", 3.85)
    assert run.verdict().measure == "voltage_v" and run.profile().full_v == 3.85
    assert 0.88 < run.profile().slow_capacity_ah / true.slow_capacity_ah < 0.97


def test_another_chemistry_needs_a_slow_discharge_of_the_cell_named(sodium, tmp_path):
    slow, *drives = (write_log(tmp_path / f"{at}.csv", log) for at, log in enumerate(sodium[1]))
    out = ("--out", tmp_path / "run")
    assert_refused(invoke(train, "fit", *drives, *SODIUM_RATINGS, *out), "no log has a slow discharge", "C/5")
    assert_refused(invoke(train, "fit", slow, *drives, *SODIUM_RATINGS[:4], *out), "--series")
    assert not (tmp_path / "run").exists()
