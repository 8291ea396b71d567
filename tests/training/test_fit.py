"""From logs with no SoC to a bundle, on a simulated cell whose truth the test keeps back."""

import shutil

import msgspec
import numpy as np
import pandas as pd
import pytest

from bms_export.cli import app as export
from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.loads.profiles import drive
from bms_hil.plants.ecm import EcmPlant
from bms_runtime import Sample, load_cell, read_log
from bms_training.cli import app as train
from bms_training.fitting.holdout import split
from bms_training.fitting.labels import depth, label
from bms_training.fitting.stretches import stretches_of
from helpers import assert_refused, bms, invoke, rows_of, write_log

RATINGS = ("--chemistry", "nmc", "--capacity", 2.9)
TRUE = load_cell("panasonic-18650pf").profile
BORROWED = load_cell(chemistry="nmc", capacity_ah=2.9).profile


class Bench:
    """Logs steps, and remembers the true SoC at each time."""

    def __init__(self, sensor=Sensor(), profile=TRUE):  # noqa: B008
        self.cycler, self.truth = Cycler(EcmPlant(profile), sensor, np.random.default_rng(0)), {}
        self.cycler.plant.ecm_state = msgspec.structs.replace(self.cycler.plant.ecm_state, hysteresis=1.0)

    def run(self, *steps):
        samples = []
        for sample in (sample for step in steps for sample in step):
            self.truth[sample.time_s] = self.cycler.plant.soc
            samples.append(sample)
        return samples

    def discharge(self, mean_c_rate, stop_soc=-1.0, dt_s=10):
        load = iter(lambda: -mean_c_rate, None) if mean_c_rate < 0.2 else drive(self.cycler.rng, mean_c_rate, dt_s, 900)
        cutoff_v = self.cycler.plant.profile.cutoff_v
        return self.run(self.cycler.rest(600, 60), self.cycler.discharge(load, dt_s, cutoff_v, stop_soc))

    def recharge(self):
        return self.run(self.cycler.rest(600, 60), self.cycler.charge(0.7, 30))

    def worst_error(self, parts):
        return max(np.abs(part.run.soc - [self.truth[t] for t in part.run.time_s]).max() for part in parts)


def labelled(tmp_path, *logs, borrowed=BORROWED, series=1):
    paths = [write_log(tmp_path / f"{at}.csv", log) for at, log in enumerate(logs)]
    return labels_of(paths, borrowed, series)


def labels_of(paths, borrowed=BORROWED, series=1):
    stretches = [part for path in paths for part in stretches_of(path, read_log(path), borrowed, series, 1)]
    return label(stretches, borrowed, None)


@pytest.fixture(scope="module")
def recorded():
    bench = Bench()
    logs = [bench.discharge(0.05, dt_s=60)]
    for mean_c_rate in (0.5, 1.0, 0.7):
        bench.recharge()
        logs.append(bench.discharge(mean_c_rate, 0.1))
    return bench, logs


def test_fit_export_and_replay_beat_the_unfitted_cell(tmp_path, recorded):
    bench, logs = recorded
    *paths, unseen = (write_log(tmp_path / f"{at}.csv", log) for at, log in enumerate([*logs[:3], logs[3][150:]]))
    command = ("fit", *paths, *RATINGS, "--effort", 0.05, "--out", tmp_path / "run")
    result = invoke(train, *command)
    assert result.exit_code == 0 and "after the fit" in result.stdout and "held out of the trial fit: " in result.stdout
    assert (tmp_path / "run/report.txt").read_text() == result.stdout
    assert (tmp_path / "run/report.png").read_bytes().startswith(b"\x89PNG")
    assert "Export       passes" in result.stdout and (tmp_path / "run/held-out.json").exists()
    assert invoke(export, tmp_path / "run", "--out", tmp_path / "bundle").exit_code == 0

    def error(*cell):
        rows = rows_of(bms("replay", unseen, *cell).stdout)
        assert rows[-1]["soc_method"] == ("filter+network" if "--bundle" in cell else "learned+network")
        return np.mean([abs(float(row["soc"]) - bench.truth[float(row["time_s"])]) for row in rows])

    assert error("--bundle", tmp_path / "bundle") < min(0.015, error(*RATINGS) / 2)
    assert_refused(invoke(train, "fit", unseen, *command[1:]), "other settings")


@pytest.mark.parametrize("name", ["panasonic-18650pf", "a123-26650"])
def test_a_long_pack_history_with_an_offset_gaps_and_repeats_is_labelled(tmp_path, name):
    true = load_cell(name).profile
    bench = Bench(Sensor(offset_c_rate=0.008), true)
    log = bench.discharge(0.6, 0.4, 30) + bench.recharge() + bench.discharge(0.05, dt_s=60) + bench.recharge()
    log += bench.discharge(0.8, 0.3, 30)[:40]  # The rest of this drive is lost.
    log += bench.recharge() + bench.discharge(0.5, 0.2, 30)
    log = [Sample(t, 4 * v, i, c) for at, (t, v, i, c) in enumerate(log) for _ in range(1 + (at % 7 == 0))]
    log[50] = log[50]._replace(voltage_v=float("nan"))
    borrowed = load_cell(chemistry=true.chemistry, capacity_ah=true.nominal_capacity_ah).profile
    labels = labelled(tmp_path, log, borrowed=borrowed, series=4)
    assert labels.profile.slow_capacity_ah == pytest.approx(true.slow_capacity_ah, rel=0.02)
    assert bench.worst_error([labels.reference, *labels.others]) < 0.025
    assert sum(depth(part.run) > 0.5 for part in labels.others) == 2 and "as an offset" in labels.notes[0]


def test_drives_with_no_full_point_are_placed_by_their_voltage(tmp_path, recorded):
    bench, (slow, *drives) = recorded
    labels = labelled(tmp_path, slow, *(log[len(log) // 4 :] for log in drives))
    assert [part.anchor for part in labels.others] == ["voltage"] * 3 and bench.worst_error(labels.others) < 0.025


def test_without_a_slow_discharge_the_capacity_is_a_stated_guess(tmp_path, recorded):
    labels = labelled(tmp_path, Bench().discharge(0.4), recorded[1][1])
    assert labels.profile.slow_capacity_ah == pytest.approx(TRUE.slow_capacity_ah, rel=0.06)
    assert "no slow discharge" in labels.notes[0]


@pytest.mark.parametrize("drives", [1, 3])
def test_no_held_out_sample_is_learned_from(tmp_path, recorded, drives):
    others = labelled(tmp_path, *recorded[1][: 1 + drives]).others
    learned, held_out, whole = ({t for part in parts for t in part.run.time_s} for parts in (*split(others), others))
    assert learned and held_out and not learned & held_out and learned | held_out == whole


def changed(log, volts=1, amps=1):
    return [sample._replace(voltage_v=volts * sample.voltage_v, current_a=amps * sample.current_a) for sample in log]


@pytest.mark.parametrize(
    ("choose", "words"),
    [
        (lambda logs: logs[:1], ("nothing is left to test", "Record two or three")),
        (lambda logs: [log[:200] for log in logs], ("capacity is unknown", "C/5")),
        (lambda logs: [log[200:] for log in logs], ("never show the cell full", "C/5")),
        (lambda logs: [log[:5] for log in logs], ("ten good samples",)),
        (lambda logs: [changed(log, volts=4) for log in logs], ("--series",)),
        (lambda logs: [changed(log, amps=2) for log in logs], ("--capacity",)),
        (lambda logs: [changed(logs[0], amps=-1)], ("flip its sign",)),
        (lambda logs: [changed(logs[1], amps=-1)], ("flip its sign",)),
    ],
)
def test_logs_that_cannot_support_a_fit_say_why(tmp_path, recorded, choose, words):
    paths = [write_log(tmp_path / f"{at}.csv", log) for at, log in enumerate(choose(recorded[1]))]
    assert_refused(invoke(train, "fit", *paths, *RATINGS, "--out", tmp_path / "run"), *words)
    assert not (tmp_path / "run").exists()


def test_a_log_given_twice_and_a_used_folder_are_refused(tmp_path, recorded):
    paths = [write_log(tmp_path / f"{at}.csv", log) for at, log in enumerate(recorded[1])]
    assert_refused(invoke(train, "fit", *paths, *RATINGS, "--out", tmp_path), "holds other files")
    copy = shutil.copy(paths[1], tmp_path / "copy.csv")
    assert_refused(invoke(train, "fit", *paths, copy, *RATINGS, "--out", tmp_path / "run"), "same samples")


def test_a_chemistry_that_cannot_be_simulated_is_refused(tmp_path):
    assert_refused(invoke(train, "simulate", "--chemistry", "lmo", "--capacity", 3, "--out", tmp_path), "give an FMU")


def test_simulated_logs_are_labelled_as_their_reference(tmp_path):
    result = invoke(train, "simulate", *RATINGS, "--runs", 1, "--out", tmp_path)
    paths = sorted(tmp_path.iterdir())
    assert result.stdout.split() == list(map(str, paths))
    labels = labels_of(paths)
    reference = pd.read_csv(paths[1]).set_index("Test Time / s")["Reference SoC / 1"]
    used = [part for part in labels.others if part.log == paths[1]]
    assert max(np.abs(part.run.soc - reference[part.run.time_s]).max() for part in used) < 0.02
