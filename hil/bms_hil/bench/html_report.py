"""One page, with no scripts and no other files, of truth against estimate."""

import math
from collections.abc import Iterator, Mapping, Sequence
from html import escape

import numpy as np

from bms_hil.bench.figures import FIGURES
from bms_hil.bench.reports import tally
from bms_hil.bench.results import Result, breaks
from bms_hil.bench.trace import BANDS
from bms_runtime.util.arrays import Array

_CHARTS = {
    "soc": ("State of charge / %", 100),
    "eod": ("Time to cut-off / min", 1 / 60),
    "soh": ("State of health / %", 100),
    "rul": ("Cycles left", 1),
}
_WIDTH, _HEIGHT, _LEFT, _BOTTOM, _POINTS = 480, 190, 42, 34, 500
_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; max-width: 64rem; margin: auto; padding: 1rem; color: #17202b; }
section { border-top: 1px solid #dfe4ea; margin-top: 1.5rem; } h2 { font-size: 1.1rem; margin-bottom: 0; }
nav a { display: inline-block; margin-right: 1rem; }
.pass { color: #17753f; } .fail { color: #c22b2b; font-weight: 600; }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 0 1rem; }
figure { margin: 0.5rem 0; } svg { width: 100%; } text { font-size: 11px; fill: #5d6878; } line { stroke: #dfe4ea; }
polyline { fill: none; stroke: #1a6fd4; stroke-width: 1.6; } .truth { stroke: #17202b; stroke-width: 1.1; }
polygon { fill: #1a6fd4; opacity: 0.22; } td, th { padding: 0 1.2rem 0 0; text-align: left; } small { color: #5d6878; }
"""


def html_report(results: Sequence[Result]) -> str:
    links = "".join(
        f'<a class="{_verdict(r.passed)}" href="#s{number}">{escape(r.name)}</a>' for number, r in enumerate(results)
    )
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>bms-hil: {tally(results)}</title><style>{_STYLE}</style><h1>bms-hil: {tally(results)}</h1>"
        "<p>The truth is black, and the estimate blue with its 10-90 % band. A gap is an unknown value.</p>"
        f"<nav>{links}</nav>{''.join(_section(number, r) for number, r in enumerate(results))}</html>\n"
    )


def _verdict(passed: bool) -> str:
    return "pass" if passed else "fail"


def _section(number: int, result: Result) -> str:
    rows = "".join(
        f'<tr><td>{name}<td class="{_verdict(not breaks(name, result.figures[name], limit))}">'
        f"{result.figures[name]:.3g}<td>{'at least' if FIGURES[name].higher_is_better else 'at most'} {limit:g}"
        for name, limit in result.limits.items()
        if name in result.figures
    )
    others = ", ".join(f"{name} {value:.3g}" for name, value in result.figures.items() if name not in result.limits)
    verdict = "known miss" if result.passed and result.misses else _verdict(result.passed)
    alarms = ", ".join(f"{name} at {time_s:g} s" for name, time_s in result.alarms.items()) or "none"
    return (
        f'<section id="s{number}"><h2>{escape(result.name)}: <span class="{_verdict(result.passed)}">'
        f"{verdict}</span></h2><p>{escape(result.description)}</p>"
        + "".join(f'<p class="fail">{escape(text)}</p>' for text in result.failures + result.misses)
        + f'<div class="charts">{"".join(_chart(result.table, name) for name in _CHARTS)}</div>'
        f"<table><tr><th>Figure<th>Measured<th>Limit{rows}</table>"
        f"<p><small>Alarms: {escape(alarms)}.<br>With no limit: {others}.</small></p></section>"
    )


def _chart(table: Mapping[str, Array], name: str) -> str:
    (title, scale), rows = _CHARTS[name], slice(None, None, len(table["time_s"]) // _POINTS + 1)
    truth, value, low, high = (table[key][rows] * scale for key in (f"true_{name}", *BANDS[name]))
    if np.isnan(truth).all() or (name == "soh" and np.nanmax(truth) == np.nanmin(truth)):
        return ""
    end_s = table["time_s"][-1]
    unit_s, unit = next(
        pair for pair in ((86_400, "days"), (3600, "h"), (60, "min"), (1, "s")) if end_s >= 3 * pair[0] or pair[0] == 1
    )
    shown = np.r_[truth, np.nanquantile(np.r_[truth, low, high], [0.01, 0.99])]
    bottom, top = np.nanmin(shown), max(min(np.nanmax(shown), 2 * np.nanmax(truth)), np.nanmin(shown) + 1)
    x = _LEFT + table["time_s"][rows] / end_s * (_WIDTH - _LEFT - 12)

    def y(values: Array) -> Array:
        return 8 + (top - np.clip(values, bottom, top)) / (top - bottom) * (_HEIGHT - _BOTTOM - 8)

    def points(at: Array, values: Array) -> str:
        return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x[at], y(values[at]), strict=True))

    parts = [f'<text x="{_WIDTH / 2}" y="{_HEIGHT - 3}">{unit}</text>']
    for tick in _ticks(bottom, top):
        at = float(y(np.array(tick)))
        parts.append(f'<line x1="{_LEFT}" x2="{_WIDTH - 12}" y1="{at:.1f}" y2="{at:.1f}"/>')
        parts.append(f'<text x="{_LEFT - 5}" y="{at + 4:.1f}" text-anchor="end">{tick:g}</text>')
    for tick in _ticks(0, end_s / unit_s):
        at = _LEFT + tick * unit_s / end_s * (_WIDTH - _LEFT - 12)
        parts.append(f'<text x="{at:.1f}" y="{_HEIGHT - _BOTTOM + 15}" text-anchor="middle">{tick:g}</text>')
    high = np.where(np.isnan(high), top, high)
    parts += [f'<polygon points="{points(run, low)} {points(run[::-1], high)}"/>' for run in _runs(low)]
    parts += [f'<polyline points="{points(run, value)}"/>' for run in _runs(value)]
    parts += [f'<polyline class="truth" points="{points(run, truth)}"/>' for run in _runs(truth)]
    return (
        f'<figure><figcaption>{title}</figcaption><svg viewBox="0 0 {_WIDTH} {_HEIGHT}">{"".join(parts)}</svg></figure>'
    )


def _runs(values: Array) -> Iterator[Array]:
    known = np.flatnonzero(~np.isnan(values))
    return filter(len, np.split(known, np.flatnonzero(np.diff(known) > 1) + 1))


def _ticks(low: float, high: float) -> list[float]:
    power = 10 ** math.floor(math.log10((high - low) / 6))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= (high - low) / 6)
    return [number * step for number in range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)]
