"""Each recipe, cut very short, through `bms-train` and `bms-export` into the runtime."""

import json
import shutil

import pytest

from bms_export import candidates
from bms_export.cli import app as export
from bms_training.cli import app as train
from bms_training.runs import RunFolder
from helpers import ROOT, assert_refused, bms, invoke, rows_of

RUN = ROOT / "tests/fixtures/v1/run"


def test_all_three_recipes_reach_the_runtime(tmp_path, corpus, log):
    for recipe, *options in (("soc", "--cell", "a123-18650"), ("eod",), ("life",)):
        result = invoke(train, recipe, *options, "--data", corpus, "--out", tmp_path / recipe, "--effort", 0.001)
        assert result.exit_code == 0 and "test band_coverage" in result.stdout
    bundle = tmp_path / "bundle"
    assert invoke(export, tmp_path / "soc", tmp_path / "eod", tmp_path / "life", "--out", bundle).exit_code == 0
    models = json.loads((bundle / "manifest.json").read_text())["models"]
    assert set(models) == {"soc", "eod", "life"}
    assert all(entry["card"]["training_ranges"] and entry["card"]["test_errors"] for entry in models.values())
    assert not any(b"site-packages" in path.read_bytes() for path in bundle.iterdir())

    drive = corpus / "soc/calce_a123/A1-007_20C_US06.parquet"
    own, shipped = (
        rows_of(bms("replay", drive, *cell).stdout)[99] for cell in (("--bundle", bundle), ("--cell", "a123-18650"))
    )
    assert own["soc_method"] == "filter+network" and own["soc"] != shipped["soc"] and own["eod_s"] != shipped["eod_s"]


def test_a_graph_that_differs_from_torch_is_not_written(tmp_path, monkeypatch):
    other = RunFolder(RUN).config().build().eval()
    to_onnx = candidates.to_onnx
    monkeypatch.setattr(candidates, "to_onnx", lambda model, inputs: to_onnx(other, inputs))
    result = invoke(export, RUN, "--out", tmp_path / "bundle")
    assert result.exit_code == 1 and "differs from torch" in result.stderr
    assert not list(tmp_path.iterdir())


def test_a_bundle_is_replaced_but_other_files_are_not(tmp_path):
    bundle = shutil.copytree(ROOT / "runtime/bms_runtime/bundles/eod", tmp_path / "bundle")
    assert invoke(export, RUN, "--out", bundle).exit_code == 0
    assert sorted(path.name for path in bundle.iterdir()) == [
        "cell.json",
        "manifest.json",
        "soc.onnx",
        "soc.reference.npz",
    ]
    (bundle / "notes.txt").write_text("mine")
    assert_refused(invoke(export, RUN, "--out", bundle), "not a bundle's")
    assert (bundle / "notes.txt").exists()


@pytest.mark.parametrize("name", ["config.json", "best.safetensors", "check.safetensors", "cell.json"])
def test_a_damaged_run_names_the_file(tmp_path, name):
    run = shutil.copytree(RUN, tmp_path / "run")
    (run / name).write_bytes((run / name).read_bytes()[:100])
    assert_refused(invoke(export, run, "--out", tmp_path / "bundle"), name)


def test_missing_inputs(tmp_path):
    assert_refused(invoke(export, tmp_path / "none", "--out", tmp_path / "bundle"), "finished bms-train")
    assert_refused(invoke(train, "life", "--data", tmp_path, "--out", tmp_path / "run"), "--data")
    assert_refused(invoke(train, "soc", "--data", tmp_path, "--cell", "x", "--out", tmp_path / "run"), "Unknown cell")
