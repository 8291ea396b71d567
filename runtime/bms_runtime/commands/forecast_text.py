"""A life forecast in words, and what a user should know before trusting it."""

from collections.abc import Mapping

import numpy as np

from bms_runtime import status
from bms_runtime.inference.manifest import range_key
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.life.ensemble import PLAN_READERS
from bms_runtime.life.forecast import LifeForecast
from bms_runtime.life.inputs import ASSUMED_C_RATE
from bms_runtime.life.priors import USUAL_CHARGE_C_RATE, USUAL_SOC, USUAL_TEMPERATURE_C, YEAR_DAYS, family_of
from bms_runtime.life.rate_response import untried_rises
from bms_runtime.life.report import Report
from bms_runtime.life.use import Plan
from bms_runtime.soh.history import RATES, CellKind, History
from bms_runtime.util.wording import banded, percent, printable, whole

_NAMES = {"soh": "The SoH", "charge_c_rate": "A charge_c_rate", "discharge_c_rate": "A discharge_c_rate"}
# What can be planned beside C-rates, and what the past is taken to be if the table does not say.
_ASSUMED = {
    "temperature_c": ("temperature_avg_c", f"{USUAL_TEMPERATURE_C:g} degC"),
    "soc": ("soc_avg", f"{USUAL_SOC:g}"),
    "depth": ("depth_of_discharge", "full depth"),
}


def forecast_warnings(
    networks: Mapping[str, OnnxNetwork], history: History, kind: CellKind, plan: Plan | None, result: LifeForecast
) -> list[str]:
    planned = set(plan.values if plan else ())
    warnings = []
    if result.ensemble and planned & set(RATES) and not set(networks) & set(PLAN_READERS):
        name = "ACCEPT" if "accept" in networks else "The linear model"
        warnings.append(f"{name} reads no planned C-rates, so they were ignored. Choose gru, arcana or ensemble.")
        planned -= set(RATES)
    if not result.ensemble and "discharge_c_rate" in planned:
        warnings.append("The ageing model reads no discharge_c_rate, so that was ignored.")
        planned.remove("discharge_c_rate")
    c_rate = ASSUMED_C_RATE if result.ensemble else USUAL_CHARGE_C_RATE
    assumed = {name: (name, f"{c_rate:g} C") for name in RATES} | _ASSUMED
    warnings += [
        f"A {column} is planned, but the table has none. The past is taken to be at {value}."
        for name, (column, value) in assumed.items()
        if name in planned and np.isnan(getattr(history, name)).all()
    ]
    if "soc" in planned and family_of(kind.chemistry) == "other":
        warnings.append("The effect of SoC was not measured on this chemistry, and may be far off.")
    for name in result.ensemble.outside if result.ensemble else ():
        ranges = [one.card.training_ranges.get(range_key(name), (0, np.inf)) for one in networks.values()]
        lows, highs = zip(*ranges, strict=True)
        warnings.append(
            f"{_NAMES[name]} is outside the trained range of {max(lows):.2g} to {min(highs):.2g}; "
            "the band may be too narrow."
        )
    if result.ensemble and result.ensemble.plan and "gru" in result.ensemble.members:
        warnings += [
            f"The plan raises the {name}, and the table shows no such step. The cell may lose far more capacity "
            "at the higher rate than is forecast."
            for name in untried_rises(history, result.ensemble.plan)
        ]
    return warnings


def _ends(report: Report, unit: str, prefix: str = "eol", less: float = 0.0, scale: float = 1.0) -> str:
    ends = (report[f"{prefix}{edge}_{unit}"] for edge in ("", "_lo", "_hi"))
    median, low, high = (None if end is None else max(end - less, 0) / scale for end in ends)
    return banded(median, low, high, whole if scale == 1 else "{:.1f}".format)


def forecast_text(report: Report) -> str:
    units = [unit for unit in ("cycle", "day") if report[f"last_{unit}"] is not None]
    facts = {f"Last {unit}": whole(report[f"last_{unit}"]) for unit in units}
    facts["State of health"] = "unknown" if report["soh"] is None else percent(report["soh"])
    if units[0] == "cycle":
        facts["Life ends at cycle"] = _ends(report, "cycle")
    if len(report.get("models", ())) > 1:
        facts |= {f"  by {name}": _ends(ends, "cycle") for name, ends in report["models"].items()}
    if units[-1] == "day":
        facts["Life ends on day"] = _ends(report, "day")
    if "without_plan" in report:
        facts["  without the plan"] = f"{_ends(report['without_plan'], units[-1])}; a plan's effect is only a guide"
    facts |= {f"{unit.title()}s left": _ends(report, unit, less=report[f"last_{unit}"]) for unit in units}
    if units[-1] == "day":
        facts["Years left"] = _ends(report, "day", less=report["last_day"], scale=YEAR_DAYS)
    if "knee_chance" in report and "without_plan" not in report:
        where = "" if report["knee_cycle"] is None else f", at cycle {_ends(report, 'cycle', 'knee')}"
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
