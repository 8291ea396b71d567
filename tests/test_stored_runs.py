"""Training that the first release began is finished as it was begun, though the recipes have changed."""

import json

import numpy as np
import pytest

from bms_export.cli import app as export
from bms_training.cli import app as train
from bms_training.runs import RunFolder
from bms_training.tensors import write_tensors
from helpers import assert_refused, invoke

LIFE_SIZES = {"layers": 1, "window": 16, "width": 48}
LIFE_STAGE = {"name": "life", "steps": 10, "learning_rate": 3e-3, "batch_size": 64, "weight_decay": 0.03}
CURVE_STAGE = {"name": "simulated", "steps": 6, "learning_rate": 4e-3, "batch_size": 8, "weight_decay": 0.01}
# What that release stored at --effort 0.001.
BEGUN = {
    "gru": ("gru", LIFE_SIZES, LIFE_STAGE, 100),
    "accept": ("accept", LIFE_SIZES | {"embedding": 24, "bank": 2048, "negatives": 128}, LIFE_STAGE, 100),
    "curve": ("curve_edge", {"width": 48, "heads": 2, "layers": 2}, CURVE_STAGE, 64),
}


def begin(folder, command, version=1):
    architecture, sizes, stage, examples = BEGUN[command]
    config = {"architecture": architecture, "sizes": sizes, "stages": [stage], "examples": examples, "seed": 0}
    (folder / "config.json").write_text(json.dumps(config | {"card": None, "format_version": version}))
    return config


@pytest.mark.parametrize("command", BEGUN)
def test_it_is_finished_and_exports(tmp_path, tmp_path_factory, corpus, command):
    begun = begin(tmp_path, command)
    data = () if command == "curve" else ("--data", corpus)
    result = invoke(train, command, *data, "--effort", 0.001, "--out", tmp_path)
    assert result.exit_code == 0 and "An earlier release began" in result.stderr
    finished = json.loads((tmp_path / "config.json").read_text())
    assert finished["card"] and all(finished[key] == value for key, value in begun.items())
    bundle = tmp_path_factory.mktemp("export") / "bundle"
    assert invoke(export, tmp_path, "--precision", "fp32", "--out", bundle).exit_code == 0


@pytest.mark.parametrize(("version", "flags"), [(1, ("--seed", 1)), (1, ("--recipe", "lstm")), (2, ())])
def test_another_run_is_still_refused(tmp_path, version, flags):
    begin(tmp_path, "curve", version)
    assert_refused(invoke(train, "curve", *flags, "--effort", 0.001, "--out", tmp_path), "other settings")


def test_its_examples_open_under_the_present_names(tmp_path):
    write_tensors(tmp_path / "examples-lives-train.safetensors", {"mean_rate_c": np.array([0.5], "f")})
    assert RunFolder(tmp_path).examples("lives-train", dict) == {"mean_c_rate": [0.5]}
