"""`bms replay --save-cell`, on a simulated pack whose truth the test keeps back."""

import shutil

import numpy as np
import pytest

from bms_hil.experiments.service import random_service
from bms_runtime import load_cell
from bms_runtime.loading import SHIPPED
from helpers import assert_refused, bms, estimates, rows_of, write_log

PACK = {"use": "car", "series": 96, "capacity_ah": 100, "step_s": 60, "daily_charge": 0.6, "sleeps": True}
CHARGER = {"limit_v": 4.1, "taper": "cv", "habit_soc": 1.0}
RATINGS = ("--chemistry", "nmc", "--capacity", 100, "--series", 96)


@pytest.fixture(scope="module")
def service():
    return random_service(np.random.default_rng(1), "nmc", 8, **PACK, **CHARGER, wear=0.2, miss_chance=0)


@pytest.fixture(scope="module")
def saved(service, tmp_path_factory):
    """A folder with the bundle and the state after three quarters of the log, and the rest of that log."""
    folder = tmp_path_factory.mktemp("saved")
    samples = list(service.samples())
    cut = 3 * len(samples) // 4
    log = write_log(folder / "first.csv", samples[:cut])
    write_log(folder / "rest.csv", samples[cut:])
    result = bms("replay", log, *RATINGS, "--state", folder / "state.json", "--save-cell", folder / "cell")
    assert result.exit_code == 0, result.output
    return folder


@pytest.fixture
def short(service, tmp_path):
    return write_log(tmp_path / "short.csv", list(service.samples())[:30])


def test_the_saved_cell_is_the_pack_s_own(service, saved):
    assert sorted(path.name for path in (saved / "cell").iterdir()) == ["cell.json", "manifest.json"]
    cell = load_cell(bundle=saved / "cell", series=96)
    profile = cell.profile
    assert not profile.fitted and profile.ocv_measured and "soc" in cell.networks
    assert profile.slow_capacity_ah == pytest.approx(100 * service.soh[-1], rel=0.1)
    assert profile.full_v == pytest.approx(4.1, abs=0.04)

    def error(cell):
        cut = 3 * len(service.soc) // 4
        found = [estimate.soc for estimate in estimates(cell, list(service.samples())[cut:])]
        return np.abs(found - service.soc[cut:]).mean()

    assert error(cell) < min(0.04, error(load_cell(chemistry="nmc", capacity_ah=100, series=96)) / 2)


def test_the_state_goes_on_under_the_saved_cell_which_can_be_saved_again(service, saved, tmp_path):
    own = shutil.copytree(saved, tmp_path / "own")
    before = (own / "cell/cell.json").read_bytes()
    cell = ("--bundle", own / "cell", "--series", 96)
    result = bms("replay", own / "rest.csv", *cell, "--state", own / "state.json", "--save-cell", own / "cell")
    assert result.exit_code == 0, result.output
    rows = rows_of(result.stdout)
    assert np.abs([float(row["soc"]) for row in rows] - service.soc[-len(rows) :]).mean() < 0.04
    assert float(rows[0]["soh"]) == pytest.approx(service.soh[-1], abs=0.08)
    assert (own / "cell/cell.json").read_bytes() != before


def test_too_little_learning_costs_neither_rows_nor_state_nor_an_older_bundle(saved, short, tmp_path):
    older = shutil.copytree(saved / "cell", tmp_path / "cell")
    outputs = ("--out", tmp_path / "rows.csv", "--state", tmp_path / "state.json", "--save-cell", older)
    assert_refused(bms("replay", short, *RATINGS, *outputs), "Too little was learned", "deeper")
    assert len(rows_of((tmp_path / "rows.csv").read_text())) == 30 and (tmp_path / "state.json").exists()
    assert (older / "cell.json").read_bytes() == (saved / "cell/cell.json").read_bytes()


def test_a_pack_that_is_not_the_one_named_is_not_saved(saved, tmp_path):
    wrong = ("--chemistry", "nmc", "--capacity", 40, "--series", 96)
    assert_refused(bms("replay", saved / "first.csv", *wrong, "--save-cell", tmp_path / "cell"), "--capacity")
    assert not (tmp_path / "cell").exists()


def test_what_cannot_be_saved_is_refused_before_the_replay(short, tmp_path):
    def refused(words, *flags):
        result = bms("replay", short, *flags)
        assert_refused(result, words)
        assert not result.stdout

    empty = tmp_path / "empty"
    empty.mkdir()
    networks = shutil.copytree(SHIPPED / "eod", tmp_path / "eod")
    refused("keeps its circuit", "--cell", "lg-hg2", "--save-cell", empty)
    refused("not a bundle's", *RATINGS, "--save-cell", tmp_path)
    refused("is a file", *RATINGS, "--save-cell", short)
    refused("is a file", *RATINGS, "--save-cell", short / "cell")
    refused("would be lost", *RATINGS, "--save-cell", empty, "--state", empty / "state.json")
    refused("no networks", *RATINGS, "--bundle", networks, "--save-cell", networks)
