import json

import numpy as np
import pytest
import torch

from bms_export.cli import app as export
from bms_runtime import LoadPlan, Sample, predict_discharge
from bms_training.cli import app as train
from bms_training.curve_scoring import Curve, curves_of, dropout_band_v, in_torch, relative_temporal_error
from bms_training.data.curves import simulated_curves
from bms_training.recipes.curve import PRETRAINED, RECIPES
from bms_training.runs import RunFolder
from helpers import assert_refused, invoke, write_log


@pytest.fixture(scope="module")
def examples():
    return simulated_curves(24, 8.0, 5, np.random.default_rng(0))


@pytest.fixture(scope="module")
def batch(examples):
    return {name: torch.from_numpy(values) for name, values in examples.items()}


@pytest.fixture(scope="module")
def model():
    return RunFolder(PRETRAINED).network()[0]


def ending_at(*spans):
    """A network that is under the cut-off in those spans of samples."""

    def voltages_v(inputs):
        length = np.arange(1, inputs["load"].size + 1)
        under = np.any([(low <= length) & (length < high) for low, high in spans], axis=0)
        return np.where(under, 3.0, 3.7)[:, None].repeat(3, axis=1)

    return voltages_v


@pytest.mark.parametrize(
    ("spans", "expected"),
    [
        ([(1000, 9999)], 0.0),
        ([(953, 9999)], 0.047),
        ([(1071, 9999)], 0.071),
        ([(100, 9999)], 0.3),
        ([(5000, 9999)], 0.3),
        ([(828, 831), (1020, 9999)], 0.172),
        ([(828, 831), (1250, 9999)], 0.25),
    ],
)
def test_rte_is_the_worst_error_over_all_lengths(spans, expected):
    curve = Curve(np.full(1000, 3.7), np.where(np.arange(1000) < 830, 2.0, 1.0), 8.0, 8000.0)
    assert relative_temporal_error(curve, ending_at(*spans)) == pytest.approx(expected, abs=1e-9)


def test_training_crops_extends_and_shifts_what_the_runtime_would_give(model, examples, batch):
    assert model.eval().cropped(batch).context.numpy() == pytest.approx(model.inputs(examples)["context"])
    torch.manual_seed(0)
    context, load, _, length = model.train().cropped(batch)
    model.eval()
    shares, offsets_s = length / batch["length"], context[:, 0, 2] - 8
    assert 0.54 < shares.min() < 0.8 and 1.3 < shares.max() <= 1.55
    assert offsets_s.min() == 0 and 40 < offsets_s.max() <= 90
    assert all((row[end - 1 :] == row[end - 1]).all() for row, end in zip(load.flatten(1), length, strict=True))


def test_the_length_of_the_load_tells_the_edge_network_nothing(model, examples):
    curve = max(curves_of(examples, 8.0), key=lambda one: one.end_s)
    short, long = (in_torch(model)(curve.inputs(length)) for length in (128, 1500))
    assert short == pytest.approx(long[:128], abs=1e-4)


def test_dropout_gives_a_band_about_the_prediction(model, examples):
    inputs = curves_of(examples, 8.0)[0].inputs(128)
    low_v, mean_v, high_v = dropout_band_v(model, inputs).T
    assert (low_v < high_v).all() and mean_v == pytest.approx(in_torch(model)(inputs)[:, 1], abs=0.01)


@pytest.mark.parametrize("recipe", ["plain", "lstm", "fnn"])
def test_the_baselines_learn(recipe, batch):
    baseline = RECIPES[recipe].build()
    optimiser, before = torch.optim.Adam(baseline.parameters(), 3e-3), baseline.eval().loss(batch).item()
    for _ in range(25):
        optimiser.zero_grad()
        baseline.train().loss(batch).backward()
        optimiser.step()
    assert baseline.eval().loss(batch).item() < 0.8 * before


def test_the_papers_network_is_fine_tuned_on_a_log_and_reaches_the_runtime(tmp_path):
    cycle = [(4.19, 0.0)] * 3 + [(4.0 - at / 100, -3.0) for at in range(100)] + [(4.0, 3.0)] * 100
    log = write_log(tmp_path / "log.csv", [Sample(20.0 * at, *row, 25) for at, row in enumerate(cycle * 5)])
    small = {"architecture": "curve_paper", "sizes": {"width": 8, "heads": 2, "layers": 1}, "format_version": 1}
    (tmp_path / "tuned.json").write_text(
        json.dumps(small | {"learning_rate": 1e-4, "batch_size": 4, "weight_decay": 0})
    )
    options = "--recipe", "paper", "--tuned", tmp_path / "tuned.json", "--effort", 1e-4, "--out", tmp_path / "run"
    assert "validation median_rte" in invoke(train, "curve", "--log", log, "--capacity", 3, *options).stdout
    assert invoke(export, tmp_path / "run", "--out", tmp_path / "bundle", "--precision", "fp32").exit_code == 0
    samples = [Sample(time_s, 4.0 - time_s / 4000, -2.0) for time_s in range(0, 401, 2)]
    curve = predict_discharge(samples, LoadPlan([0], current_a=[-2]), bundle=tmp_path / "bundle", cutoff_v=3.0)
    assert curve.time_s[0] == 400 and (np.diff(curve.time_s) == 2).all()


def test_the_ageing_plot_shows_an_encoder_that_knows_the_age(tmp_path):
    printed = invoke(train, "plot-ageing", "--out", tmp_path / "ageing.svg").stdout.splitlines()
    assert len(printed) == 2 and min(float(line.split()[-1]) for line in printed) > 0.9
    assert "First principal component" in (tmp_path / "ageing.svg").read_text()


def test_the_dropout_plot_takes_a_simulated_discharge_or_a_measured_one(tmp_path, log):
    out = "--out", tmp_path / "dropout.svg", "--passes", 4
    assert "Monte Carlo dropout" in invoke(train, "plot-dropout", *out).stdout
    rows = [(4.19, 0.0)] * 3 + [(4.0 - at / 100, -2.0) for at in range(100)]
    steady = write_log(tmp_path / "steady.csv", [Sample(20.0 * at, *row, 25) for at, row in enumerate(rows)])
    assert "True end: 1620 s" in invoke(train, "plot-dropout", "--log", steady, *out).stdout
    assert_refused(invoke(train, "plot-dropout", "--log", log, *out), "no steady discharge")
    assert_refused(invoke(train, "plot-ageing", PRETRAINED.parent / "arcana", *out[:2]), "holds the arcana network")


def test_bad_training_options(tmp_path, log):
    out = "--out", tmp_path / "run"
    assert_refused(invoke(train, "curve", "--recipe", "huge", *out), "edge, plain, unworn, lstm, fnn, paper")
    assert_refused(invoke(train, "curve", "--log", log, *out), "--capacity")
    assert_refused(invoke(train, "curve", "--log", log, "--capacity", 3, *out), "needs five")
    assert_refused(invoke(train, "eod", "--data", tmp_path, "--recipe", "lstm", *out), "edge, mlp, paper")
