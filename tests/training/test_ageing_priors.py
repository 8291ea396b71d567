from dataclasses import replace

import numpy as np
import pytest

from bms_runtime.life.priors import YEAR_DAYS, AgeingPrior, shipped_priors
from bms_runtime.soh.history import CellKind, History
from bms_training.data.corpus import AgeingCell, ageing_cells
from bms_training.priors.ageing import ageing_priors, fit_priors

LAW = AgeingPrior(0.03, 0.6, 4000.0, 0.8, 2000.0, 1.5)
KIND = CellKind("lfp", 3.0)


def stored(temperature_c, soc):
    days = np.arange(0.0, 900, 45)
    conditions = {"temperature_c": np.full(20, temperature_c), "soc": np.full(20, soc)}
    soh = 1 - LAW.first_year_fade * LAW.calendar_stress(**conditions) * (days / YEAR_DAYS) ** LAW.time_power
    return AgeingCell("set", "", KIND, np.nan, History.of(days * np.nan, soh, days=days, **conditions))


def cycled(c_rate):
    cycle = np.arange(0.0, 3000, 50)
    c_rate = np.full(len(cycle), c_rate)
    soh = 1 - 0.2 * cycle * LAW.cycle_stress(c_rate, np.ones(1)) / LAW.life_cycles
    return AgeingCell("set", "", KIND, np.nan, History.of(cycle, soh, charge_c_rate=c_rate))


def test_the_fit_finds_a_known_law():
    cells = [stored(temperature_c, soc) for temperature_c in (10.0, 25.0, 45.0) for soc in (0.2, 0.9)]
    found = fit_priors(cells, [cycled(c_rate) for c_rate in (0.5, 1.0, 2.0)])
    assert vars(found.lfp) == pytest.approx(vars(LAW), rel=0.03)


def test_the_shipped_priors_are_what_the_command_fits_and_owe_nothing_to_geslin(corpus):
    found = ageing_priors(corpus)
    for family in ("lfp", "oxide", "other"):
        assert vars(getattr(found, family)) == pytest.approx(vars(getattr(shipped_priors(), family)), rel=2e-3)
    assert "geslin" not in {cell.dataset for cell in ageing_cells(corpus, "train", "more/life")}


def test_a_batch_or_a_whole_set_can_be_left_out():
    cell = replace(cycled(1.0), dataset="severson", name="b2c7")
    assert [cell.is_in(groups) for groups in ("tju,severson/b2", "severson", "severson/b1", None)] == [1, 1, 0, 0]
