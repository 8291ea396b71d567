"""Every SoC architecture behind one interface, and the examples that they share with the runtime."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from bms_export.gate import Judge, Limit
from bms_export.graph import to_onnx
from bms_export.options import Limits
from bms_hil.plants.population import FITTED
from bms_runtime import Estimator
from bms_runtime.inference.manifest import ModelCard
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.soc.inputs import can_feed
from bms_runtime.soc.network import SocReader
from bms_training.calibration import predict
from bms_training.data.examples import take
from bms_training.data.soc import windows
from bms_training.data.soc_simulated import kin_examples, simulate
from bms_training.loop import Stage, train
from bms_training.recipes.soc import RECIPES, errors_on

CARD = ModelCard("soc", "", {}, {}, "")
SMALL = {"width": 16, "heads": 2, "layers": 1, "feed_forward": 16, "window": 16}


@pytest.fixture(scope="module")
def examples(cell):
    return kin_examples(cell.profile, 400, 16, np.random.default_rng(0))


def small(recipe):
    config = RECIPES[recipe]
    return replace(config, sizes={name: SMALL[name] for name in config.sizes}).build()


@pytest.mark.parametrize("recipe", sorted(set(RECIPES) - {"edge"}))
def test_each_architecture_learns_exports_and_runs_live(recipe, examples, cell, samples, tmp_path):
    model = small(recipe)
    before = errors_on(model, examples)["soc_mae"]
    train(model, Stage("soc", 60, 1e-2, 32), examples, take(examples, slice(16)), 0, tmp_path)
    assert errors_on(model, examples)["soc_mae"] < 0.75 * before
    inputs = model.inputs(take(examples, slice(4)))
    network = OnnxNetwork(graph := to_onnx(model, inputs), CARD)
    assert Judge(model, CARD, inputs, Limit.of(CARD, Limits())).differences(graph)[0] < 1e-4
    assert can_feed(network.input_shapes)
    *_, last = map(Estimator(replace(cell, networks=cell.networks | {"soc": network})).step, samples[:200])
    assert last.soc_method == "filter+network"


@pytest.mark.parametrize("recipe", ["lstm", "ur-lstm", "grid-lstm", "ur-grid-lstm", "s4d", "multires", "paper"])
def test_no_answer_depends_on_a_later_token(recipe, examples):
    tokens = examples["tokens"][[0, 1]]
    tokens[1, :10] = tokens[0, :10]
    first, second = predict(small(recipe), {"tokens": tokens})
    assert np.allclose(first[:10], second[:10], atol=1e-6) and not np.allclose(first[10:], second[10:])


def test_the_paper_recipe_has_the_size_of_the_thesis():
    assert sum(weights.numel() for weights in RECIPES["paper"].build().parameters()) == pytest.approx(350e3, rel=0.05)


def test_the_paper_decoder_runs_free_on_its_own_answers(examples):
    model, inputs = small("paper").eval(), take(examples, examples["weight"][:, 0] > 0)
    previous = model.inputs(inputs)["previous"]
    assert previous[:, 1:] == pytest.approx(predict(model, inputs)[:, :-1, 1], abs=1e-5)


def test_scheduled_sampling_moves_from_the_truth_to_its_own_answers(examples):
    model, seen = small("paper").train(), []
    batch = {name: torch.from_numpy(values[:200]) for name, values in examples.items()}
    model.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[1]))
    taught = []
    for model.progress in (0.0, 0.4, 1.0):
        model.loss(batch)
        taught.append(float((seen[-1][:, -1] == batch["target"][:, -2]).float().mean()))
    assert taught == pytest.approx([1, 0.5, 0], abs=0.12)


def test_training_sees_the_tokens_that_the_runtime_makes(cell):
    rng, reader, live = np.random.default_rng(1), SocReader(), []
    recording = simulate([(cell.profile, FITTED)], 1, 3.0, 300, rng)
    for row in np.column_stack([recording.voltage_v, recording.c_rate, recording.temperature_c]).tolist():
        if span := reader.spans.add(3.0, *row[:2]):
            reader.take(cell.profile, cell.networks["soc"], span, row[2])
            live.append(reader.window[-1])
    trained = windows([cell.profile], recording, 16, 40, rng)["tokens"][:, -1]
    assert np.abs(trained[:, None] - np.array(live)).max(axis=-1).min(axis=1).max() < 1e-5
