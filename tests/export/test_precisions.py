"""The gate, the precisions, TensorRT's rules and the commands for the device."""

import json
import shutil

import numpy as np
import onnx
import pytest
from onnx import numpy_helper

from bms_export import candidates
from bms_export.cli import app
from bms_export.tensorrt_rules import breaches
from bms_runtime.inference.bundle import SHIPPED
from bms_training.tensors import read_tensors, write_tensors
from helpers import ROOT, assert_refused, invoke

V1 = ROOT / "tests/fixtures/v1"
RUN = V1 / "run"


def export(*arguments):
    return invoke(app, *arguments)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_model_that_quantises_badly_is_refused_and_the_old_bundle_stays(tmp_path):
    run, bundle = shutil.copytree(RUN, tmp_path / "run"), shutil.copytree(V1 / "bundle", tmp_path / "bundle")
    weights = read_tensors(run / "best.safetensors", "")[0]
    weights["head.linear.weight"] *= 300  # It magnifies every rounding error before it.
    write_tensors(run / "best.safetensors", weights)
    refused = export(run, "--out", bundle, "--precision", "int8")
    assert refused.exit_code == 1 and "FAILS" in refused.stdout
    assert "SoC points on average" in refused.stderr and files(bundle) == files(V1 / "bundle")
    assert export(run, "--out", bundle).exit_code == 0
    assert json.loads((bundle / "manifest.json").read_text())["models"]["soc"]["precision"] != "int8"


@pytest.mark.parametrize(("latencies_s", "chosen"), [([1, 2, 2], "fp32"), ([1, 1.1, 2], "fp16")])
def test_auto_takes_the_fastest_and_the_smaller_on_a_tie(tmp_path, monkeypatch, latencies_s, chosen):
    monkeypatch.setattr(candidates, "latencies_s", lambda _: latencies_s)
    rows = export(RUN, "--out", tmp_path / "bundle").stdout.splitlines()
    assert [row.split()[1] for row in rows if "chosen" in row] == [chosen] and len(rows) == 4


def test_an_export_repeats_byte_for_byte(tmp_path):
    for name in "ab":
        flags = ("--precision", "int8", "--target", "tensorrt", "--max-soc-error", 5)
        assert export(RUN, "--out", tmp_path / name, *flags).exit_code == 0
    assert files(tmp_path / "a") == files(tmp_path / "b")


def test_the_rules_of_tensorrt_catch_what_its_parser_would():
    graph = (V1 / "tensorrt-int8/soc.onnx").read_bytes()
    assert breaches(graph) == []

    def changed(change):
        model = onnx.load_from_string(graph)
        node = next(node for node in model.graph.node if node.op_type == "QuantizeLinear")
        change(node, next(weights for weights in model.graph.initializer if weights.name == node.input[2]))
        return "; ".join(breaches(model.SerializeToString()))

    def zero_point(value):
        return lambda _, zero: zero.CopyFrom(numpy_helper.from_array(np.array(value), zero.name))

    assert "zero point other than 0" in changed(zero_point(np.int8(3)))
    assert "signed int8" in changed(zero_point(np.uint8(0)))
    assert "the operator MatMulInteger" in changed(lambda node, _: setattr(node, "op_type", "MatMulInteger"))


def test_every_shipped_network_suits_tensorrt():
    found = {str(path): breaches(path.read_bytes()) for path in SHIPPED.glob("*/*.onnx")}
    assert len(found) > 7 and not any(found.values()), found


def test_the_commands_for_the_device(tmp_path, log):
    bundle = shutil.copytree(V1 / "tensorrt-int8", tmp_path / "bundle")
    assert "soc: soc_decoder, int8 for tensorrt" in export("inspect", bundle).stdout
    assert json.loads(export("inspect", bundle, "--json").stdout)["format_version"] == 1
    assert float(export("benchmark", bundle).stdout.split()[-1]) > 0
    same, other = (export("compare", bundle, second, "--log", log).stdout for second in (bundle, V1 / "bundle"))
    mean_points = [float(text.split("Unit\n")[1].split()[1]) for text in (same, other)]
    assert mean_points[0] == 0 < mean_points[1] < 1
    assert export("verify", bundle).exit_code == 0
    (bundle / "soc.onnx").write_bytes(b"")
    assert export("verify", bundle).exit_code == 1
    assert_refused(export("verify", tmp_path), "no manifest.json")


@pytest.mark.parametrize("flags", [("--precision", "int4"), ("--target", "gpu"), ("--max-soc-error", "0")])
def test_wrong_flags(tmp_path, flags):
    assert_refused(export(RUN, "--out", tmp_path / "bundle", *flags), "error: ")
