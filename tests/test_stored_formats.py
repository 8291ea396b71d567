"""Files written by each format version must go on opening. Add fixtures for a new version; never edit these."""

import shutil
from dataclasses import replace

import pytest

from bms_bridge.can.decoders import read_map
from bms_bridge.serial.link import Link
from bms_hil.plants.fmu import FmuMap
from bms_runtime import Estimator, InputError, Sample, load_cell
from bms_runtime.life.priors import decode_priors
from bms_training.calibration import predict
from bms_training.loop import Stage
from bms_training.runs import RunConfig, RunFolder, Tuned
from bms_training.tuning import tune
from helpers import ROOT

V1 = ROOT / "tests/fixtures/v1"
V2 = ROOT / "tests/fixtures/v2"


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


def test_a_version_1_study_resumes_and_its_settings_open(tmp_path):
    folder = shutil.copytree(V1 / "study", tmp_path / "study")
    stored, config = (
        Tuned.read(folder / "tuned.json"),
        RunConfig("soc_lstm", {"width": 8, "layers": 1}, [Stage("toy", 20, 2e-3, 8)], 64, 0),
    )
    best, study = tune(config, lambda *_: ({}, {}), folder, 2)
    assert best == stored and len(study.trials) == 2
    assert tune(replace(config, examples=128), lambda *_: ({}, {}), folder, 2)[0] == stored  # As a recipe changes.


def test_version_1_frames_of_the_link_mean_the_same():
    measurement, estimate = map(bytes.fromhex, (V1 / "link.hex").read_text().split())
    link = Link()
    (values,) = link.feed(measurement)
    assert [values[name] for name in ("voltage_v", "current_a", "temperature_c.1", "cell_v.2")] == [
        7.4,
        -2.5,
        21.5,
        3.69,
    ]
    assert link.estimate_frame({"soc": 0.5, "eod_s": 3600, "max_charge_a": 4.5}, 130) == estimate


def test_version_1_maps_open(tmp_path):
    signals, variables = read_map(str(V1 / "signal-map.toml")), FmuMap.read(V1 / "fmu-map.json")
    assert (signals.current.not_available, signals.cells, signals.sign) == ((511.5,), "Cell*", "discharge-positive")
    assert (variables.soc, variables.soc_unit, variables.start_values) == ("SOC", "percent", {"mass": 0.05})
    (tmp_path / "later.toml").write_text("version = 2\nprotocol = 'pylontech'")
    with pytest.raises(InputError, match="version"):
        read_map(str(tmp_path / "later.toml"))


def test_a_stored_verdict_still_refuses_its_fit():
    verdict = RunFolder(V2 / "fit").verdict()
    failure = verdict.failure(load_cell(chemistry="lfp", capacity_ah=100).profile)
    assert verdict.stretches == 12 and "25.0 mV" in failure and "worse than the 15.0 mV" in failure


def test_stored_ageing_priors_mean_the_same():
    path = V2 / "ageing-priors.json"
    priors = decode_priors(path.read_bytes(), path, "")
    assert priors.of("lfp").calendar_stress(45.0, 0.5) == pytest.approx(2.1, rel=0.05)
