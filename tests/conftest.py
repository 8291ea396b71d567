import os
from pathlib import Path

import pytest

from bms_runtime import load_cell
from helpers import ROOT, simulate, write_log


@pytest.fixture(scope="session")
def corpus():
    path = (ROOT / Path(os.environ.get("BMS_CORPUS", "../shared/data"))).resolve()
    if not (path / "soc/manifest.csv").exists():
        pytest.skip(f"the laboratory corpus is not at {path}; see docs/training.md")
    return path


@pytest.fixture(scope="session")
def cell():
    return load_cell("samsung-30t")


@pytest.fixture(scope="session")
def trips(cell):
    """The first eight trips of a simulated cell, with the truth."""
    return simulate(cell, 8)


@pytest.fixture(scope="session")
def samples(trips):
    return [moment.sample for trip in trips for moment in trip]


@pytest.fixture
def log(tmp_path, trips):
    return write_log(tmp_path / "log.csv", [moment.sample for moment in trips[0]])


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and os.environ.get("CI") and not item.get_closest_marker("hardware"):
        report.outcome, report.longrepr = "failed", f"Skipped in CI: {report.longrepr}"
    return report
