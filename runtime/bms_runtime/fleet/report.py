"""A fleet's tables, and the page that ranks its packs."""

import csv
import io
from collections import Counter
from html import escape
from pathlib import Path
from typing import NamedTuple

from bms_runtime import status
from bms_runtime.alarms.names import MEANINGS
from bms_runtime.diagnostics.findings import CAUSES
from bms_runtime.fleet.job import RANKING, SUMMARY, Job, Outcome
from bms_runtime.ranking import CONDITIONS, WORDS, Rank, rank, worst_first
from bms_runtime.rows import HEADER, row_of
from bms_runtime.util.html import page
from bms_runtime.util.storage import write_atomically
from bms_runtime.util.wording import banded, inert, percent, printable, whole

FILES = (f"{SUMMARY}.csv", f"{RANKING}.csv", "report.html")
FAILED = "replay_failed"
_LASTING_SHARE = 0.1
_RANKING_COLUMNS = (
    *("rank", "pack", "condition", "soh", "soh_lo", "soh_hi", "alarms", "past_alarms", "suspect_cell"),
    *("samples", "file", "failure", "warnings"),
)
_DOUBTS = (status.MISMATCH, status.REVERSED, status.BMS_DRIFTED, status.NO_CAPACITY, status.LIFE_PRIOR)
_STYLE = """
div { overflow-x: auto }
table { width: 100%; border-collapse: collapse }
th, td { padding: 0.4rem 0.5rem; border-bottom: 1px solid #dfe4ea; text-align: left; vertical-align: top }
td:not(:last-child) { white-space: nowrap }
td p { margin: 0; min-width: 16rem }
.danger, .alarm, .worn { color: #c22b2b; font-weight: 600 }
.unseen, .watch { color: #8a5a00 }
.good { color: #17753f }
"""


class Ranked(NamedTuple):
    """`alarms` stand at the end or stood for long. `past` are the others."""

    rank: Rank
    job: Job
    outcome: Outcome
    alarms: list[str]
    past: list[str]


def ranked(results: list[tuple[Job, Outcome]]) -> list[Ranked]:
    """The worst first."""
    return sorted((_ranked(*result) for result in results), key=lambda one: (one.rank, one.job.pack.name))


def _ranked(job: Job, outcome: Outcome) -> Ranked:
    last = outcome.last
    if last is None:
        return Ranked(rank((), False, None, None, job.pack.eol_soh), job, outcome, [], [])
    standing = last.alarms.split("; ")
    lasting = _LASTING_SHARE * outcome.samples
    alarms = worst_first([name for name, count in outcome.alarms.items() if name in standing or count >= lasting])
    past = worst_first(outcome.alarms.keys() - set(alarms))
    found = rank(alarms, last.soc is not None, last.soh, last.soh_hi, job.pack.eol_soh, past)
    return Ranked(found, job, outcome, alarms, past)


def write_report(folder: Path, results: list[tuple[Job, Outcome]]) -> None:
    packs = ranked(results)
    for name, text in zip(FILES, (_summary(results), _ranking(packs), _page(packs)), strict=True):
        write_atomically(folder / name, text.encode())


def counts(packs: list[Ranked]) -> str:
    found = Counter(one.rank.condition for one in packs)
    return ", ".join(f"{WORDS[name]}: {found[name]:,}" for name in CONDITIONS if found[name])


def _csv(rows: list[list[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _summary(results: list[tuple[Job, Outcome]]) -> str:
    names = HEADER.strip().split(",")
    failed = [FAILED * (name == "status") for name in names]
    rows: list[list[object]] = [["pack", *names]]
    for job, outcome in results:
        rows.append([inert(job.pack.name), *(row_of(outcome.last)[:-1].split(",") if outcome.last else failed)])
    return _csv(rows)


def _ranking(packs: list[Ranked]) -> str:
    rows: list[list[object]] = [list(_RANKING_COLUMNS)]
    for place, (found, job, outcome, alarms, past) in enumerate(packs, 1):
        last = outcome.last
        health = [one and round(one, 4) for one in (last.soh, last.soh_lo, last.soh_hi)] if last else [None] * 3
        of_alarms = "; ".join(alarms), "; ".join(past), last and last.suspect_cell
        of_logs = outcome.samples, last and job.rows_path.name, outcome.failure, inert(" ".join(outcome.warnings))
        rows.append([place, inert(job.pack.name), found.condition, *health, *of_alarms, *of_logs])
    return _csv(rows)


def _findings(one: Ranked) -> list[str]:
    outcome = one.outcome
    if (last := outcome.last) is None:
        return [f"Not replayed: {outcome.failure}"]
    found = []
    for name in one.alarms:
        when = "at the end" if name in last.alarms.split("; ") else "not at the end"
        found.append(f"Alarm: {MEANINGS[name]} ({outcome.alarms[name]:,} of {outcome.samples:,} samples; {when}).")
    if last.suspect_cause:
        found.append(f"Cell {last.suspect_cell} is suspect: {CAUSES[last.suspect_cause]}.")
    if one.past:
        brief = ", ".join(f"{name.replace('_', ' ')} ({outcome.alarms[name]:,})" for name in one.past)
        found.append(f"Brief alarms, with their samples: {brief}.")
    notes = [name for name in last.status.split("; ") if name in (*_DOUBTS, *status.REJECTIONS)]
    return found + [f"Note: {status.MEANINGS[name]}." for name in notes] + outcome.warnings


def _table_row(place: int, one: Ranked) -> str:
    last = one.outcome.last
    name = escape(printable(one.job.pack.name))
    values = ["unknown"] * 3
    if last:
        name = f'<a href="{one.job.rows_path.name}">{name}</a>'
        values = [
            banded(last.soh, last.soh_lo, last.soh_hi, percent),
            banded(last.rul_cycles, last.rul_lo_cycles, last.rul_hi_cycles, whole),
            banded(last.soc, last.soc_lo, last.soc_hi, percent),
        ]
    condition = f'<span class="{one.rank.condition}">{WORDS[one.rank.condition]}</span>'
    findings = "".join(f"<p>{escape(printable(text))}</p>" for text in _findings(one))
    cells = [str(place), name, condition, *(text.replace(" (", "<br>(") for text in values), findings]
    return f"<tr><td>{'</td><td>'.join(cells)}</td></tr>\n"


def _page(packs: list[Ranked]) -> str:
    titles = ("Rank", "Pack", "Condition", "Health", "Cycles left", "Last charge", "Findings")
    body = (
        f"<p>{counts(packs)}.</p>\n"
        "<p>The worst pack comes first: by its alarms, then by its health. Values are those at the end of its logs, "
        "with their 10 to 90 % bands. Where two bands overlap, the order of their packs is not certain.</p>\n"
        f"<div><table><tr><th>{'</th><th>'.join(titles)}</th></tr>\n"
        f"{''.join(_table_row(place, one) for place, one in enumerate(packs, 1))}</table></div>"
    )
    return page("Fleet report", _STYLE, body)
