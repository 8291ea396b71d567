"""Each model, from a very short training run, through every precision into the runtime."""

import json

import numpy as np
import onnx

from bms_export import candidates
from bms_export.cli import app as export
from bms_runtime import load_cell
from bms_runtime.life.inputs import EARLY_CURVES
from bms_runtime.loading import NETWORKS, load_bundle
from bms_training.cli import app as train
from helpers import bms, estimates, invoke

# Barely trained networks say little of the gate, which has its own tests.
LENIENT = ("--max-soc-error", 10, "--max-eod-error", 100, "--max-rul-error", 100)
KINDS = [("fp32", "tensorrt"), ("fp16", "cpu"), ("int8", "cpu"), ("fp16", "tensorrt"), ("int8", "tensorrt")]
MARKS = {("int8", "cpu"): "DynamicQuantizeLinear", ("int8", "tensorrt"): "QuantizeLinear"}


def test_every_model_reaches_the_runtime_in_every_precision(tmp_path, corpus, samples, monkeypatch):
    for name in NETWORKS:
        data = () if name == "curve" else ("--data", corpus, *["--cell", "a123-18650"] * (name == "soc"))
        effort = () if name == EARLY_CURVES else ("--effort", 0.001)
        result = invoke(train, name.replace("_", "-"), *data, "--out", tmp_path / name, *effort)
        assert result.exit_code == 0 and "validation " in result.stdout and "test" not in result.stdout, result.output
    (tmp_path / "soc/cell.json").unlink()  # So that the bundles serve the simulated cell.

    graphs, to_onnx = {}, candidates.to_onnx  # Torch's exporter is slow, and gives the same graph each time.
    monkeypatch.setattr(
        candidates, "to_onnx", lambda m, x: graphs.get(type(m)) or graphs.setdefault(type(m), to_onnx(m, x))
    )
    monkeypatch.setattr(candidates, "latencies_s", lambda calls: [1.0] * len(calls))
    drive, cycles, told, sizes = samples[:400], tmp_path / "cycles.csv", {}, {}
    cycles.write_text("cycle,discharge_capacity_ah\n" + "".join(f"{n},{3 - 0.002 * n}\n" for n in range(1, 101)))
    for kind in KINDS:
        bundle, flags = tmp_path / "-".join(kind), ("--precision", kind[0], "--target", kind[1], *LENIENT)
        result = invoke(export, *(tmp_path / name for name in NETWORKS), "--out", bundle, *flags)
        assert result.exit_code == 0, result.output
        models = json.loads((bundle / "manifest.json").read_text())["models"]
        written = {name: (one["precision"], one["target"]) for name, one in models.items()}
        # The linear model has no layer to compute in int8.
        assert written.pop(EARLY_CURVES)[1] == kind[1] and list(written.values()) == [kind] * (len(NETWORKS) - 1)
        assert not any(b"site-packages" in path.read_bytes() for path in bundle.iterdir())
        for path in (bundle / f"{name}.onnx" for name in written):
            operators = [node.op_type for node in onnx.load(path).graph.node]
            assert len(operators) < 1000 and MARKS.get(kind, operators[0]) in operators, path
        networks = load_bundle(bundle).networks
        assert all(network.reference_excess() <= 1 for network in networks.values())
        assert networks["curve"].input_shapes["load"][0] == "tokens"
        assert networks["accept"].input_shapes["candidates"][0] == "candidates"
        sizes[kind] = sum(path.stat().st_size for path in bundle.glob("*.onnx"))
        told[kind] = told_of(drive, cycles, bundle)

    assert sizes["int8", "cpu"] < sizes["fp16", "cpu"] < sizes[KINDS[0]]
    assert np.isfinite(told[KINDS[0]]).all() and (told[KINDS[0]] != told_of(drive, cycles)).all()
    for kind in KINDS[1:]:
        assert (told[kind] != told[KINDS[0]]).any() and np.allclose(told[kind], told[KINDS[0]], rtol=0.1), kind


def told_of(samples, cycles, bundle=None):
    """A SoC, an EoD and a future capacity."""
    live = [(now.soc, now.eod_s) for now in estimates(load_cell("samsung-30t", bundle=bundle), samples)]
    forecast = bms(
        "forecast", cycles, "--chemistry", "nmc", "--capacity", 3, "--json", *["--bundle", bundle] * bool(bundle)
    )
    return np.array(
        [*np.nanmean(np.array(live, float), axis=0), json.loads(forecast.stdout)["trajectory"]["capacity_ah"][20]]
    )
