"""The alarms and the cell diagnostics: on real packs, and on simulated ones with a known failing cell."""

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_bridge.sample import with_bms_soc
from bms_hil.experiments.service import random_service
from bms_runtime import Estimator, load_cell, read_log
from bms_runtime.util.arrays import Array
from common import print_table
from field_replay import Pack, field_packs

DAYS = 21
SERIES = 16
FIRST_SEED = 2000  # The thresholds were set on packs with lower seeds.
RIVAL_V = 0.05
RIVAL_SAMPLES = 3
FAULTS = {
    "none": {},
    "self_discharge": {"leak_per_day": 0.01, "leak_from_day": 4.0},
    "low_capacity": {"failing_capacity_ratio": 0.88},
    "high_resistance": {"failing_resistance_ratio": 1.7},
}


class Outcome(NamedTuple):
    """Of one detector on one pack."""

    delay_days: float  # From the fault's start until that cell is first named; NaN if it never is.
    false_alarm: bool  # Another cell was named, or that one before its fault began.


def rival(cells_v: Array) -> Array:
    """As a BMS does it: the cell furthest from the median, once that is over 50 mV in three samples. 0 is none."""
    apart_v = np.abs(cells_v - np.median(cells_v, axis=1, keepdims=True))
    named = np.where(apart_v.max(axis=1) > RIVAL_V, apart_v.argmax(axis=1) + 1, 0)
    lasting = np.all([named == np.roll(named, back) for back in range(RIVAL_SAMPLES)], axis=0)
    return named * lasting


def outcome(named: Array, days: Array, failing: int) -> Outcome:
    """`days` count from the fault's start."""
    right = (named == failing) & (named > 0) & (days >= 0)
    return Outcome(days[right][0] if right.any() else np.nan, bool(((named > 0) & ~right).any()))


def simulated(chemistry: str, fault: str, seed: int) -> tuple[Outcome, Outcome, bool]:
    """Ours, the rival's, and whether our last cause was the true one."""
    rng = np.random.default_rng(seed)
    failing = int(rng.integers(SERIES)) + 1
    string = {"series": SERIES, "distinct_cells": SERIES, "failing_cell": failing, "step_s": 120}
    log = random_service(rng, chemistry, DAYS, **string, **FAULTS[fault])
    estimator = Estimator(load_cell(chemistry=chemistry, capacity_ah=log.nominal_capacity_ah, series=SERIES))
    rows = list(map(estimator.step, log.samples_with_cells()))
    named = np.array([(row.suspect_cell or 0) * ("cell_drifting" in row.alarms) for row in rows])
    causes = [row.suspect_cause for row, cell in zip(rows, named, strict=True) if cell == failing]
    days = log.time_s / 86_400 - log.choices.leak_from_day
    failing *= fault != "none"
    return outcome(named, days, failing), outcome(rival(log.cells_v), days, failing), causes[-1:] == [fault]


def _scores(outcomes: tuple[Outcome, ...], sound: bool) -> list[str]:
    delays_days = [one.delay_days for one in outcomes if np.isfinite(one.delay_days)]
    found = "" if sound else f"{len(delays_days)} of {len(outcomes)}"
    delay = f"{np.median(delays_days):.1f}" if delays_days else ""
    return [found, delay, f"{sum(one.false_alarm for one in outcomes)} of {len(outcomes)}"]


def print_simulated(pool: ProcessPoolExecutor, packs: int) -> None:
    def row(number: int, chemistry: str, fault: str) -> list[object]:
        seeds = range(FIRST_SEED + number * 1000, FIRST_SEED + number * 1000 + packs)
        ours, theirs, causes = zip(*pool.map(partial(simulated, chemistry, fault), seeds), strict=True)
        sound = fault == "none"
        return [chemistry, f"`{fault}`", *_scores(ours, sound), "" if sound else sum(causes), *_scores(theirs, sound)]

    scores = ["Found", "Median delay / days", "False alarms"]
    kinds = [(chemistry, fault) for chemistry in ("nmc", "lfp") for fault in FAULTS]
    header = ["Chemistry", "Fault", *scores, "Right cause", *(f"Rival: {name.lower()}" for name in scores)]
    print_table(header, (row(number, *kind) for number, kind in enumerate(kinds)))


def real(data: Path, pack: Pack) -> list[object]:
    samples = [with_bms_soc(sample, None) for sample in read_log(data / "field" / pack.file)]
    rows = list(map(Estimator(pack.cell()).step, samples))

    def since(alarm: str) -> str:
        raised = [number for number, row in enumerate(rows, 1) if alarm in row.alarms]
        return f"row {raised[0]:,}; {100 * len(raised) / len(rows):.1f} %" if raised else ""

    named = Counter(row.suspect_cell for row in rows if row.suspect_cell)
    firsts = {cell: next(n for n, row in enumerate(rows, 1) if row.suspect_cell == cell) for cell in named}
    suspects = ", ".join(
        f"{cell} (row {firsts[cell]:,}; {100 * n / len(rows):.1f} %)" for cell, n in named.most_common()
    )
    alarms = map(since, ("cell_drifting", "cell_imbalance", "thermal_event", "sensor_fault"))
    return [f"`{pack.name}`", f"{len(rows):,}", suspects, *alarms]


def print_real(pool: ProcessPoolExecutor, data: Path) -> None:
    rows = list(pool.map(partial(real, data), field_packs(data)))
    alarms = ["`cell_drifting`", "`cell_imbalance`", "`thermal_event`", "`sensor_fault`"]
    print_table(["Pack", "Rows", "Cells named", *alarms], [row for row in rows if any(row[2:])])
    print(f"\nNone of these came in the other {sum(not any(row[2:]) for row in rows)} logs.\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds field/")
    parser.add_argument("--only", choices=["real", "simulated"])
    parser.add_argument("--packs", type=int, default=8, help="simulated packs per row")
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    with ProcessPoolExecutor(given.jobs, get_context("spawn")) as workers:
        if given.only != "simulated":
            print_real(workers, given.data)
        if given.only != "real":
            print_simulated(workers, given.packs)
