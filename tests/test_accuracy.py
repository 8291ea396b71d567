"""No headline figure may get much worse. After a gain, or a loss that is meant, run benchmarks/guards.py --record."""

import importlib
import json

import pytest

from helpers import ROOT

RECORDED = json.loads((ROOT / "benchmarks/guards.json").read_text())


@pytest.fixture
def guards(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")  # The scripts there are no package.
    return importlib.import_module("guards")


def test_every_guard_has_a_record(guards):
    assert guards.GUARDS.keys() == RECORDED.keys()


@pytest.mark.parametrize("guard", RECORDED)
def test_no_figure_is_a_quarter_worse_than_recorded(guards, corpus, guard):
    measured = guards.GUARDS[guard](corpus)
    assert measured.keys() == RECORDED[guard].keys()
    worse = [
        f"{name}: {measured[name]:.3f}, and {recorded:.3f} is recorded"
        for name, recorded in RECORDED[guard].items()
        if not measured[name] <= 1.25 * recorded
    ]
    assert not worse, "; ".join(worse)
