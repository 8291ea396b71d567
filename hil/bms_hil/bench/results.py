"""Judging a run, by its scenario's limits and by a saved baseline."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bms_hil.bench.figures import FIGURES, REAL_TIME_ONLY
from bms_hil.bench.scenario import Scenario
from bms_runtime.util.arrays import Array
from bms_runtime.util.storage import decode, encode, read_bytes

BASELINE_VERSION = 1
_WORSE_SHARE = 0.2


@dataclass
class Result:
    """`figures` holds what the run could measure. It has passed if `failures` is empty."""

    name: str
    figures: dict[str, float]
    failures: list[str]
    description: str = ""
    limits: dict[str, float] = field(default_factory=dict)
    alarms: dict[str, float] = field(default_factory=dict)
    table: dict[str, Array] = field(default_factory=dict, repr=False)
    wall_s: float = 0.0
    misses: list[str] = field(default_factory=list)  # Limits that are known to be missed, by no more than is known.

    @property
    def passed(self) -> bool:
        return not self.failures


def breaks(name: str, value: float, limit: float) -> bool:
    return value < limit if FIGURES[name].higher_is_better else value > limit


def _breach(name: str, value: float, limit: float) -> str:
    return f"{name} is {value:.4g}, and its limit {limit:g}"


def _is_known(scenario: Scenario, name: str, value: float) -> bool:
    return name in scenario.known_misses and not breaks(name, value, scenario.known_misses[name])


def known_misses(scenario: Scenario, figures: Mapping[str, float]) -> list[str]:
    return [
        f"{_breach(name, figures[name], limit)} (a known miss)"
        for name, limit in scenario.limits.items()
        if name in figures and breaks(name, figures[name], limit) and _is_known(scenario, name, figures[name])
    ]


def judge(
    scenario: Scenario, figures: Mapping[str, float], alarms: Mapping[str, float], statuses: Iterable[str], paced: bool
) -> list[str]:
    """A limit with nothing to measure fails, or a daemon that says nothing would pass."""
    failures, expect = [], scenario.expect
    for name, limit in scenario.limits.items():
        if name not in figures and (paced or name not in REAL_TIME_ONLY):
            failures.append(f"{name} could not be measured: it needs {FIGURES[name].needs}")
        elif name in figures and breaks(name, figures[name], limit) and not _is_known(scenario, name, figures[name]):
            failures.append(_breach(name, figures[name], limit))
    failures += [f"the alarm {name} was never raised" for name in expect.alarms if name not in alarms]
    failures += [
        f"the alarm {name} was raised at {time_s:g} s, and is not expected"
        for name, time_s in alarms.items()
        if name not in scenario.allowed_alarms
    ]
    return failures + [f"the status {name} never showed" for name in expect.statuses if name not in statuses]


def unbarred(scenario: Scenario, last: Mapping[str, Any] | None) -> list[str]:
    """What is wrong with the last state of a scenario that must end with the pack barred."""
    if not scenario.expect.ends_barred:
        return []
    last = last or {}
    cleared = [name for name in scenario.expect.alarms if name not in last.get("alarms", ())]
    allowed = [name for name in ("max_charge_a", "max_discharge_a") if last.get(name) != 0]
    return [
        *(f"the alarm {name} was not raised at the end" for name in cleared),
        *(f"{name} ended not at 0" for name in allowed),
    ]


@dataclass
class Baseline:
    figures: dict[str, dict[str, float]]
    format_version: int = BASELINE_VERSION

    @staticmethod
    def read(path: Path) -> "Baseline":
        fix = "Make one with --save-baseline."
        return decode(read_bytes(path, fix), Baseline, BASELINE_VERSION, path, fix)

    @staticmethod
    def text(results: Sequence[Result]) -> str:
        return encode(Baseline({result.name: result.figures for result in results})).decode()

    def regressions(self, result: Result) -> list[str]:
        """Of the figures that have a limit: those a fifth worse, and beyond their noise."""
        found = []
        for name, before in self.figures.get(result.name, {}).items():
            if name in result.limits and not math.isnan(now := result.figures.get(name, math.nan)):
                better, noise, _ = FIGURES[name]
                if (before - now if better else now - before) > max(
                    _WORSE_SHARE * (1 - before if better else before), noise
                ):
                    found.append(f"{name} has regressed from {before:.4g} to {now:.4g}")
        return found
