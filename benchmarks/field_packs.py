"""Real packs: weeks in service against their own BMS, and single charges against a measured SoH."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bms_runtime import InputError
from common import print_table
from field_plots import plot_pack
from field_replay import Pack, Setup, replay, soc_error

IN_SERVICE = ("scut_fleet", "fault_cars", "bmw_i3", "offgrid")
CHARGES = "charge_tests"
# In points, by pack or else by data set.
_SOC_TARGETS = {"scut_fleet/car1": 1, "scut_fleet/bus8": 1.5, "scut_fleet/bus9": 4, "fault_cars": 2.5, "bmw_i3": 2.5}
# Charge counted against the BMS's SoC, from the data's own notes.
_COUNTED_AH = {"scut_fleet/car1": 137.7, "scut_fleet/bus8": 590.0, "scut_fleet/bus9": 489.0, "bmw_i3/summer": 63.9}
_SOH_TARGET = 5
_WANDER_TARGET = 4
_CHARGE_TARGET = 3


class Charge(NamedTuple):
    """The SoH that the authors measured, and ours at the last row."""

    name: str
    measured: float
    low: float
    soh: float
    high: float


def _points(share: float, sign: str = "") -> str:
    return "unknown" if np.isnan(share) else f"{100 * share:{sign}.1f}"


def _band(low: float, soh: float, high: float) -> str:
    return "unknown" if np.isnan(soh) else f"{100 * soh:.1f} ({100 * low:.1f} to {100 * high:.1f})"


def _counted_soh(pack: Pack) -> float | None:
    if pack.dataset == "fault_cars":  # Their capacity in the manifest is itself the counted one.
        return 1.0
    return _COUNTED_AH[pack.name] / pack.capacity_ah if pack.name in _COUNTED_AH else None


def pack_row(setup: Setup, pack: Pack) -> list[object]:
    done = replay(setup, pack)
    counted = _counted_soh(pack)
    if setup.plots:
        plot_pack(setup.plots, pack, done, counted)
    soh = done.soh[done.scored]
    known = np.isfinite(soh[:, 1])
    low, median, high = np.median(soh[known], axis=0) if known.any() else np.full(3, np.nan)
    wander = np.ptp(soh[known, 1]) if known.any() else np.nan
    against_count = ["", "", "", "", ""]
    if counted is not None:
        in_band = "yes" if low <= counted <= high else "no"
        errors = (_points(median - counted, "+"), str(_SOH_TARGET), _points(1 - counted, "+"))
        against_count = [_points(counted), in_band, *errors]
    return [
        f"`{pack.name}`",
        _points(soc_error(done.soc[:, 1], done.bms_soc, done.scored)),
        _SOC_TARGETS.get(pack.name, _SOC_TARGETS.get(pack.dataset, "")),
        _points(soc_error(done.counter_soc, done.bms_soc, done.scored)),
        _band(low, median, high),
        *against_count,
        _points(wander),
        "" if counted is None else _WANDER_TARGET,
        f"{100 * known.mean():.0f} %",
        f"{100 * done.mismatch[done.scored].mean():.1f} %",
    ]


def print_packs(rows: Iterable[list[object]]) -> None:
    soc = ["SoC error", "Target", "Counter"]
    soh = ["Median SoH (band)", "Counted", "In band", "SoH error", "Target", "Counter", "Wander", "Target", "SoH known"]
    print_table(["Pack", *soc, *soh, "`model_mismatch`"], rows)


def plot_only(setup: Setup, pack: Pack) -> str:
    """For a pack with no BMS to be scored against. Return what was done."""
    if setup.plots is None:
        return f"`{pack.name}` was skipped: it has no BMS, so is only drawn. Give --plots."
    try:
        pack.cell()
    except InputError as error:
        return f"`{pack.name}` was skipped: {error}"
    plot_pack(setup.plots, pack, replay(setup, pack), None)
    return f"`{pack.name}` has no BMS, so was only drawn."


def charge(setup: Setup, pack: Pack) -> Charge:
    measured = re.search(r"measured SoH (\d+\.\d+)", str(pack.notes))
    if not measured:
        raise InputError(f"The manifest has no SoH for {pack.name}. Add it to its notes, as 'measured SoH 0.94'.")
    return Charge(pack.name, float(measured[1]), *replay(setup, pack).soh[-1].tolist())


def print_charges(charges: list[Charge]) -> None:
    measured, low, soh, high = np.array([one[1:] for one in charges]).T
    held = (low <= measured) & (measured <= high)
    rows: list[list[object]] = [
        [
            f"`{one.name}`",
            _band(one.low, one.soh, one.high),
            _points(one.measured),
            "yes" if in_band else "no",
            _points(one.soh - one.measured, "+"),
            _CHARGE_TARGET,
            _points(1 - one.measured, "+"),
        ]
        for one, in_band in zip(charges, held, strict=True)
    ]
    errors = (_points(np.abs(soh - measured).mean()), _CHARGE_TARGET, _points(np.abs(1 - measured).mean()))
    rows.append(["**mean size**", "", "", f"{held.sum()} of {len(held)}", *errors])
    print_table(["Charge", "Last SoH (band)", "Measured", "In band", "SoH error", "Target", "Counter"], rows)
