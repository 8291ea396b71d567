"""A simulated ageing pack through the real daemon, shown beside the truth."""

import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from statistics import median
from typing import NamedTuple

import msgspec
from rich.console import Console
from rich.live import Live
from rich.table import Table

from bms_hil.experiments.lifetime import Moment, simulate_life
from bms_hil.rig.devices import PackState
from bms_hil.rig.process import DaemonProcess, LockStep
from bms_runtime import Estimate, Sample, load_cell
from bms_runtime.util.wording import banded, duration, percent, whole

_CELL, _SERIES, _PARALLEL = "samsung-30t", 13, 4
_CONFIG = f"""
[[packs]]
name = "E-bike"
cell = "{_CELL}"
series = {_SERIES}
parallel = {_PARALLEL}
source = SOURCE
limits = {{ max_discharge_a = 100, max_charge_a = 48 }}
[http]
port = 0
[jsonl]
"""
_SLOW_TRIPS = 3  # Shown slowly enough to read; the trips between them fly past.
_SLOW_SHARE = 0.55
_FRAME_S, _LINE_S = 0.1, 2.0


class Reading(NamedTuple):
    name: str
    show: Callable[[float], str]
    truth: float | None
    value: float | None
    low: float | None
    high: float | None


def run_demo(seconds: float, life_cycles: float, seed: int, console: Console) -> None:
    cell = load_cell(_CELL, series=_SERIES, parallel=_PARALLEL)
    console.print(f"Simulating the life of a {_SERIES}s{_PARALLEL}p pack of {_CELL} cells that wear unusually fast.")
    console.print("The daemon gets time, voltage, current and temperature from an imperfect sensor, and no more.")
    trips = list(simulate_life(cell, life_cycles, seed))
    end_cycles = next(moment.cycles for moment in trips[-1] if moment.eod_s == 0)
    scored, shown = defaultdict(list), -_LINE_S
    with _daemon(console) as step, Live(console=console, auto_refresh=False, transient=True) as live:
        started = time.monotonic()
        for moment, due_s in _paced(trips, seconds):
            estimate = step(moment.sample)
            readings = _readings(moment, estimate, end_cycles)
            for reading in readings:
                if reading.truth is not None and reading.value is not None:
                    scored[reading.name].append(reading)
            if (early_s := due_s - (time.monotonic() - started)) > 0.01:
                time.sleep(early_s)
            if due_s - shown >= (_FRAME_S if console.is_terminal else _LINE_S):
                shown = due_s
                if console.is_terminal:
                    live.update(_frame(moment, estimate, readings), refresh=True)
                else:
                    console.print(_line(moment, readings), soft_wrap=True, highlight=False)
    console.print(_scores(scored, len(trips)))


@contextmanager
def _daemon(console: Console) -> Iterator[Callable[[Sample], Estimate]]:
    """`bms run` in a process of its own, fed through a pseudo-terminal."""
    with tempfile.TemporaryDirectory() as folder, closing(LockStep(Path(folder, "port"))) as link:
        config = Path(folder, "bms.toml")
        config.write_text(_CONFIG.replace("SOURCE", link.source_toml))
        with DaemonProcess(config, keep_stdout=True) as daemon:
            console.print(f"The daemon is running. Its dashboard is at {daemon.address}", soft_wrap=True)

            def step(sample: Sample) -> Estimate:
                link.step(PackState(*sample[:3], sample.temperature_c or 25.0))
                states = map(msgspec.json.decode, daemon.stdout)
                state = next(state for state in states if abs((state["time_s"] or 0) - sample.time_s) < 0.01)
                joined = {name: "; ".join(value) for name, value in state.items() if isinstance(value, list)}
                return msgspec.convert(state | joined, Estimate)

            yield step


def _paced(trips: list[list[Moment]], seconds: float) -> Iterator[tuple[Moment, float]]:
    slow = {len(trips) * at // _SLOW_TRIPS for at in range(_SLOW_TRIPS)}
    due_s = 0.0
    for number, trip in enumerate(trips):
        share = (1 - _SLOW_SHARE) / len(trips) + _SLOW_SHARE / len(slow) * (number in slow)
        for moment in trip:
            due_s += seconds * share / len(trip)
            yield moment, due_s


def _readings(moment: Moment, now: Estimate, end_cycles: float) -> list[Reading]:
    left_cycles = max(end_cycles - moment.cycles, 0.0)
    return [
        Reading("SoC", percent, moment.soc, now.soc, now.soc_lo, now.soc_hi),
        Reading("EoD", duration, moment.eod_s, now.eod_s, now.eod_lo_s, now.eod_hi_s),
        Reading("SoH", percent, moment.soh, now.soh, now.soh_lo, now.soh_hi),
        Reading("RUL / cycles", whole, left_cycles, now.rul_cycles, now.rul_lo_cycles, now.rul_hi_cycles),
    ]


def _texts(reading: Reading) -> tuple[str, str, str]:
    truth = "-" if reading.truth is None else reading.show(reading.truth)
    return reading.name, banded(reading.value, reading.low, reading.high, reading.show), truth


def _frame(moment: Moment, estimate: Estimate, readings: list[Reading]) -> Table:
    sample = moment.sample
    title = f"Trip {moment.trip}, {moment.activity}: {sample.voltage_v:.1f} V, {sample.current_a:+.1f} A"
    table = Table(title=title, caption=estimate.status)
    for heading, width in (("", 13), ("Estimate (10-90 % band)", 36), ("Truth", 10)):
        table.add_column(heading, width=width)
    for reading in readings:
        table.add_row(*_texts(reading))
    return table


def _line(moment: Moment, readings: list[Reading]) -> str:
    parts = (f"{name} {estimate}, truth {truth}" for name, estimate, truth in map(_texts, readings))
    return " | ".join([f"trip {moment.trip:3d} {moment.activity:8}", *parts])


def _scores(scored: dict[str, list], trips: int) -> Table:
    table = Table("", "Median error", "Truth inside the band", title=f"Life ended after {trips} simulated trips")
    for name, readings in scored.items():
        error = median(abs(r.value - r.truth) for r in readings)
        inside = sum(r.low <= r.truth and (r.high is None or r.truth <= r.high) for r in readings)
        table.add_row(name, readings[0].show(error), percent(inside / len(readings)))
    return table
