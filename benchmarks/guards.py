"""Headline figures on a small fixed part of the test split, beside the recorded ones that the tests hold them to.

Each is an error, so less is better. They go only through `Estimator` and the `bms` command, as a user would.
"""

import argparse
import json
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from typer.testing import CliRunner

from bms_runtime import Cell, Estimator, load_cell
from bms_runtime.commands.main import app
from bms_training.data.corpus import Run
from bms_training.data.discharges import continued_plan, find_discharges, whole_drive
from bms_training.soc_scoring import in_the_field
from common import print_table

Figures = dict[str, float]
RECORD = Path(__file__).with_suffix(".json")

_LG = [f"lg_18650hg2/{name}" for name in ("m10C_US06", "0C_HWFET", "10C_US06", "25C_US06", "40C_HWFET", "40C_US06")]
_LFP = [f"calce_a123/{name}" for name in ("A1-007_20C_US06", "A1-008_20C_US06", "A1-007_40C_US06")]
# No network, profile or prior has met this cell.
_TURNIGY = [f"turnigy_graphene/{name}" for name in ("10C_HWFET", "25C_LA92", "40C_HWFET")]
_PANASONIC = [f"panasonic_18650pf/{name}" for name in ("10C_HWFET", "10C_US06", "25C_HWFETa", "25C_US06")]
# Many, as one forecast may move by a whole lap when another peak trips the cut-off.
_DRIVE_SHARES = np.linspace(0.3, 0.8, 11)
_B0006_CYCLES = 100  # Well past its end of life.
_B0006_AH = 2.0
_B0006_CUTOFF_V = 2.7  # NASA's published capacities run to this voltage.
_EOL_SOH = 0.8
_FIRST_RUL = 6  # Before this discharge the record is too short for a forecast.
_KNOWN_CYCLES = 100


def _percent(errors: ArrayLike, pool: Callable[[NDArray], float]) -> float:
    """An unknown estimate is 100 % off."""
    return 100 * float(pool(np.nan_to_num(np.abs(errors), nan=1.0)))


def _drives(data: Path, names: list[str]) -> list[Run]:
    return [Run.read(data / "soc" / f"{name}.parquet") for name in names]


def _replay(estimator: Estimator, run: Run, *fields: str) -> dict[str, NDArray]:
    """NaN where an estimate is unknown."""
    rows = [[getattr(estimate, field) for field in fields] for estimate in map(estimator.step, run.samples())]
    return dict(zip(fields, np.array(rows, dtype=float).T, strict=True))


def _soc_points(cell: Cell, runs: list[Run]) -> float:
    """Each run counts alike, however long it is."""
    return float(np.mean([_percent(_replay(Estimator(cell), run, "soc")["soc"] - run.soc, np.mean) for run in runs]))


def soc_lg(data: Path) -> Figures:
    cell = load_cell("lg-hg2")
    runs = _drives(data, _LG)
    return {
        "SoC, clean / points": _soc_points(cell, runs),
        "SoC, joined late with a biased sensor / points": _soc_points(cell, [in_the_field(run, 3.0) for run in runs]),
    }


def soc_lfp(data: Path) -> Figures:
    return {"SoC, clean / points": _soc_points(load_cell("a123-18650"), _drives(data, _LFP))}


def soc_by_chemistry(data: Path) -> Figures:
    return {"SoC, clean / points": _soc_points(load_cell(chemistry="lco", capacity_ah=5.0), _drives(data, _TURNIGY))}


def eod_drives(data: Path) -> Figures:
    cell = load_cell("panasonic-18650pf")
    errors: dict[str, list[float]] = {"with the plan": [], "without a plan": []}
    for run in _drives(data, _PANASONIC):
        truth = whole_drive(run, 2.9)
        length_s = truth.end_s - truth.start_s
        rows = np.searchsorted(run.time_s, truth.start_s + _DRIVE_SHARES * length_s)
        for how, plan in zip(errors, (continued_plan(run, [truth], as_power=True), None), strict=True):
            eod_s = _replay(Estimator(cell, plan=plan), run.take(slice(rows[-1] + 1)), "eod_s")["eod_s"]
            errors[how].extend((run.time_s[rows] + eod_s[rows] - truth.end_s) / length_s)
    return {f"EoD, {how} / %": _percent(own, np.mean) for how, own in errors.items()}


def b0006(data: Path) -> Figures:
    """Medians, as in the benchmarks: a few discharges after long rests would decide a mean."""
    log = pd.read_parquet(data / "discharge/nasa_pcoe/B0006.parquet")
    log = log[log["Cycle Count / 1"] <= _B0006_CYCLES]
    # Most rows are of steady charging, which is thinned to save time.
    steady = (log["Current / A"] > 0) & (log["Current / A"].diff().abs() < 0.05)
    log = log[~steady | (log["Test Time / s"] // 50).diff().ne(0)]
    columns = ["Test Time / s", "Voltage / V", "Current / A", "Surface Temperature / degC", "Reference SoC / 1"]
    run = Run(*log.reindex(columns=columns).to_numpy(float).T)
    estimator = Estimator(load_cell("nasa-18650", cutoff_v=_B0006_CUTOFF_V))
    told = _replay(estimator, run, "eod_s", "soh", "rul_cycles", "cycles")

    found = find_discharges(run, _B0006_AH, _B0006_CUTOFF_V)
    start_s = np.array([one.start_s for one in found])
    end_s = np.array([one.end_s for one in found])
    soh = np.array([one.charge_ah for one in found]) / _B0006_AH
    length_s = end_s - start_s
    figures = {}
    for label, after_s in (("400 s", 400), ("80 %", 0.8 * length_s)):
        rows = np.searchsorted(run.time_s, start_s + after_s)
        errors = (run.time_s[rows] + told["eod_s"][rows] - end_s) / length_s
        figures[f"EoD, at {label} / %"] = _percent(errors[1:], np.median)

    half = np.searchsorted(run.time_s, start_s + length_s / 2)
    figures["SoH / points"] = _percent(told["soh"][half] - soh, np.median)
    cycles = told["cycles"][half]
    ended = int(np.argmax(pd.Series(soh).rolling(9, center=True).median().to_numpy() <= _EOL_SOH))
    errors = (cycles + told["rul_cycles"][half]) / cycles[ended] - 1
    figures["RUL / % of life"] = _percent(errors[_FIRST_RUL:ended], np.median)
    return figures


def _forecast_life(*arguments: object) -> float:
    command = ["forecast", *map(str, arguments), "--chemistry", "lfp", "--capacity", "1.1", "--json"]
    result = CliRunner().invoke(app, command, catch_exceptions=False)
    if result.exit_code:
        raise RuntimeError(result.output)
    return json.loads(result.stdout)["eol_cycle"] or np.nan


def severson(data: Path, bare: bool) -> Figures:
    """The 43 cells of the paper's primary test."""
    cells = pd.read_csv(data / "life/cells.csv").query("dataset == 'severson' and published_split == 'primary_test'")
    early = [("cycle", "<=", _KNOWN_CYCLES)]
    cycles = pd.read_parquet(data / "life/severson/cycles.parquet", filters=early)
    curves = pd.read_parquet(data / "life/severson/qv.parquet", filters=early)
    lives = []
    with tempfile.TemporaryDirectory() as folder:
        cycles_file = Path(folder) / "cycles.csv"
        curves_file = Path(folder) / "qv.csv"
        for name in cells.cell:
            own = cycles[cycles.cell == name]
            if bare:
                own[["cycle", "discharge_capacity_ah"]].to_csv(cycles_file, index=False)
                lives.append(_forecast_life(cycles_file))
            else:
                own.to_csv(cycles_file, index=False)
                curves[curves.cell == name].to_csv(curves_file, index=False)
                lives.append(_forecast_life(cycles_file, "--qv", curves_file))
    errors = np.array(lives) / cells.cycle_life_80.to_numpy() - 1
    return {f"Life, from {_KNOWN_CYCLES} cycles / %": _percent(errors, np.mean)}


# Figures that come from one replay share a guard, so that no test repeats it.
GUARDS: dict[str, Callable[[Path], Figures]] = {
    "lg-hg2": soc_lg,
    "a123-18650": soc_lfp,
    "turnigy-by-chemistry": soc_by_chemistry,
    "panasonic-18650pf": eod_drives,
    "b0006": b0006,
    "severson-with-qv": partial(severson, bare=False),
    "severson-capacity-alone": partial(severson, bare=True),
}


def recorded() -> dict[str, Figures]:
    return json.loads(RECORD.read_text())


def _rows(measured: dict[str, Figures], before: dict[str, Figures]) -> Iterator[list[object]]:
    for guard, figures in measured.items():
        for name, value in figures.items():
            old = before.get(guard, {}).get(name)
            against = ["", ""] if old is None else [f"{old:.3f}", f"{value / old:.2f}"]
            yield [guard, name, f"{value:.3f}", *against]


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("data", type=Path, help="the folder that holds soc/, discharge/ and life/")
    options.add_argument("--record", action="store_true", help=f"rewrite {RECORD.name} with what is measured")
    given = options.parse_args()
    measured = {guard: measure(given.data) for guard, measure in GUARDS.items()}
    before = recorded() if RECORD.exists() else {}
    print_table(["Guard", "Error", "Measured", "Recorded", "Ratio"], _rows(measured, before))
    if given.record:
        rounded = {guard: {name: round(value, 4) for name, value in own.items()} for guard, own in measured.items()}
        RECORD.write_text(json.dumps(rounded, indent=2) + "\n")


if __name__ == "__main__":
    main()
