"""Thirty simulated days of LFP use between 30 and 90 % SoC, with a sensor offset of 0.005 C and no full charge."""

import argparse
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bms_hil.experiments.cycler import Sensor
from bms_hil.experiments.storage_use import HIGHEST_SOC, STEP_S, home_storage
from bms_hil.plants.population import CHEMISTRY_KNOWN, FITTED
from bms_runtime import load_cell
from bms_training.data.corpus import Run
from bms_training.soc_scoring import soc_band
from common import inside, print_table

DAYS, OFFSET_C_RATE = 30, 0.005
DAY_STEPS = round(86_400 / STEP_S)
# The cell, the sign of the offset, whether the start is given, and a load that is never off.
CASES = [
    ("a123-26650", 1, True, 0.0),
    ("a123-26650", -1, False, 0.0),
    ("a123-18650", -1, True, 0.0),
    ("a123-18650", 1, False, 0.0),
    (None, 1, True, 0.0),
    (None, -1, False, 0.0),
    ("a123-26650", 1, True, 0.02),
    ("a123-26650", 0, True, 0.005),
]


def rows(seed: int) -> Iterator[list[object]]:
    for number, (name, sign, given, standby_c_rate) in enumerate(CASES):
        cell = load_cell(name) if name else load_cell(chemistry="lfp", capacity_ah=100)
        spread = replace(FITTED if name else CHEMISTRY_KNOWN, worn_share=0.0)
        sensor, rng = Sensor(offset_c_rate=sign * OFFSET_C_RATE), np.random.default_rng([seed, number])
        samples, soc = zip(*home_storage(cell.profile, DAYS, sensor, rng, standby_c_rate, spread), strict=True)
        run = Run(*np.column_stack([np.array(samples, float), soc]).T)
        low, value, high = soc_band(cell, run, HIGHEST_SOC if given else None).T
        error = 100 * np.nan_to_num(value - soc, nan=1.0)
        later = error[2 * DAY_STEPS :]
        figures = (np.abs(error).mean(), np.abs(error).max(), np.abs(later).max(), np.abs(np.diff(later)).max())
        case = [f"`{name}`" if name else "`--chemistry lfp`", f"{sign * OFFSET_C_RATE:+g}", f"{standby_c_rate:g}"]
        yield [*case, "given" if given else "unknown", *(f"{x:.2f}" for x in figures), inside(np.array(soc), low, high)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="picks the cells and the days; tune on another than 0")
    header = ["Cell", "Offset / C", "Standby load / C", "Start", "Mean error", "Largest", "... from day 3"]
    print_table([*header, "Largest jump from day 3", "In band"], rows(parser.parse_args().seed))
