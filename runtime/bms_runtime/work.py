"""Steps that pause wherever they need array arithmetic, so that many packs can share one call of it.

A step is a generator. It yields a kernel with its own arguments, and is sent its own row of each result.
A kernel takes and returns arrays with one row per pack, so one pack and a thousand run the same code.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from bms_runtime.arrays import Array

T = TypeVar("T")
Kernel: TypeAlias = Callable[..., Sequence[Array]]
Work: TypeAlias = Generator[tuple[Kernel, Sequence[Any]], Any, T]


def alone(work: Work[T]) -> T:
    try:
        kernel, arguments = next(work)
        while True:
            results = kernel(*[np.array([argument]) for argument in arguments])
            kernel, arguments = work.send([rows[0] for rows in results])
    except StopIteration as done:
        return done.value


def together(works: Sequence[Work[T]]) -> list[T]:
    results: list[Any] = [None] * len(works)
    answers: dict[int, list[Array] | None] = dict.fromkeys(range(len(works)))
    while answers:
        waiting = defaultdict[Kernel, dict[int, Sequence[Any]]](dict)
        for at, answer in answers.items():
            try:
                kernel, arguments = works[at].send(answer)
                waiting[kernel][at] = arguments
            except StopIteration as done:
                results[at] = done.value
        answers = {}
        for kernel, group in waiting.items():
            outputs = kernel(*map(np.array, zip(*group.values(), strict=True)))
            # Copied, as a pack that kept a view would keep the whole batch alive.
            answers |= {at: [rows[row].copy() for rows in outputs] for row, at in enumerate(group)}
    return results
