"""Timing inferences against each other on a machine that may be busy."""

import time
from collections.abc import Callable, Sequence

_LEAST_ROUNDS = 15


def latencies_s(calls: Sequence[Callable[[], object]], budget_s: float = 0.3) -> list[float]:
    """They take turns, and each keeps its best time, since other work can only slow one down."""
    best_s, rounds, end_s = [float("inf")] * len(calls), 0, time.perf_counter() + budget_s * len(calls)
    while rounds < _LEAST_ROUNDS or time.perf_counter() < end_s:
        rounds += 1
        for at, call in enumerate(calls):
            for _ in range(3):  # The first refills the caches.
                started_s = time.perf_counter()
                call()
                best_s[at] = min(best_s[at], time.perf_counter() - started_s)
    return best_s
