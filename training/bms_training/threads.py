"""How many threads the numerical libraries get."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def one_thread() -> Iterator[None]:
    """Unless `OMP_NUM_THREADS` says otherwise.

    The networks are too small to gain from more. On a busy machine their threads wait for each other at every step.
    """
    if "OMP_NUM_THREADS" in os.environ:
        yield
        return
    os.environ["OMP_NUM_THREADS"] = "1"  # For the libraries that are not loaded yet.
    try:
        with threadpool_limits(1):
            yield
    finally:
        del os.environ["OMP_NUM_THREADS"]
