"""Forecasting a cell through `bms forecast`, from the tables that its user would have."""

import json
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from typer.testing import CliRunner

from bms_runtime.commands.main import app
from bms_runtime.life.columns import CAPACITY, CHARGE, FIELDS
from bms_runtime.life.cycle_tables import QV_COLUMNS
from bms_runtime.loading import SHIPPED_LIFE, load_bundle
from bms_runtime.soh.history import CellKind, History
from bms_runtime.util.arrays import Array

BAND_HEADER = ["In band", "Before the low edge"]
# A network is shared while anything holds it. Holding it here spares the command loading it at each call.
_kept_open = cache(load_bundle)


def forecast(history: History, kind: CellKind, *flags: object) -> dict[str, Any]:
    """The command's JSON."""
    _kept_open(SHIPPED_LIFE)
    if "--bundle" in flags:
        _kept_open(Path(str(flags[flags.index("--bundle") + 1])))
    with tempfile.TemporaryDirectory() as folder:
        cycles = Path(folder) / "cycles.csv"
        table_of(history, kind).to_csv(cycles, index=False)
        if curves := history.curves:
            table = pd.DataFrame(curves.charge * kind.nominal_capacity_ah, columns=QV_COLUMNS)
            direction = "discharge" if curves.discharging else "charge"
            table.assign(cycle=curves.cycle, direction=direction).to_csv(Path(folder) / "qv.csv", index=False)
            flags = (*flags, "--qv", Path(folder) / "qv.csv")
        cell = ("--chemistry", kind.chemistry, "--capacity", kind.nominal_capacity_ah)
        words = ["forecast", *map(str, (cycles, *cell, *flags)), "--json"]
        result = CliRunner().invoke(app, words, catch_exceptions=False)
    if result.exit_code:
        raise RuntimeError(result.output)
    return json.loads(result.stdout)


def table_of(history: History, kind: CellKind) -> pd.DataFrame:
    capacity_ah = history.soh * kind.nominal_capacity_ah
    columns = {"cycle": history.cycle, CAPACITY.name: capacity_ah, CHARGE.name: capacity_ah / history.efficiency}
    columns |= {column.name: getattr(history, field) for field, column in FIELDS.items()}
    return pd.DataFrame(columns).dropna(axis="columns", how="all")


def band_scores(truth: Array, low: Array, high: Array) -> list[str]:
    """An unknown forecast is a miss."""
    return [f"{100 * np.mean(held):.0f} %" for held in ((low <= truth) & (truth <= high), truth < low)]
