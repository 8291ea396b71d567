"""Results for a terminal, and for a CI server."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from rich.table import Table
from rich.text import Text

from bms_hil.bench.results import Result
from bms_runtime.util.wording import printable

_SHARES = {"SoC error": "soc_error", "in band": "soc_coverage", "EoD error": "eod_error", "RUL error": "rul_error"}


def terminal_table(results: Sequence[Result]) -> Table:
    paced = any("latency_s" in result.figures for result in results)
    table = Table("Scenario", "", box=None, header_style="bold")
    emulated = any("stack_bytes" in result.figures for result in results)
    for heading in (*_SHARES, *(("Latency", "Missed") * paced), *(("Instr./s", "Stack") * emulated)):
        table.add_column(heading, justify="right")
    for result in results:
        figures = result.figures
        cells = [f"{100 * figures[name]:.1f} %" if name in figures else "-" for name in _SHARES.values()]
        if "latency_s" in figures:
            cells += [f"{1000 * figures['latency_s']:.1f} ms", f"{figures['missed_deadlines']:.0f}"]
        if "stack_bytes" in figures:
            cells += [f"{figures['instructions_per_s']:,.0f}", f"{figures['stack_bytes']:.0f} B"]
        passed = Text("known miss", "yellow") if result.misses else Text("pass", "green")
        verdict = passed if result.passed else Text("FAIL", "bold red")
        table.add_row(Text(printable(result.name)), verdict, *cells)
    return table


def tally(results: Sequence[Result]) -> str:
    failed = sum(not result.passed for result in results)
    missed = sum(result.passed and bool(result.misses) for result in results)
    return f"{len(results) - failed - missed} passed, {failed} failed" + f", {missed} with a known miss" * bool(missed)


def junit_xml(results: Sequence[Result]) -> str:
    counts = {"tests": str(len(results)), "failures": str(sum(not result.passed for result in results)), "errors": "0"}
    root = Element("testsuites", counts)
    suite = SubElement(root, "testsuite", counts, name="bms-hil", time=f"{sum(r.wall_s for r in results):.1f}")
    for result in results:
        case = SubElement(
            suite, "testcase", classname="bms-hil", name=printable(result.name), time=f"{result.wall_s:.1f}"
        )
        properties = SubElement(case, "properties")
        for name, value in result.figures.items():
            SubElement(properties, "property", name=name, value=f"{value:.6g}")
        if failures := [printable(text) for text in result.failures]:
            SubElement(case, "failure", message=failures[0]).text = "\n".join(failures)
        elif result.misses:
            SubElement(case, "skipped", message="; ".join(result.misses))
    indent(root)
    return tostring(root, "unicode", xml_declaration=True) + "\n"
