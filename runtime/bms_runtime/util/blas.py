"""Keeps NumPy's linear algebra on the calling thread."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_SETTING = threading.Lock()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are too small to gain from more. On a busy machine the others spin, and cost several times the work.

    The setting is the whole process's. So one caller at a time changes it and puts it back, and no other waits.
    """
    if not _SETTING.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1):
            yield
    finally:
        _SETTING.release()
