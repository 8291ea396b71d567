"""For a machine with an NVIDIA GPU: `make test-gpu`. They need no torch."""

import os
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

from bms_runtime import load_cell
from bms_runtime.inference.backends import Backend
from bms_runtime.inference.bundle import SHIPPED
from bms_runtime.loading import load_bundle
from helpers import ROOT, estimates

pytestmark = pytest.mark.hardware
PROVIDERS = {"onnxruntime-cuda": "CUDAExecutionProvider", "onnxruntime-tensorrt": "TensorrtExecutionProvider"}
BUNDLES = [SHIPPED / name for name in ("samsung-30t", "eod", "curve", "life")] + sorted(
    ROOT.glob("tests/fixtures/v1/tensorrt-*")
)


@pytest.fixture(params=["tensorrt", *PROVIDERS])
def backend(request, tmp_path_factory):
    if not (os.environ.get("BMS_REQUIRE_GPU") or Path("/dev/nvidiactl").exists()):
        pytest.skip("there is no NVIDIA GPU")
    if request.param in PROVIDERS and PROVIDERS[request.param] not in onnxruntime.get_available_providers():
        give_up = pytest.fail if os.environ.get("BMS_REQUIRE_GPU") else pytest.skip
        give_up("onnxruntime-gpu is not installed; give make test-gpu its wheel as ORT_GPU")
    return Backend(request.param, engine_folder=tmp_path_factory.getbasetemp() / "engines")


@pytest.mark.parametrize("folder", BUNDLES, ids=lambda folder: folder.name)
def test_every_network_gives_its_reference_outputs(backend, folder):
    for network in load_bundle(folder).networks.values():
        moved = network.on(backend)
        assert moved.backend == backend.name and moved.reference_excess() <= 1


def test_a_replay_agrees_with_the_cpu(backend, cell, samples):
    there, here = (
        np.array([(now.soc, now.rul_cycles) for now in estimates(one, samples)], float)
        for one in (load_cell("samsung-30t", backend=backend.name), cell)
    )
    assert np.nanmax(np.abs(there[:, 0] - here[:, 0])) < 0.001
    assert there[-1, 1] == pytest.approx(here[-1, 1], rel=0.01)
