import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp

from bms_export.cli import app as export
from bms_hil.wear.ageing import Ageing
from bms_runtime.life import fade_modes
from bms_runtime.soh.history import CellKind, History
from bms_training.cli import app as train
from bms_training.data.corpus import AgeingCell
from bms_training.data.life import TRAINING, life_examples
from bms_training.data.life_bank import fit_fade
from bms_training.early_stopping import should_stop, train_until_overfit
from bms_training.loop import Stage
from bms_training.models.life.arcana import teacher_forcing_ratio
from bms_training.models.life.shared import fade_loss
from bms_training.recipes.life import life_config, train_life
from bms_training.recipes.life_adapt import PRETRAINED
from bms_training.runs import RunFolder
from helpers import assert_refused, bms, invoke

KNEED = np.array([[0.05, 0.03, 0.5, 8.0, 0.6]])


def table_of(ageing, last_cycle, **more):
    cycle = np.arange(1, last_cycle)
    return pd.DataFrame({"cycle": cycle, "discharge_capacity_ah": 2 * ageing.capacity_ratio(cycle), **more})


def forecast(tmp_path, table, *options):
    table.to_csv(tmp_path / "cell.csv", index=False)
    return json.loads(
        bms("forecast", tmp_path / "cell.csv", "--chemistry", "other", "--capacity", 2, "--json", *options).stdout
    )


@pytest.fixture(scope="module")
def examples():
    table = table_of(Ageing(300), 400)
    history = History.of(table.cycle.to_numpy(float), table.discharge_capacity_ah.to_numpy() / 2)
    return life_examples(
        [AgeingCell("set", "cell", CellKind("nmc", 2), 300, history)], 48, 16, np.random.default_rng(0), TRAINING
    )


def test_the_closed_form_solves_the_papers_equations():
    k, a, b, c, start = KNEED[0]

    def rates(time, state):
        material, sei, plated = state
        left = (1 + np.tanh(100 * (1 - sei - plated))) / 2
        return -k * material, a * left, b * left * (time > start) * (1 + np.tanh(c * (time - start))) / 2

    time = np.linspace(0, 1.2, 25)
    material, sei, plated = solve_ivp(rates, (0, 1.2), [1, 0, 0], t_eval=time, max_step=0.005, rtol=1e-8).y
    assert fade_modes.capacity(KNEED, time)[0] == pytest.approx((1 - sei - plated) * material, abs=1e-4)
    assert fade_modes.capacity(fade_modes.in_units_of(KNEED, 0.5), 2 * time) == pytest.approx(
        fade_modes.capacity(KNEED, time)
    )


def test_fitting_finds_the_plating_of_a_known_curve():
    cycle = np.arange(1.0, 801)
    (_, _, rate, _, start), misfit = fit_fade(History.of(cycle, 1.05 * fade_modes.capacity(KNEED, cycle / 800)[0]))
    assert misfit < 1e-3 and (rate, start) == pytest.approx((0.5, 0.6), rel=0.1)


def test_teacher_forcing_falls_in_ever_shorter_segments_and_then_ends():
    ratio = np.array([teacher_forcing_ratio(progress) for progress in np.linspace(0, 1, 1001)])
    starts = np.r_[0, np.flatnonzero(np.diff(ratio) > 0), np.flatnonzero(ratio)[-1]]
    assert len(starts) == 4 and (np.diff(starts, 2) < 0).all() and ratio[0] == ratio.max() and not ratio[500:].any()


def test_early_stopping_needs_both_a_stall_and_a_rise():
    stalled, falling, rising = [1.0, 1.0, 0.999, 0.999], [1.3, 1.2, 1.1, 1.0], [1.0, 1.02, 1.05, 1.1]
    assert should_stop(stalled, rising)
    assert not should_stop(falling, rising) and not should_stop(stalled, [1.0, 1.2, 1.05, 1.1])


def test_a_run_that_stopped_early_keeps_its_best_weights_when_repeated(tmp_path, examples, monkeypatch):
    monkeypatch.setattr("bms_training.early_stopping.should_stop", lambda training, validation: len(validation) >= 2)
    models = [life_config("gru", "edge", "lstm", 0).build() for _ in range(2)]
    for model in models:
        train_until_overfit(model, Stage("life", 40, 1e-3, 8), examples, examples, 0, tmp_path)
    assert len(json.loads((tmp_path / "losses-life.json").read_text())["validation"]) == 2
    assert all(map(torch.equal, models[0].parameters(), models[1].parameters())) and not models[0].training


def test_masked_steps_do_not_count(examples):
    batch = {name: torch.from_numpy(values.copy()) for name, values in examples.items()}
    batch["weight"][:, 10:] = 0
    exact = batch["target"].unsqueeze(-1).repeat(1, 1, 3)
    exact[:, 10:] -= 5
    assert fade_loss(exact, batch) == 0 < fade_loss(exact - 0.1, batch)


def test_the_paper_recipes_train_export_and_forecast(tmp_path, corpus):
    models = ("accept", "gru", "arcana")
    for model in models:
        train_life(corpus, tmp_path / model, life_config(model, "paper", None, 0), effort=1e-6, tuned=None)
    runs = [tmp_path / model for model in models]
    assert invoke(export, *runs, "--precision", "fp32", "--out", tmp_path / "bundle").exit_code == 0
    own, shipped = (
        forecast(tmp_path, table_of(Ageing(600), 300), *bundle) for bundle in (("--bundle", tmp_path / "bundle"), ())
    )
    assert all(own["models"][model] != shipped["models"][model] for model in models)


def test_fine_tuning_teaches_the_decoder_alone_a_sudden_death(tmp_path):
    lives = {f"cell{life}": Ageing(life, 0.0, 0.85, 9.0) for life in (150, 170, 190, 200, 220, 240, 260, 280)}
    cells = [table_of(ageing, 1.08 * ageing.life_cycles, cell=name) for name, ageing in lives.items()]
    pd.concat(cells).to_csv(tmp_path / "cells.csv", index=False)
    options = ("--chemistry", "other", "--capacity", 2, "--out", tmp_path / "run")
    assert invoke(train, "adapt", tmp_path / "cells.csv", *options, "--effort", 0.1).exit_code == 0
    before, after = (RunFolder(run).network()[0] for run in (PRETRAINED, tmp_path / "run"))
    assert all(map(torch.equal, before.encoder.parameters(), after.encoder.parameters()))
    assert not torch.equal(before.decoder.weight_hh_l0, after.decoder.weight_hh_l0)
    assert invoke(export, tmp_path / "run", "--precision", "fp32", "--out", tmp_path / "bundle").exit_code == 0
    young = table_of(Ageing(210, 0.0, 0.85, 9.0), 60)
    tuned, shipped = forecast(tmp_path, young, "--bundle", tmp_path / "bundle"), forecast(tmp_path, young)
    assert tuned["model"] == "arcana" and tuned["familiar"]
    assert abs(tuned["eol_cycle"] - 210) < min(40, abs(shipped["eol_cycle"] - 210) / 2)
    pd.concat(cells[:2]).to_csv(tmp_path / "cells.csv", index=False)
    assert_refused(invoke(train, "adapt", tmp_path / "cells.csv", *options), "3 or more cells")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("gru", "--core", "rnn"), "gru, lstm"),
        (("accept", "--recipe", "big"), "edge, paper"),
        (("arcana", "--leave-out", "x"), "hust"),
    ],
)
def test_bad_options(tmp_path, corpus, arguments, message):
    assert_refused(invoke(train, *arguments, "--data", corpus, "--out", tmp_path / "run"), message)
