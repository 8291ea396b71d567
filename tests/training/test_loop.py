import os
import subprocess
import sys

import numpy as np
import pytest
import torch

from bms_bridge import InputError
from bms_runtime.soc.inputs import TOKEN_FEATURES, WINDOW_TOKENS
from bms_training.calibration import calibrate, coverage, predict, scored
from bms_training.loop import Stage, train
from bms_training.runs import RunConfig, RunFolder

CONFIG = RunConfig("soc_decoder", {"width": 16, "heads": 2, "layers": 1}, [Stage("toy", 100, 1e-2, 16)], 256, seed=3)


def toy(seed, sign=1):
    rng = np.random.default_rng(seed)
    tokens = rng.normal(size=(256, WINDOW_TOKENS, TOKEN_FEATURES)).astype(np.float32)
    target = (sign * 0.2 * tokens[..., 0] + rng.normal(0, 0.02, tokens.shape[:2])).astype(np.float32)
    return {"tokens": tokens, "target": target, "weight": np.ones_like(target)}


def trained(folder, validation=None, seed=0, stop_after=None):
    model, calls = CONFIG.build(), []

    def interrupt(module, inputs):
        calls.extend([1] * module.training)
        if len(calls) == stop_after:
            raise KeyboardInterrupt

    model.register_forward_pre_hook(interrupt)
    folder.mkdir(exist_ok=True)
    train(model, CONFIG.stages[0], toy(0), validation or toy(1), seed, folder)
    return model, len(calls)


def error(model, examples):
    return np.abs(predict(model, examples)[..., 1] - examples["target"]).mean()


def test_it_learns_and_calibration_gives_an_honest_band(tmp_path):
    model, _ = trained(tmp_path)
    assert error(model, toy(2)) < error(CONFIG.build(), toy(2)) / 4
    model.head.band_scale *= 0.2
    calibrate(model, toy(1))
    assert coverage(*scored(model, toy(2))) == pytest.approx(0.8, abs=0.03)


def test_each_half_of_the_band_is_calibrated_on_its_own(tmp_path):
    model, _ = trained(tmp_path)
    model.head.band_scale[1] *= 0.2
    calibrate(model, toy(1))
    quantiles, target = scored(model, toy(2))
    assert [np.mean(target < quantiles[:, 0]), np.mean(target > quantiles[:, 2])] == pytest.approx([0.1, 0.1], abs=0.03)


def test_a_resumed_run_equals_an_unbroken_one_and_the_seed_matters(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        trained(tmp_path / "broken", stop_after=53)
    resumed, steps = trained(tmp_path / "broken")
    assert steps == 50
    assert np.array_equal(predict(resumed, toy(2)), predict(trained(tmp_path / "whole")[0], toy(2)))
    assert not np.array_equal(predict(resumed, toy(2)), predict(trained(tmp_path / "other", seed=1)[0], toy(2)))


def test_the_best_weights_are_kept_and_not_the_last(tmp_path):
    opposite = toy(1, sign=-1)
    assert error(trained(tmp_path / "a", opposite)[0], opposite) < 0.8 * error(trained(tmp_path / "b")[0], opposite)


def test_the_decoder_never_sees_a_later_token():
    model, tokens = CONFIG.build().eval(), torch.from_numpy(toy(0)["tokens"][:2])
    tokens[1, :10] = tokens[0, :10]
    first, second = model(tokens)[0]
    assert torch.allclose(first[:10], second[:10], atol=1e-6) and not torch.allclose(first[10:], second[10:])


def test_another_runs_folder_is_not_overwritten(tmp_path):
    RunFolder(tmp_path).begin(CONFIG)
    with pytest.raises(InputError, match="other settings"):
        RunFolder(tmp_path).begin(CONFIG.scaled(2))


def test_a_command_trains_on_one_thread_unless_told_otherwise():
    code = (
        "import numpy, threadpoolctl; from bms_training.commands.options import training\n"
        "with training():\n"
        "    import torch\n"
        "    print(max(torch.get_num_threads(), *(pool['num_threads'] for pool in threadpoolctl.threadpool_info())))"
    )
    plain = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    for environment, threads in ((plain, 1), (plain | {"OMP_NUM_THREADS": "2"}, min(os.cpu_count(), 2))):
        assert int(subprocess.check_output([sys.executable, "-c", code], env=environment)) == threads
