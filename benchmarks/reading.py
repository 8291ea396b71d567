"""Text reading beside pandas, and CAN decoding beside a full bus."""

import argparse
import random
import tempfile
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bms_bridge import LogOptions, read_log
from bms_bridge.audit import Audit
from bms_bridge.can.dbc import load_dbc
from bms_bridge.can.decoders import new_decoder
from bms_bridge.can.formats import Frame
from bms_bridge.can.signal_map import SignalMap
from bms_bridge.logs import open_log
from bms_bridge.sampler import Sampler

ROWS, FRAMES = 1_000_000, 100_000
FULL_BUS_HZ = 1e6 / 111  # Eight data bytes, an 11-bit identifier and no stuff bits.


def least_s(*jobs: Callable[[], object]) -> list[float]:
    """The best of five, taken in turns so that a busy moment does not fall on one of them."""
    times_s = np.zeros((5, len(jobs)))
    for turn, at in np.ndindex(times_s.shape):
        start_s = time.process_time()
        jobs[at]()
        times_s[turn, at] = time.process_time() - start_s
    return times_s.min(axis=0).tolist()


def tables() -> dict[str, tuple[pd.DataFrame, str, str]]:
    rng, time_s = np.random.default_rng(0), np.arange(ROWS) / 10
    current_a = rng.normal(-1, 2, ROWS).round(5)
    values = [time_s, (3.7 + 0.02 * current_a).round(5), current_a, rng.normal(25, 1, ROWS).round(2)]
    names = ["Test Time / s", "Voltage / V", "Current / A", "Surface Temperature / degC"]
    bdf = pd.DataFrame(dict(zip(names, values, strict=True)))
    others = {f"Aux_{number}": rng.random(ROWS).round(6) for number in range(10)}
    timed = bdf.rename(columns={names[0]: "Total Time"})
    clock = [f"{int(s // 3600)}:{int(s // 60 % 60):02}:{s % 60:06.3f}" for s in time_s]
    return {
        "BDF, 4 columns": (bdf, ",", "."),
        "semicolons and decimal commas": (bdf, ";", ","),
        "14 columns": (bdf.assign(**others), ",", "."),
        "h:mm:ss and a column of states": (timed.assign(**{"Total Time": clock, "State": "Rest"}), ",", "."),
    }


def text_reading(path: Path) -> None:
    print(f"| {ROWS:,} rows | pandas.read_csv / s | To arrays, audited | To a Sample per row |\n|---|---|---|---|")
    for name, (table, delimiter, mark) in tables().items():
        table.to_csv(path, index=False, sep=delimiter, decimal=mark)
        theirs = partial(pd.read_csv, path, sep=delimiter, decimal=mark)
        theirs_s, arrays_s, samples_s = least_s(theirs, partial(read_arrays, path), lambda: deque(read_log(path), 0))
        print(f"| {name} | {theirs_s:.2f} | {arrays_s / theirs_s:.1f}x | {samples_s / theirs_s:.1f}x |")


def read_arrays(path: Path) -> None:
    """Read and audit, as `bms inspect` does. Its guess at the cell is left out."""
    with open_log(path, LogOptions()) as log:
        assert sum(len(batch.time_s) for batch in Audit().tidied(log.batches)) == ROWS


def can_decoding(data: Path) -> None:
    rng, leaf, fox = random.Random(0), data / "can/dbc/leaf_EV-can_ZE1.dbc", data / "can/dbc/foxbms.dbc"
    cells = next(m for m in load_dbc(fox).messages if any(s.name == "CellVoltage_000" for s in m.signals))
    cases = {
        "Pylontech": (SignalMap(protocol="pylontech"), [0x356]),
        "Leaf, voltage and current": (SignalMap(dbc=leaf, voltage="LB_Total_Voltage", current="LB_Current"), [0x1DB]),
        "foxBMS, 216 multiplexed cells": (
            SignalMap(dbc=fox, voltage="0x233.BatteryVoltage", current="0x233.Current", cells=f"{cells.name}.CellV*"),
            [0x233, *[cells.frame_id] * 54],
        ),
    }
    print("\n| Every frame is a wanted one | Frames a second | Full 1 Mbit/s buses |\n|---|---|---|")
    for name, (signals, identifiers) in cases.items():
        payloads = (bytes([count % 54]) + rng.randbytes(7) for count in range(FRAMES))
        frames = [Frame(n / FULL_BUS_HZ, identifiers[n % len(identifiers)], False, p) for n, p in enumerate(payloads)]
        rate_hz = FRAMES / least_s(partial(decode_all, new_decoder(signals).decode, frames))[0]
        print(f"| {name} | {rate_hz:,.0f} | {rate_hz / FULL_BUS_HZ:.1f} |")


def decode_all(decode: Callable, frames: list[Frame]) -> None:
    sampler = Sampler(1.0, 10.0)
    readings = [reading for frame in frames if (reading := sampler.add(frame.time_s or 0.0, decode(frame)))]
    assert len(readings) > 10


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the corpus, for its DBC files")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        text_reading(Path(folder, "log.csv"))
    can_decoding(arguments.data)
