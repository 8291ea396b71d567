"""The SoC thesis's decoder on raw inputs, from an FMU to the runtime."""

import numpy as np
import pytest

from bms_export.cli import app as export
from bms_hil.plants.population import FITTED
from bms_runtime import Estimator, load_cell
from bms_runtime.soc.inputs import RAW_FEATURES
from bms_runtime.soc.network import SocReader
from bms_training.cli import app as train
from bms_training.data.soc import raw_windows
from bms_training.data.soc_simulated import simulate
from bms_training.recipes.curve import PRETRAINED
from bms_training.runs import RunFolder
from helpers import assert_refused, estimates, invoke, needs


def test_it_learns_from_an_fmu_moves_to_another_chemistry_and_runs_live(tmp_path, corpus, cell, samples, log):
    needs("cc")
    run = tmp_path / "run"
    assert invoke(train, "thesis", "--cell", "samsung-30t", "--effort", 0.015, "--out", run).exit_code == 0
    assert RunFolder(run).config().card.validation_errors["soc_mae"] < 0.12  # The mean SoC would be 0.25 off.
    assert invoke(export, run, "--precision", "fp32", "--out", tmp_path / "bundle").exit_code == 0
    own = load_cell(bundle=tmp_path / "bundle")
    assert own.networks["soc"].input_shapes["tokens"][1] == RAW_FEATURES
    rows = estimates(own, samples[:200])
    assert rows[-1].soc_method == "filter+network" and rows[-1].soc != estimates(cell, samples[:200])[-1].soc

    # A pack's state outlasts a change from one kind of network to the other.
    for before, after in ((cell, own), (own, cell)):
        first, second = Estimator(before), Estimator(after)
        list(map(first.step, samples[:100]))
        second.restore_state(first.dump_state())
        assert list(map(second.step, samples[100:200]))[-1].soc == pytest.approx(rows[-1].soc, abs=0.05)

    assert invoke(train, "plot-attention", run, log, "--out", tmp_path / "map.svg").exit_code == 0
    assert "Layer 2" in (tmp_path / "map.svg").read_text()
    options = "--base", run, "--data", corpus, "--effort", 0.003, "--out", tmp_path / "lfp"
    assert "validation soc_mae" in invoke(train, "thesis", "--cell", "a123-18650", *options).stdout
    assert RunFolder(tmp_path / "lfp").profile().chemistry == "lfp"


def test_training_sees_the_raw_tokens_that_the_runtime_makes(cell):
    class Raw:
        input_shapes = {"tokens": (16, RAW_FEATURES)}  # noqa: RUF012

    rng, reader, live = np.random.default_rng(1), SocReader(), []
    recording = simulate([(cell.profile, FITTED)], 1, 3.0, 300, rng)
    for row in np.column_stack([recording.voltage_v, recording.c_rate, recording.temperature_c]).tolist():
        if span := reader.spans.add(3.0, *row[:2]):
            reader.take(cell.profile, Raw, span, row[2])
            live.append(reader.window[-1])
    trained = raw_windows([cell.profile], recording, 16, 40, rng)["tokens"][:, -1]
    assert np.abs(trained[:, None] - np.array(live)).max(axis=-1).min(axis=1).max() < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "in one way"),
        (("--cell", "lg-hg2", "--base", "run"), "Give it --data"),
        (("--cell", "lg-hg2", "--data", "nowhere"), "holds soc/"),
        (("--cell", "lg-hg2", "--fmu", "cell.fmu"), "go together"),
        (("--cell", "lg-hg2", "--recipe", "lstm"), "edge, paper"),
    ],
)
def test_bad_options(tmp_path, options, message):
    assert_refused(invoke(train, "thesis", *options, "--out", tmp_path / "run"), message)


def test_the_attention_map_needs_the_decoder(tmp_path, log):
    assert_refused(invoke(train, "plot-attention", PRETRAINED, log, "--out", tmp_path / "map.png"), "bms-train thesis")
