import json
from dataclasses import replace

import numpy as np
import pytest
from optuna.trial import TrialState

from bms_bridge import InputError
from bms_runtime.soc.inputs import TOKEN_FEATURES, WINDOW_TOKENS
from bms_training.cli import app
from bms_training.loop import Stage
from bms_training.recipes.searches import search_for
from bms_training.runs import RunConfig
from bms_training.tuning import tune
from helpers import assert_refused, invoke

CONFIG = RunConfig("soc_lstm", {"width": 8, "layers": 1}, [Stage("toy", 20, 2e-3, 8)], 64, seed=0)


def toy(folder, config):
    tokens = np.random.default_rng(0).normal(size=(64, WINDOW_TOKENS, TOKEN_FEATURES)).astype(np.float32)
    examples = {"tokens": tokens, "target": 0.05 * tokens[..., 0], "weight": np.ones_like(tokens[..., 0])}
    return examples, examples


def test_a_study_prunes_improves_and_resumes(tmp_path):
    first = [trial.params for trial in tune(CONFIG, toy, tmp_path, 4)[1].trials]
    best, study = tune(CONFIG, toy, tmp_path, 14)
    params = [trial.params for trial in study.trials]
    assert params[:4] == first and len({str(one) for one in params}) == len(params) == 14
    assert any(trial.state == TrialState.PRUNED and trial.last_step < 20 for trial in study.trials)
    assert params[0]["learning_rate"] == 2e-3 and study.best_value < study.trials[0].value
    assert best.learning_rate == study.best_params["learning_rate"]
    with pytest.raises(InputError, match="other settings"):
        tune(replace(CONFIG, seed=1), toy, tmp_path, 15)


def test_tuned_settings_reach_their_recipe_and_no_other(tmp_path, corpus):
    result = invoke(
        app, "tune", "arcana", "--data", corpus, "--trials", 2, "--effort", 1e-4, "--out", tmp_path / "study"
    )
    assert result.exit_code == 0 and "2 trials" in result.stdout
    path = tmp_path / "study/tuned.json"
    tuned = json.loads(path.read_text()) | {"sizes": {"width": 8, "layers": 1, "window": 16}, "learning_rate": 0.00123}
    path.write_text(json.dumps(tuned))
    options = ("--data", corpus, "--tuned", path, "--effort", 1e-4, "--out", tmp_path / "run")
    assert_refused(invoke(app, "eod", *options), "tuned for arcana")
    assert invoke(app, "arcana", *options).exit_code == 0
    config = json.loads((tmp_path / "run/config.json").read_text())
    assert (config["sizes"], config["stages"][0]["learning_rate"]) == (tuned["sizes"], 0.00123)


@pytest.mark.parametrize(("recipe", "layers"), [("edge", 1), ("mlp", 0)])
def test_eod_can_be_tuned(tmp_path, recipe, layers):
    best = tune(*search_for("eod", recipe, None, 0, 1e-4), tmp_path, 1)[0]
    assert (best.architecture, best.sizes["layers"]) == ("dynaformer", layers)


def test_a_recipe_with_no_weight_decay_can_be_tuned(tmp_path):
    config = replace(CONFIG, stages=[replace(CONFIG.stages[0], weight_decay=0.0)])
    assert tune(config, toy, tmp_path, 1)[0].weight_decay == 1e-4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("tune", "soh"), "Unknown model"),
        (("tune", "arcana"), "--data"),
        (("tune", "soc", "--recipe", "gru"), "Unknown recipe"),
        (("soc", "--tuned", "none.json"), "bms-train tune"),
        (("soc", "--cell", "lg-hg2"), "--data"),
        (("soc", "--base", "run"), "--base goes with --cell"),
    ],
)
def test_bad_options(tmp_path, arguments, message):
    assert_refused(invoke(app, *arguments, "--out", tmp_path / "out"), message)
