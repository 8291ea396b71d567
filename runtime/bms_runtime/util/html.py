"""Pages that need no other file and run no script, and their charts."""

import math
from collections.abc import Iterator
from html import escape
from typing import NamedTuple

import numpy as np

from bms_runtime.util.arrays import Array

_STYLE = """
body { margin: 0 auto; max-width: 72rem; padding: 0.75rem; font: 15px/1.4 system-ui, sans-serif; color: #17202b }
figure { margin: 0.5rem 0 }
svg { width: 100% }
text { font-size: 11px; fill: #5d6878 }
line { stroke: #dfe4ea }
polyline { fill: none; stroke: #1a6fd4; stroke-width: 1.4; stroke-linecap: round; stroke-linejoin: round }
polygon { fill: #1a6fd4; opacity: 0.22 }
.other { stroke: #17202b; stroke-width: 1 }
small { color: #5d6878 }
"""
_LEFT = 46
_RIGHT = 12
_TOP = 8
_BOTTOM = 34


class Lines(NamedTuple):
    """An estimate with its band, and another line to compare with. NaN is unknown, and leaves a gap."""

    value: Array
    low: Array | None = None
    high: Array | None = None
    other: Array | None = None


def page(title: str, style: str, body: str) -> str:
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title><style>{_STYLE}{style}</style>\n<h1>{escape(title)}</h1>\n{body}</html>\n"
    )


def chart(title: str, time_s: Array, lines: Lines, span: tuple[float, float], size: tuple[int, int]) -> str:
    """`time_s` rises from 0. Values outside `span` are drawn at its edge."""
    width, height = size
    bottom, top = span
    end_s = max(float(time_s[-1]), 1.0)
    unit_s, unit = next(
        pair for pair in ((86_400, "days"), (3600, "h"), (60, "min"), (1, "s")) if end_s >= 3 * pair[0] or pair[0] == 1
    )

    def x(at_s: Array | float) -> Array:
        return _LEFT + np.asarray(at_s) / end_s * (width - _LEFT - _RIGHT)

    def y(values: Array | float) -> Array:
        return _TOP + (top - np.clip(values, bottom, top)) / (top - bottom) * (height - _BOTTOM - _TOP)

    def points(at: Array, values: Array) -> str:
        return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x(time_s[at]), y(values[at]), strict=True))

    parts = [f'<text x="{width / 2}" y="{height - 3}">{unit}</text>']
    for tick in _ticks(bottom, top):
        parts.append(f'<line x1="{_LEFT}" x2="{width - _RIGHT}" y1="{y(tick):.1f}" y2="{y(tick):.1f}"/>')
        parts.append(f'<text x="{_LEFT - 5}" y="{y(tick) + 4:.1f}" text-anchor="end">{tick:g}</text>')
    for tick in _ticks(0, end_s / unit_s):
        parts.append(
            f'<text x="{x(tick * unit_s):.1f}" y="{height - _BOTTOM + 15}" text-anchor="middle">{tick:g}</text>'
        )
    if lines.low is not None and lines.high is not None:
        high = np.where(np.isnan(lines.high), top, lines.high)
        parts += [f'<polygon points="{points(run, lines.low)} {points(run[::-1], high)}"/>' for run in _runs(lines.low)]
    parts += [f'<polyline points="{points(run, lines.value)}"/>' for run in _runs(lines.value)]
    if lines.other is not None:
        parts += [f'<polyline class="other" points="{points(run, lines.other)}"/>' for run in _runs(lines.other)]
    drawing = f'<svg role="img" viewBox="0 0 {width} {height}">{"".join(parts)}</svg>'
    return f"<figure><figcaption>{escape(title)}</figcaption>{drawing}</figure>\n"


def _runs(values: Array) -> Iterator[Array]:
    """A lone point is given twice, which draws a dot."""
    known = np.flatnonzero(~np.isnan(values))
    runs = filter(len, np.split(known, np.flatnonzero(np.diff(known) > 1) + 1))
    return (run if len(run) > 1 else run.repeat(2) for run in runs)


def _ticks(low: float, high: float) -> list[float]:
    power = 10 ** math.floor(math.log10((high - low) / 6))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= (high - low) / 6 * (1 - 1e-9))
    return [number * step for number in range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)]
