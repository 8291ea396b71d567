"""The real daemon, killed at random instants, and fed three simulated years."""

import argparse
import random
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import count
from pathlib import Path

import msgspec
import numpy as np

from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.loads.profiles import drive
from bms_hil.plants.ecm import EcmPlant, sibling
from bms_hil.rig.devices import PackState
from bms_hil.rig.process import DaemonProcess, LockStep
from bms_runtime import InputError, load_cell
from common import memory_mb

CELL, STEP_S, DAY_S = "samsung-30t", 60.0, 86_400.0
PARKED_STEP_S = 600.0
MOST_C_RATE = 4.0  # A whole step at more can take a worn cell under 0 V.
MOST_MB, MOST_GROWTH_MB = 150, 5


def load(rng: np.random.Generator, c_rate: float) -> Iterator[float]:
    return (max(one, -MOST_C_RATE) for one in drive(rng, c_rate, STEP_S, 600))


def usage(daily: bool) -> Iterator[PackState]:
    """Four cells in series that drive and charge; with `daily`, once a day and resting in between."""
    rng, profile = np.random.default_rng(0), load_cell(CELL).profile
    cycler = Cycler(EcmPlant(sibling(profile, rng, 0.3)), Sensor(offset_c_rate=0.003), rng)
    for cycle in count():
        cycler.plant.capacity_ratio = max(1 - 3e-4 * cycle, 0.7)
        for phase in (
            lambda: cycler.discharge(load(rng, 0.5 if daily else 1.5), STEP_S, profile.cutoff_v, 0.15),
            lambda: cycler.charge(1.0, STEP_S),
            lambda: cycler.rest(DAY_S - cycler.time_s % DAY_S, PARKED_STEP_S) if daily else cycler.rest(STEP_S, STEP_S),
        ):
            for time_s, cell_v, current_a, temperature_c in phase():
                yield PackState(time_s, 4 * cell_v, current_a, temperature_c or 25.0, (cell_v,) * 4)


def write_config(folder: Path, link: LockStep, storage: str) -> Path:
    pack = f"name = 'a'\ncell = '{CELL}'\nseries = 4\nsource = {link.source_toml}"
    (folder / "bms.toml").write_text(f"[[packs]]\n{pack}\n[http]\nport = 0\n[jsonl]\n[storage]\n{storage}\n")
    return folder / "bms.toml"


def kills(folder: Path, link: LockStep, wanted: int) -> bool:
    """A cycle is lost if it was ever published, and a later start lacks it or has it changed."""
    config = write_config(folder, link, "save_every_s = 0.1")  # So that many kills land inside a write.
    rng, states, published = random.Random(0), usage(daily=False), dict[int, float]()
    lost, failed = set[int](), 0
    for killed in range(wanted + 1):
        try:
            daemon = DaemonProcess(config, keep_stdout=True)
        except InputError as error:
            print(f"After kill {killed}: {error}", file=sys.stderr)
            failed += 1
            continue
        cycles, resumed = daemon.get("api/packs/a/cycles"), daemon.get("api/packs/a/state")
        stored = dict(zip(cycles["cycle"], cycles["capacity_ah"], strict=True))
        lost |= {
            n for n, ah in published.items() if n > resumed["finished_cycles"] or abs(stored.get(n, 0) - ah) > 1e-6
        }
        if published and resumed["capacity_ah"] is None:
            print(f"After kill {killed} the capacity is unknown: {resumed['status']}", file=sys.stderr)
            failed += 1
        if killed == wanted:
            daemon.stop()
            break
        reader = threading.Thread(target=note_cycles, args=(daemon, published))
        reader.start()
        threading.Timer(rng.uniform(0, 0.4), daemon.process.kill).start()
        while daemon.process.poll() is None:
            with suppress(TimeoutError):  # That measurement is never sent again, as on a real wire.
                link.step(next(states), patience_s=0.1)
        reader.join()
        daemon.kill()
    damaged = len(list(folder.rglob("*damaged*")))
    print("| Kills | Cycles finished | Cycles lost | Failed restarts | Damaged files |\n|---|---|---|---|---|")
    print(f"| {wanted} | {len(published)} | {len(lost)} | {failed} | {damaged} |\n", flush=True)
    return bool(published) and not (lost or failed or damaged)


def note_cycles(daemon: DaemonProcess, published: dict[int, float]) -> None:
    for line in daemon.stdout:
        if line.endswith(b"\n") and (state := msgspec.json.decode(line))["finished_cycles"]:
            published.setdefault(state["finished_cycles"], state["capacity_ah"])


def years(folder: Path, link: LockStep, days: int) -> bool:
    """One reading a minute at work and one in ten at rest, with the dashboard's questions asked every day."""
    print("| Day | Cycles | Resident / MB | State folder / MB |\n|---|---|---|---|")
    resident_mb, day = [], 0
    with DaemonProcess(write_config(folder, link, "history_mb = 5")) as daemon:
        for state in usage(daily=True):
            link.step(state)
            if state.time_s < (day + 1) * DAY_S:
                continue
            day += 1
            for route in (
                "metrics",
                *(f"api/packs/a/{name}" for name in ("history", "cycles", "alarms", "cells", "forecast")),
            ):
                assert daemon.ask(route)[0] == 200
            resident_mb.append(memory_mb(daemon.process.pid, "VmRSS"))
            if day in (1, days // 36, days // 12, days // 4, days // 2, 3 * days // 4, days):
                disk_mb = sum(path.stat().st_size for path in (folder / "bms-state").rglob("*")) / 1e6
                cycles = daemon.get("api/packs/a/state")["finished_cycles"]
                print(f"| {day} | {cycles} | {resident_mb[-1]:.1f} | {disk_mb:.1f} |", flush=True)
            if day == days:
                break
    print(f"\nThe most on any day was {max(resident_mb):.1f} MB.")
    return max(resident_mb) < MOST_MB and resident_mb[-1] - resident_mb[days // 4] < MOST_GROWTH_MB


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=2000)
    parser.add_argument("--days", type=int, default=3 * 365)
    arguments, passed = parser.parse_args(), True
    for part, amount in ((kills, arguments.kills), (years, arguments.days)):
        with (
            tempfile.TemporaryDirectory() as name,
            closing(LockStep(Path(name, "port"), PARKED_STEP_S + STEP_S)) as port,
        ):
            passed &= not amount or part(Path(name), port, amount)
    sys.exit(not passed)
