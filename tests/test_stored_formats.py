"""Files written by each format version must go on opening. Add fixtures for a new version; never edit these."""

import pytest

from bms_runtime import Estimator, Sample, load_cell
from bms_training.calibration import predict
from bms_training.runs import RunFolder
from helpers import ROOT

V1 = ROOT / "tests/fixtures/v1"


def test_a_version_1_bundle_and_run_hold_the_same_network():
    model, _, inputs = RunFolder(V1 / "run").load()
    cell = load_cell(bundle=V1 / "bundle")
    exported = cell.networks["soc"].quantiles({"tokens": inputs["tokens"][0]})
    assert exported == pytest.approx(predict(model, inputs)[0], abs=1e-5)
    assert Estimator(cell).step(Sample(0, 3.7, 0, 25)).soc_method == "filter+network"


def test_a_version_1_state_keeps_what_was_learned(cell):
    estimator = Estimator(cell)
    estimator.restore_state((V1 / "state.json").read_bytes())
    first = estimator.step(Sample(1e6, 4.17, 0, 25))
    assert (first.cycles, first.soh, first.resistance_ohm) == pytest.approx((8.204, 0.9699, 0.01185), rel=0.01)
    assert first.rul_cycles > 0
