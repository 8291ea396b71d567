import hashlib
import json
import shutil

import onnx
import pytest

from bms_runtime import Estimator, Sample, load_cell
from bms_runtime.cell.chemistry import CHEMISTRIES
from bms_runtime.inference.bundle import SHIPPED
from bms_runtime.loading import SHIPPED_EOD
from helpers import assert_refused, bms


@pytest.fixture
def bundle(tmp_path):
    return shutil.copytree(SHIPPED / "samsung-30t", tmp_path / "bundle")


def edit_manifest(bundle, change):
    manifest = json.loads((bundle / "manifest.json").read_text())
    change(manifest)
    (bundle / "manifest.json").write_text(json.dumps(manifest))


def test_a_copied_bundle_gives_the_built_in_rows(bundle, log):
    copied = bms("replay", log, "--bundle", bundle)
    assert copied.exit_code == 0 and copied.stdout == bms("replay", log, "--cell", "samsung-30t").stdout


def test_a_bundle_of_networks_alone_needs_a_cell(log):
    assert_refused(bms("replay", log, "--bundle", SHIPPED_EOD), "a bundle with a cell profile")
    assert bms("replay", log, "--bundle", SHIPPED_EOD, "--cell", "samsung-30t").exit_code == 0


@pytest.mark.parametrize("name", ["manifest.json", "cell.json", "soc.onnx", "soc.reference.npz"])
@pytest.mark.parametrize("harm", ["removed", "emptied", "cut"])
def test_a_damaged_bundle_names_the_file(bundle, log, name, harm):
    data = (bundle / name).read_bytes()
    (bundle / name).unlink()
    if harm != "removed":
        (bundle / name).write_bytes(data[: len(data) // 2] if harm == "cut" else b"")
    assert_refused(bms("replay", log, "--bundle", bundle), name, "bms-export")


@pytest.mark.parametrize("graph", [b"not a graph", (SHIPPED_EOD / "eod.onnx").read_bytes()], ids=["junk", "another"])
def test_a_wrong_graph_with_a_matching_hash(bundle, log, graph):
    (bundle / "soc.onnx").write_bytes(graph)
    edit_manifest(bundle, lambda m: m["sha256"].update({"soc.onnx": hashlib.sha256(graph).hexdigest()}))
    assert_refused(bms("replay", log, "--bundle", bundle), "Cannot run", "soc.onnx")


def test_a_newer_format_asks_for_an_upgrade(bundle, log):
    edit_manifest(bundle, lambda manifest: manifest.update(format_version=2, models="changed"))
    assert_refused(bms("replay", log, "--bundle", bundle), "Upgrade bms-edge")


@pytest.mark.parametrize(
    "choice",
    [{"name": n} for n in ("lg-hg2", "panasonic-18650pf", "samsung-30t", "a123-26650", "a123-18650", "nasa-18650")]
    + [{"chemistry": chemistry, "capacity_ah": 50} for chemistry, row in CHEMISTRIES.items() if row.curves],
    ids=str,
)
def test_every_shipped_cell_knows_full(choice):
    cell = load_cell(**choice)
    assert Estimator(cell).step(Sample(0, cell.profile.full_v - 0.015, 0, 25)).soc > 0.96


def replace_graph(bundle, change):
    model = onnx.load(bundle / "soc.onnx")
    change(max(model.graph.initializer, key=lambda weights: len(weights.raw_data)))
    (bundle / "soc.onnx").write_bytes(graph := model.SerializeToString())
    edit_manifest(bundle, lambda m: m["sha256"].update({"soc.onnx": hashlib.sha256(graph).hexdigest()}))


def test_a_graph_that_runs_but_answers_wrongly(bundle, log):
    replace_graph(bundle, lambda weights: setattr(weights, "raw_data", bytes(len(weights.raw_data))))
    assert_refused(bms("replay", log, "--bundle", bundle), "misses its reference outputs")


def test_weights_in_another_file_are_not_read(bundle, log, tmp_path, monkeypatch):
    def move_out(weights):
        (tmp_path / "weights.bin").write_bytes(weights.raw_data)
        onnx.external_data_helper.set_external_data(weights, "weights.bin")
        weights.ClearField("raw_data")

    monkeypatch.chdir(tmp_path)
    replace_graph(bundle, move_out)
    assert_refused(bms("replay", log, "--bundle", bundle), "refers to another file")


def test_a_link_or_a_name_that_leaves_the_bundle_is_refused(bundle, log, tmp_path):
    (bundle / "soc.onnx").symlink_to((bundle / "soc.onnx").rename(tmp_path / "soc.onnx"))
    assert_refused(bms("replay", log, "--bundle", bundle), "not a plain file inside the bundle")
    edit_manifest(bundle, lambda m: m["models"].update({"../soc": m["models"]["soc"]}))
    assert_refused(bms("replay", log, "--bundle", bundle), "no part of a bundle")
