"""States of every released version must resume with nothing lost. Never edit their fixtures."""

import copy
import gzip
import json
from dataclasses import dataclass

import msgspec
import pytest

from bms_runtime import Estimator, InputError, Sample, load_cell
from bms_runtime.soc.kalman import CAPACITY, OFFSET, SOC, TILT
from bms_runtime.state import schema
from bms_runtime.state.copying import working
from bms_runtime.state.migrations import MIGRATIONS
from helpers import ROOT, near, stored_json

V1 = ROOT / "tests/fixtures/v1"
CELLS = {
    "long-life": {"name": "samsung-30t"},
    "mid-discharge": {"chemistry": "lfp", "capacity_ah": 2.3, "series": 4, "parallel": 2},
}


def restored(name, document):
    estimator = Estimator(load_cell(**CELLS[name]))
    estimator.restore_state(json.dumps(document).encode())
    return estimator


def rows(records):
    return [list(msgspec.structs.astuple(record)) for record in records]


@pytest.mark.parametrize("saves", [0, 1], ids=["as released", "saved again"])
@pytest.mark.parametrize(
    ("name", "records", "curves", "discharges"), [("long-life", 512, 16, 24), ("mid-discharge", 3, 3, 4)]
)
def test_all_that_a_version_1_state_had_learned_is_kept(name, records, curves, discharges, saves):
    document = stored_json(V1 / f"states/{name}.json.gz")
    old = document["tracker"]
    estimator = restored(name, document)
    for _ in range(saves):
        estimator = restored(name, json.loads(estimator.dump_state()))
    health = estimator.pipeline.soh.health
    for field in ("cycles", "soh", "variance", "step_sigma", "clock_s"):
        assert getattr(health, field) == old["health"][field]
    assert [row[:9] for row in rows(health.records)] == old["health"]["records"] and len(health.records) == records
    assert rows(health.curves) == old["health"]["curves"] and len(health.curves) == curves
    assert rows([health.usual]) == [old["health"]["usual"]]
    assert health.rls.weights.tolist() == old["health"]["anticipation"]["weights"]

    soc = estimator.pipeline.soc
    for place, state in {0: SOC, 1: OFFSET, 3: CAPACITY, 6: TILT}.items():
        assert soc.ekf.mean[state] == old["charge"]["mean"][place]
        assert soc.ekf.covariance[state, SOC] == old["charge"]["covariance"][place][0]
    then = stored_json(V1 / f"states/{name}.sequel.json.gz")["estimates"]["0"]
    assert estimator.lasting_estimate().resistance_ohm == pytest.approx(then["resistance_ohm"], rel=0.005)
    assert soc.offset_c_rate > 0.003 and soc.idle.usual.reading_c_rate == old["idle"]["usual"]["reading_c"]

    past = estimator.pipeline.eod.log.records
    assert len(past) == discharges
    for new, then in zip(past, old["trace"]["passes"], strict=True):
        assert (new.blocks.tolist(), new.end, new.outline.tolist()) == (then["blocks"], then["end"], then["outline"])
        assert (new.start_v, new.start_c, new.refill) == (then["start_v"], then["start_c"], then["refill"])
    assert estimator.pipeline.soh.discharge.drawn == old["discharge"]["drawn"]


@pytest.mark.parametrize("name", CELLS)
def test_a_version_1_state_goes_on_as_its_release_did(name):
    estimator = restored(name, stored_json(V1 / f"states/{name}.json.gz"))
    sequel = stored_json(V1 / f"states/{name}.sequel.json.gz")
    estimates = [estimator.step(Sample(*sample)) for sample in sequel["samples"]]
    for row, then in sequel["estimates"].items():
        now = estimates[int(row)]
        if estimator.cell.profile.fitted:
            kept = {field: value for field, value in then.items() if not field.startswith("rul_")}
            assert {field: getattr(now, field) for field in kept} == near(kept, rel=1e-3)
            # The life model is another, so only its answer must be like the old one.
            assert (now.rul_cycles, now.rul_days) == pytest.approx((then["rul_cycles"], then["rul_days"]), rel=0.2)
        else:  # It now learns its own curve, so its bands and forecasts are others.
            assert (now.soc, now.soh, now.cycles) == pytest.approx((then["soc"], then["soh"], then["cycles"]), abs=0.04)
            assert now.eod_s is None if then["eod_s"] is None else then["eod_lo_s"] <= now.eod_s <= then["eod_hi_s"]


def places(document, path=()):
    """Of every object in it; in a list, of the last entry's."""
    if isinstance(document, dict):
        yield path
        for name, value in document.items():
            yield from places(value, (*path, name))
    elif isinstance(document, list) and document:
        yield from places(document[-1], (*path, -1))


@pytest.mark.parametrize("version", [1, schema.STATE_VERSION])
def test_no_field_can_go_missing_or_appear_without_an_error(version):
    document = stored_json(V1 / "states/mid-discharge.json.gz")
    estimator = restored("mid-discharge", document)
    if version > 1:
        estimator.step(Sample(*stored_json(V1 / "states/mid-discharge.sequel.json.gz")["samples"][0]))
        document = json.loads(estimator.dump_state())
    before = estimator.dump_state()
    tried = 0
    for path in list(places(document)):
        part = document
        for step in path:
            part = part[step]
        whole = dict(part)
        for changed in (whole | {"odd": 1}, *({k: v for k, v in whole.items() if k != name} for name in whole)):
            part.clear()
            part |= changed
            with pytest.raises(InputError, match="damaged"):
                estimator.restore_state(msgspec.json.encode(document))
            tried += 1
        part.clear()
        part |= whole
    assert tried > 190 and estimator.dump_state() == before


def test_the_error_names_the_field():
    document = stored_json(V1 / "states/mid-discharge.json.gz")
    current = json.loads(restored("mid-discharge", document).dump_state())
    document["tracker"]["wellbeing"] = document["tracker"].pop("health")
    with pytest.raises(InputError, match="lacks the field 'health'"):
        restored("mid-discharge", document)
    current["learned"]["ekf"]["names"][1] = "bias"
    with pytest.raises(InputError, match="'bias' is unknown"):
        restored("mid-discharge", current)


def test_the_ekf_s_states_are_found_by_name_and_not_by_place():
    estimator = restored("mid-discharge", stored_json(V1 / "states/mid-discharge.json.gz"))
    document = json.loads(estimator.dump_state())
    turned = copy.deepcopy(document)
    ekf = turned["learned"]["ekf"]
    for values in (ekf["names"], ekf["mean"], ekf["covariance"], *ekf["covariance"]):
        values.reverse()
    assert json.loads(restored("mid-discharge", turned).dump_state()) == document != turned


def test_a_working_class_s_default_cannot_stand_in_for_a_renamed_field():
    @dataclass
    class Renamed:
        under_v: float = 0.0
        above_v: float = 0.0
        apart_v: float | None = None
        own_mean: bool = False

    with pytest.raises(TypeError, match="below_v, under_v"):
        working(Renamed, schema.CellSpread(0.03, 0.01, None, False))


def test_every_version_has_its_migration_and_opens():
    assert list(MIGRATIONS) == list(range(1, schema.STATE_VERSION))
    for version in range(1, schema.STATE_VERSION + 1):
        data = gzip.decompress((V1.with_name(f"v{version}") / "states/mid-discharge.json.gz").read_bytes())
        assert json.loads(data)["format_version"] == version
        assert restored("mid-discharge", json.loads(data)).lasting_estimate().cycles == pytest.approx(2.96, abs=0.05)


def test_a_state_carries_over_to_another_profile_only_when_asked(cell, samples):
    generic = Estimator(load_cell(chemistry="nmc", capacity_ah=3.0))
    *_, last = map(generic.step, samples[:1200])
    fitted = Estimator(cell)
    with pytest.raises(InputError, match="one state per pack"):
        fitted.restore_state(generic.dump_state())
    fitted.restore_state(generic.dump_state(), new_profile=True)
    kept = fitted.lasting_estimate()
    assert (kept.soh, kept.cycles, kept.resistance_ohm) == pytest.approx((last.soh, last.cycles, last.resistance_ohm))
    assert kept.soc is None
