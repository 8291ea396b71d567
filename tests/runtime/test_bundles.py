import hashlib
import json
import shutil

import pytest

from bms_runtime import Estimator, Sample, load_cell
from bms_runtime.bundle import SHIPPED, SHIPPED_EOD
from bms_runtime.profile import CHEMISTRIES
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


@pytest.mark.parametrize("name", ["manifest.json", "cell.json", "soc.onnx"])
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
    + [{"chemistry": chemistry, "capacity_ah": 50} for chemistry in CHEMISTRIES],
    ids=str,
)
def test_every_shipped_cell_knows_full(choice):
    cell = load_cell(**choice)
    assert Estimator(cell).step(Sample(0, cell.profile.full_v - 0.015, 0, 25)).soc > 0.96
