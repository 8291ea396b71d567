"""The commands that derive the priors and the tuned constants."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from bms_runtime.cell.chemistry import CHEMISTRIES
from bms_runtime.cell.curve_priors import curve_prior
from bms_runtime.soc import tuning as ekf_tuning
from bms_runtime.soc.learning import tuning
from bms_training.cli import app
from bms_training.priors.constants import search
from helpers import assert_refused, invoke


def test_the_shipped_priors_are_what_the_command_gives(corpus, tmp_path):
    assert invoke(app, "priors", "--data", corpus, "--out", tmp_path / "priors.json").exit_code == 0
    made = json.loads((tmp_path / "priors.json").read_text())["by_name"]
    assert set(made) == {row.curves for row in CHEMISTRIES.values() if row.curves}
    for name, prior in made.items():
        modes_v = np.array(prior["modes_v"])
        assert prior["mean_v"] == pytest.approx(curve_prior(name).mean_v, abs=2e-5)
        assert modes_v.T @ modes_v == pytest.approx(curve_prior(name).covariance, abs=2e-5)


def test_a_folder_without_the_data_is_refused(tmp_path):
    assert_refused(invoke(app, "priors", "--data", tmp_path, "--out", tmp_path / "priors.json"), "--data")
    assert_refused(invoke(app, "constants", "--data", tmp_path), "--data")


def test_the_search_moves_only_what_matters_and_leaves_the_table_as_it_was():
    table = SimpleNamespace(HIGH=4.0, LOW=0.3, IDLE=2.0, TUNED=("HIGH", "LOW", "IDLE"))
    *_, high, low, idle = search(table, lambda: 0.1 + np.log(table.HIGH) ** 2 + np.log(table.LOW) ** 2, rounds=4)
    assert (high.best, low.best, idle.best) == pytest.approx((1, 1, 2), rel=0.3)
    assert (table.HIGH, table.LOW) == (4.0, 0.3)


def test_the_command_tries_every_tuned_constant(corpus):
    result = invoke(app, "constants", "--data", corpus, "--effort", 0.01)
    lines = [line for line in result.stdout.splitlines() if not line.startswith("#")]
    assert [line.split(" = ")[0] for line in lines] == [*tuning.TUNED, *ekf_tuning.TUNED]
    assert all(0 < float(line.split("Loss: ")[1].rstrip(".")) < 0.2 for line in lines)
