from dataclasses import replace

import numpy as np
import pytest

from bms_runtime import load_cell
from bms_runtime.cell.chemistry import CHEMISTRIES
from bms_runtime.life.inputs import life_inputs
from bms_runtime.loading import built_in_names
from bms_runtime.soh.history import CellKind, History
from helpers import estimates


def static_input(chemistry):
    history = History.of(np.arange(30.0), np.linspace(1, 0.95, 30))
    return life_inputs(history, CellKind(chemistry, 3.0), False, 16)["static"].tolist()


@pytest.mark.parametrize("name", [name for name, row in CHEMISTRIES.items() if row.curves])
def test_every_row_lends_a_circuit(name):
    assert set(CHEMISTRIES[name].donors) <= set(built_in_names())
    assert load_cell(chemistry=name, capacity_ah=5).profile.traits is CHEMISTRIES[name]


def test_a_new_row_works_and_changes_no_network_s_inputs(monkeypatch, samples):
    before = {name: static_input(name) for name in CHEMISTRIES}
    as_nmc = estimates(load_cell(chemistry="nmc", capacity_ah=3), samples[:300])
    monkeypatch.setitem(CHEMISTRIES, "twin", CHEMISTRIES["nmc"])
    monkeypatch.setitem(CHEMISTRIES, "novel", replace(CHEMISTRIES["nmc"], network_class=None))
    assert {name: static_input(name) for name in before} == before
    assert static_input("twin") == before["nmc"] != before["other"] == static_input("novel")
    assert estimates(load_cell(chemistry="twin", capacity_ah=3), samples[:300]) == as_nmc
    assert estimates(load_cell(chemistry="novel", capacity_ah=3), samples[::2])[-1].rul_cycles > 0
