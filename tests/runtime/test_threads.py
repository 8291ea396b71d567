import threading

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

from bms_runtime import Estimator, Sample, load_cell
from bms_runtime.util.blas import one_blas_thread


@pytest.fixture
def threads():
    """Gives the fewest threads of any BLAS, where the user has asked for two."""
    blas = ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=2):
        yield lambda: min(one["num_threads"] for one in blas.info())


def test_the_learner_fits_on_one_thread_and_leaves_the_users_setting(threads, monkeypatch):
    seen = []
    invert = np.linalg.inv
    monkeypatch.setattr(np.linalg, "inv", lambda matrix: seen.append(threads()) or invert(matrix))
    estimator = Estimator(load_cell(chemistry="nmc", capacity_ah=3))
    for minute in range(30):
        estimator.step(Sample(60 * minute, 4.0 - 0.01 * minute, -2.0, 25))
    assert 1 in seen and threads() == 2


def test_threads_that_overlap_leave_the_users_setting(threads):
    inside, done = threading.Event(), threading.Event()
    other = threading.Thread(target=one_blas_thread()(lambda: (inside.set(), done.wait(10))))
    with one_blas_thread():
        other.start()
        assert inside.wait(10) and threads() == 1
    done.set()
    other.join()
    assert threads() == 2
