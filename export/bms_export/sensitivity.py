"""Finding which layers must stay in float for an int8 graph to pass."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from bms_export.gate import Judge
from bms_export.precisions import dynamic_int8, layers, static_int8

_AIM = 0.7  # Of the limit, as the gate then judges on other inputs.
_LEAST_INT8_SHARE = 0.25  # Of the weights that could be. With fewer it would be int8 in name alone.


class Int8(NamedTuple):
    graph: bytes
    note: str


def best_int8(graph: bytes, target: str, judge: Judge) -> Int8 | None:
    """The most that can be int8, or failing that the nearest miss. None if no layer is large enough."""
    sizes = layers(graph, target)
    if not sizes:
        return None

    def make(integer: Collection[str], stored: Collection[str] = ()) -> bytes:
        return dynamic_int8(graph, integer, stored) if target == "cpu" else static_int8(graph, integer, judge.examples)

    def plans() -> Iterator[tuple[list[str], list[str]]]:
        yield list(sizes), []
        harm = {name: judge.cost(make([name])).mean for name in sizes}
        ranked = sorted(sizes, key=lambda name: -(harm[name] ** 2) / sizes[name])
        counts = sorted({round(len(ranked) * share) for share in (0.06, 0.12, 0.25, 0.37, 0.5, 0.62, 0.75, 1)} - {0})
        if target == "cpu":  # Most harm is in rounding a layer's input, so first keep just its weights in int8.
            yield from ((ranked[count:], ranked[:count]) for count in counts)
        for kept in (ranked[count:] for count in counts):
            if sum(sizes[name] for name in kept) >= _LEAST_INT8_SHARE * sum(sizes.values()):
                yield ([], kept) if target == "cpu" else (kept, [])

    tried = []
    for integer, stored in plans():
        made = make(integer, stored)
        note = f"{len(sizes) - len(integer)} of {len(sizes)} layers compute in float" * (len(integer) < len(sizes))
        tried.append((judge.limit.share(judge.cost(made)), Int8(made, note)))
        if tried[-1][0] <= _AIM:
            break
    return min(tried, key=lambda one: one[0])[1]
