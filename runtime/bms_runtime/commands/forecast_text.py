"""A life forecast in words, and what a user should know before trusting it."""

from collections.abc import Mapping

import numpy as np

from bms_runtime import status
from bms_runtime.inference.manifest import range_key
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.life.ensemble import PLAN_READERS, LifeForecast
from bms_runtime.life.inputs import ASSUMED_C_RATE
from bms_runtime.life.report import Report
from bms_runtime.soh.history import RATES, History, RatePlan
from bms_runtime.util.wording import banded, percent, printable, whole

_NAMES = {"soh": "The SoH", "charge_c_rate": "A charge_c_rate", "discharge_c_rate": "A discharge_c_rate"}


def forecast_warnings(
    networks: Mapping[str, OnnxNetwork], history: History, plan: RatePlan | None, result: LifeForecast
) -> list[str]:
    warnings = []
    if plan is not None and not set(networks) & set(PLAN_READERS):
        warnings.append("ACCEPT reads no plan, so it was ignored. Choose gru, arcana or ensemble.")
    elif plan is not None:
        warnings += [
            f"{_NAMES[name]} is planned, but the table has none. The past is taken to be at {ASSUMED_C_RATE:g} C."
            for name in RATES
            if np.isnan(history.recent(name)) and (getattr(plan, name) > 0).any()
        ]
    for name in result.outside:
        ranges = [one.card.training_ranges.get(range_key(name), (0, np.inf)) for one in networks.values()]
        lows, highs = zip(*ranges, strict=True)
        warnings.append(
            f"{_NAMES[name]} is outside the trained range of {max(lows):.2g} to {min(highs):.2g}; "
            "the band may be too narrow."
        )
    return warnings


def _cycles(report: Report, prefix: str = "eol", less: float = 0.0) -> str:
    ends = (report[f"{prefix}{edge}_cycle"] for edge in ("", "_lo", "_hi"))
    median, low, high = (None if end is None else max(end - less, 0) for end in ends)
    return banded(median, low, high, whole)


def forecast_text(report: Report) -> str:
    facts = {
        "Last cycle": whole(report["last_cycle"]),
        "State of health": "unknown" if report["soh"] is None else percent(report["soh"]),
        "Life ends at cycle": _cycles(report),
    }
    if len(report.get("models", ())) > 1:
        facts |= {f"  by {name}": _cycles(ends) for name, ends in report["models"].items()}
    if "without_plan" in report:
        facts["  without the plan"] = f"{_cycles(report['without_plan'])}; a plan's effect is mostly from simulation"
    facts["Cycles left"] = _cycles(report, less=report["last_cycle"])
    if "knee_chance" in report and "without_plan" not in report:
        where = "" if report["knee_cycle"] is None else f", at cycle {_cycles(report, 'knee')}"
        split = report["fade_split"]["at_eol"]
        facts["Chance of a knee"] = f"{100 * report['knee_chance']:.0f} %{where}"
        facts["Fade, as inferred"] = (
            f"{100 * split['lli']:.0f} % lithium (LLI), {100 * split['lam']:.0f} % material (LAM)"
        )
        facts["Likeliest paths end"] = ", ".join(str(path["eol_cycle"] or "unknown") for path in report["top_paths"])
    facts |= {f"Candidate {printable(name)}": percent(chance) for name, chance in report.get("candidates", {}).items()}
    if report.get("familiar") is False:
        facts["Cell type"] = "not among those trained on, so the band is wider"
    facts["Status"] = status.MEANINGS.get(report["status"], "ok")
    title = f"Forecast by {report['model']} to {percent(report['eol_soh'])} SoH, with 10-90 % bands:"
    return "\n".join([title, *(f"  {name:<19} {value}" for name, value in facts.items())])
