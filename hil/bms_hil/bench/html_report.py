"""One page, with no scripts and no other files, of truth against estimate."""

from collections.abc import Mapping, Sequence
from html import escape

import numpy as np

from bms_hil.bench.figures import FIGURES
from bms_hil.bench.reports import tally
from bms_hil.bench.results import Result, breaks
from bms_hil.bench.trace import BANDS
from bms_runtime.util.arrays import Array
from bms_runtime.util.html import Lines, chart, page

_CHARTS = {
    "soc": ("State of charge / %", 100),
    "eod": ("Time to cut-off / min", 1 / 60),
    "soh": ("State of health / %", 100),
    "rul": ("Cycles left", 1),
}
_SIZE = (480, 190)
_POINTS = 500
_STYLE = """
section { border-top: 1px solid #dfe4ea; margin-top: 1.5rem }
h2 { font-size: 1.1rem; margin-bottom: 0 }
nav a { display: inline-block; margin-right: 1rem }
.pass { color: #17753f }
.fail { color: #c22b2b; font-weight: 600 }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 0 1rem }
td, th { padding: 0 1.2rem 0 0; text-align: left }
"""


def html_report(results: Sequence[Result]) -> str:
    links = "".join(
        f'<a class="{_verdict(r.passed)}" href="#s{number}">{escape(r.name)}</a>' for number, r in enumerate(results)
    )
    body = (
        "<p>The truth is black, and the estimate blue with its 10-90 % band. A gap is an unknown value.</p>"
        f"<nav>{links}</nav>{''.join(_section(number, r) for number, r in enumerate(results))}"
    )
    return page(f"bms-hil: {tally(results)}", _STYLE, body)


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
    shown = np.r_[truth, np.nanquantile(np.r_[truth, low, high], [0.01, 0.99])]
    top = max(min(np.nanmax(shown), 2 * np.nanmax(truth)), np.nanmin(shown) + 1)
    return chart(title, table["time_s"][rows], Lines(value, low, high, truth), (np.nanmin(shown), top), _SIZE)
