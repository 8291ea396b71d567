"""Steps that pause wherever they need array arithmetic, so that many packs can share one call of it.

A step is a generator. It yields a kernel with its arguments, and is sent the results.
"""

from collections import defaultdict
from collections.abc import Generator, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

T = TypeVar("T")


class Kernel(Protocol):
    def for_one(self, *arguments: Any, **_: Any) -> Sequence[Any]: ...

    def for_many(self, *arguments: Any, **_: Any) -> Sequence[Any]:
        """The same, where each argument and each result has a row per pack."""


Work: TypeAlias = Generator[tuple[Kernel, Sequence[Any]], Any, T]


def alone(work: Work[T]) -> T:
    results = None
    try:
        while True:
            kernel, arguments = work.send(results)
            results = kernel.for_one(*arguments)
    except StopIteration as done:
        return done.value


def together(works: Sequence[Work[T]]) -> list[T]:
    finished: list[Any] = [None] * len(works)
    answers: dict[int, Sequence[Any] | None] = dict.fromkeys(range(len(works)))
    while answers:
        waiting = defaultdict[Kernel, dict[int, Sequence[Any]]](dict)
        for at, results in answers.items():
            try:
                kernel, arguments = works[at].send(results)
                waiting[kernel][at] = arguments
            except StopIteration as done:
                finished[at] = done.value
        answers = {}
        for kernel, group in waiting.items():
            rows = kernel.for_many(*map(np.array, zip(*group.values(), strict=True)))
            # Copied, as a pack that kept a view would keep the whole batch alive.
            answers |= {at: [one.copy() for one in own] for at, *own in zip(group, *rows, strict=True)}
    return finished
