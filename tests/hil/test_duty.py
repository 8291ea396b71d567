"""The bench's chargers and loads, on the plant alone."""

from contextlib import ExitStack

import numpy as np
import pytest

from bms_bridge import InputError
from bms_bridge.settings import convert
from bms_hil.bench.duty import Duty, own_full_soc
from bms_hil.bench.plants import PackPlant
from bms_hil.bench.scenario import Scenario

CHARGE = {"type": "charge", "c_rate": 0.5}


@pytest.fixture
def run(tmp_path):
    def moments(load, chemistry="nmc", **keys):
        plant = {"type": "particles", "chemistry": chemistry, "capacity_ah": 1, "soc": 0.7}
        table = {"pack": {}, "plant": plant, "load": load, "step_s": 30, "limits": {"soc_error": 1}}
        scenario = convert(table | keys, Scenario, "")
        with ExitStack() as stack:
            pack = PackPlant(scenario, 2, tmp_path, stack, own_full_soc(scenario, 2, tmp_path))
            return list(Duty(scenario, pack, 1.0, pack.cutoff_v))

    return moments


@pytest.mark.parametrize(("chemistry", "limit_v", "taper"), [("lfp", 3.46, False), ("nmc", 4.1, True)])
def test_where_the_charger_stops_is_full(run, chemistry, limit_v, taper):
    first, *_, last = run([CHARGE], chemistry, charger={"limit_v": limit_v, "taper": taper})
    assert first.truth.soc == pytest.approx(0.7, abs=0.01)
    assert last.truth.soc == pytest.approx(1, abs=0.003)
    assert last.truth.cells_v.max() == pytest.approx(limit_v, abs=0.01)
    assert (last.truth.c_rate < 0.05) if taper else (last.truth.c_rate == 0.5)


def test_a_habit_is_a_share_of_the_own_full(run):
    own, rated = (run([CHARGE | {"until_soc": 0.8}], **keys)[-1] for keys in ({"charger": {"limit_v": 4.1}}, {}))
    assert own.truth.soc == pytest.approx(rated.truth.soc, abs=0.006)
    assert own.truth.cells_v.max() < rated.truth.cells_v.max() - 0.05


def test_spot_readings_are_every_so_many_steps_of_the_load(run):
    drive = {"type": "drive", "c_rate": 0.5, "duration_s": 610}
    spots = run([drive | {"load_step_s": 5}])
    fine = run([drive | {"step_s": 5}])
    assert np.diff([spot.time_s for spot in spots]) == pytest.approx([30] * 19 + [10])
    assert [spot.truth.c_rate for spot in spots[:-1]] == [moment.truth.c_rate for moment in fine[5::6]]


@pytest.mark.parametrize(
    ("load", "keys", "words"),
    [
        (CHARGE, {"charger": {"limit_v": 3.4}}, "under half full"),
        (CHARGE, {"charger": {"limit_v": 4.1}, "plant": {"type": "progpy"}}, "particles or ecm"),
        ({"type": "rest", "duration_s": 60}, {"charger": {"limit_v": 4.1}}, "needs a charge"),
    ],
)
def test_a_charger_that_cannot_fill_the_pack_is_refused(run, load, keys, words):
    with pytest.raises(InputError, match=words):
        run([load], **keys)
