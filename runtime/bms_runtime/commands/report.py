"""A replay as one page: what it means in words, the last estimates, and charts."""

from html import escape

import numpy as np

from bms_runtime import status
from bms_runtime.commands.plots import PANELS, Trace
from bms_runtime.commands.summary import Summary
from bms_runtime.estimate import Estimate
from bms_runtime.util.arrays import Array
from bms_runtime.util.html import Lines, chart, page
from bms_runtime.util.wording import banded, percent, printable, whole

_POINTS = 2500
_SIZE = (1000, 180)
# These say that the figures may be wrong. The other statuses only say why one is missing.
_DOUBTS = (
    *status.REJECTIONS,
    *(status.MISMATCH, status.REVERSED, status.BMS_DRIFTED, status.UNSEEN_DRAIN, status.CELL_COUNT),
    *(status.TEMPERATURE_RANGE, status.SOC_NETWORK_UNSURE, status.LIFE_NETWORK_RANGE),
)
_STYLE = """
th, td { padding: 0.1rem 1.5rem 0.1rem 0; text-align: left; vertical-align: top }
h2 { margin: 1.4rem 0 0.3rem; font-size: 1.15rem }
ul { margin: 0; padding-left: 1.2rem }
.warnings li { color: #9c2020 }
"""


def replay_report(title: str, summary: Summary, trace: Trace, eol_soh: float, log_warnings: list[str]) -> str:
    last = summary.last
    notes = {
        code: f"{_sentence(status.MEANINGS[code])} ({count:,} of {summary.samples:,} samples; {code})"
        for code, count in summary.counts().most_common()
    }
    warnings = [*summary.alarms.findings(), *log_warnings, *(notes.pop(code) for code in _DOUBTS if code in notes)]
    facts = "".join(f"<tr><th>{name}<td>{escape(value)}" for name, value in summary.facts().items())
    body = (
        f"<p>{escape(printable(summary.heading()))} Brackets and shading are 10-90 % bands: "
        "the truth should lie outside them one time in five.</p>\n"
        f"<h2>Findings</h2>{_list(_findings(last, eol_soh))}"
        f'<h2>Warnings</h2><div class="warnings">{_list(warnings) or "None."}</div>'
        f"<h2>At the last sample</h2><table>{facts}</table>\n"
        "<h2>Along the log</h2><p>Time is that logged, without its gaps. A break in a line is an unknown value.</p>\n"
        f"{_charts(trace)}"
        f"{'<h2>Why values were missing</h2>' * bool(notes)}{_list(list(notes.values()))}"
        "<p><small>These estimates are advice, and do not replace a pack's protection.</small></p>"
    )
    return page(printable(title), _STYLE, body)


def _findings(last: Estimate, eol_soh: float) -> list[str]:
    codes = last.status.split("; ")

    def why(*prefixes: str) -> str:
        causes = [status.MEANINGS[code] for code in codes if code.startswith(prefixes)]
        return f"{causes[0]}." if causes else "see the warnings."

    charge = f"The pack ended at a charge of {banded(last.soc, last.soc_lo, last.soc_hi, percent)}."
    if last.soc is None:
        charge = f"Its charge at the end is unknown: {why(*status.REJECTIONS, status.MISMATCH, status.REVERSED)}"
    health = f"Its health is unknown: {why('soh_')}"
    if last.soh is not None and last.soh_lo is not None and last.soh_hi is not None:
        side = "above" if last.soh_lo > eol_soh else "under" if last.soh_hi < eol_soh else "on both sides of"
        health = (
            f"It holds {banded(last.soh, last.soh_lo, last.soh_hi, percent)} of the capacity that was given. "
            f"That band lies {side} the end of life at {100 * eol_soh:g} %."
        )
    life = f"Its remaining life is unknown: {why('rul_')}"
    if last.rul_lo_cycles is not None:
        life = f"It has {banded(last.rul_cycles, last.rul_lo_cycles, last.rul_hi_cycles, whole)} full cycles left."
        life += "".join(f" {_sentence(status.MEANINGS[code])}" for code in codes if code.startswith("rul_"))
    found = [charge, health, life]
    if last.imbalance_ah:
        found.append(f"Balancing its cells would give back about {last.imbalance_ah:.2g} Ah.")
    return found


def _charts(trace: Trace) -> str:
    logged_s, columns = trace.columns()
    rows = slice(None, None, len(logged_s) // _POINTS + 1)
    parts = []
    for label, scale, names in PANELS:
        lines = Lines(*(columns[name][rows] * scale for name in names))
        if np.isnan(lines.value).all():
            parts.append(f"<p>{label}: unknown throughout.</p>\n")
            continue
        if names[0] == "soc" and not np.isnan(columns["bms_soc"]).all():
            label += "; the BMS's own is black"
            lines = lines._replace(other=columns["bms_soc"][rows] * scale)
        parts.append(chart(label, logged_s[rows], lines, _span(names[0], lines), _SIZE))
    return "".join(parts)


def _span(name: str, lines: Lines) -> tuple[float, float]:
    """A few wild values would flatten the rest."""
    if name == "soc":
        return 0.0, 100.0
    if name == "eod_s":
        return 0.0, 1.5 * float(np.nanquantile(lines.value, 0.95)) + 1
    values: Array = np.concatenate([one for one in lines if one is not None])
    low, high = np.nanquantile(values, [0.002, 0.998], method="nearest").tolist()
    margin = max(0.05 * (high - low), 1e-3 * abs(high), 1e-3)
    return 0.0 if name == "rul_cycles" else low - margin, high + margin


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def _list(lines: list[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(printable(line))}' for line in lines)}</ul>\n" if lines else ""
