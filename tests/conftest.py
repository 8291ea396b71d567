import gc
import os
from pathlib import Path

import pytest

from bms_runtime import load_cell
from helpers import ROOT, simulate, write_log

# Parts of the names of the tests that take longest, in that order. One that began last would leave a core idle.
LONGEST = (
    "test_every_model_reaches_the_runtime",
    "test_a_plain_install_replays_a_log",
    "test_two_processes_that_crash_and_resume",
    "worse_than_recorded[b0006]",
    "test_from_a_cells_logs_to_a_running_daemon",
    "test_the_paper_recipes_train_export_and_forecast",
    "test_the_whole_life_of_an_unseen_cell",
    "test_fit_export_and_replay_beat_the_unfitted_cell",
    "test_the_papers_network_is_fine_tuned",
    "test_the_command_tries_every_tuned_constant",
)


@pytest.fixture(scope="session")
def corpus():
    path = (ROOT / Path(os.environ.get("BMS_CORPUS", "../shared/data"))).resolve()
    if not (path / "soc/manifest.csv").exists():
        pytest.skip(f"the laboratory corpus is not at {path}; see docs/corpus.md")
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


@pytest.hookimpl(wrapper=True, optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than there are cores, as many tests wait for a process, a device or a download."""
    cores = yield
    return cores + 1


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Each worker starts on an equal slice of the list, so the longest tests are dealt to the heads of the slices."""
    workers = getattr(config, "workerinput", {}).get("workercount")
    if not workers:
        return
    longest = [item for part in LONGEST for item in items if part in item.name]
    ordered = [item for item in items if item not in longest]
    for worker in range(workers):
        head = worker * len(items) // workers
        ordered[head:head] = longest[worker::workers]
    items[:] = ordered


def pytest_collection_finish():
    gc.freeze()  # Or every full collection would walk all that torch and pandas have imported.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and os.environ.get("CI") and not item.get_closest_marker("hardware"):
        report.outcome, report.longrepr = "failed", f"Skipped in CI: {report.longrepr}"
    return report
