"""What `bms-export` refuses."""

import shutil

import pytest

from bms_export import candidates
from bms_export.cli import app as export
from bms_training.cli import app as train
from bms_training.runs import RunFolder
from helpers import ROOT, assert_refused, invoke

RUN = ROOT / "tests/fixtures/v1/run"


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
    assert_refused(invoke(train, "arcana", "--data", tmp_path, "--out", tmp_path / "run"), "--data")
    assert_refused(invoke(train, "soc", "--data", tmp_path, "--cell", "x", "--out", tmp_path / "run"), "Unknown cell")
