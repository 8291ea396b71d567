"""The end of discharge in service: drones aloft, cars and buses down to a reserve, and drives of left-out cells."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bms_bridge.sample import with_bms_soc
from bms_runtime import Estimator, LoadPlan, load_cell, read_log
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run
from bms_training.data.discharges import POWER_CONTROLLED, continued_plan, whole_drive
from common import errors_percent, inside, print_table
from field_replay import Pack, field_packs, manifest

_ALOFT_C_RATE = 2.0
_AFTER_TAKE_OFF_S = 15.0
_TOO_LONG = 1.3
_RESERVES = {"scut_fleet/car1": 0.5, "scut_fleet/bus8": 0.6, "fault_cars/car4": 0.5, "bmw_i3/summer": 0.6}
_LEAST_AHEAD_SOC = 0.05
_RECHARGE_SOC = 0.05
_PAUSE_S = 60.0
_SPIKE_S = 100 * 3600.0
# By data set: its folder, and the chemistry that it is given as. No network has learned from these.
LEFT_OUT = {
    "kawakita_a123": ("more/soc", "lfp"),
    "lg_m50t": ("more/soc", "nmc"),
    "plett_atl": ("more/soc", "lfp"),
    "plett_p14": ("more/soc", "nmc"),
    "turnigy_graphene": ("soc", "lco"),
}
_RAISED_V = 0.03


def _replay(data: Path, pack: Pack, reserve_soc: float | None, fields: tuple[str, ...]) -> Array:
    cell = load_cell(
        chemistry=pack.chemistry, capacity_ah=pack.capacity_ah, series=pack.series, reserve_soc=reserve_soc
    )
    estimates = map(Estimator(cell).step, (with_bms_soc(one, None) for one in read_log(data / "field" / pack.file)))
    return np.array([[getattr(now, name) for name in fields] for now in estimates], float).T


def _runs(rows: Array) -> list[Array]:
    found = np.flatnonzero(rows)
    return [run for run in np.split(found, 1 + np.flatnonzero(np.diff(found) > 1)) if len(run)]


def _aloft(data: Path, pack: Pack) -> Iterator[Array]:
    """For each flight: its rows' spans, then the EoD, the EoD with pauses and the rival's EoD.

    The last three are ratios to the time that our own SoC allows at the flight's mean current.
    """
    fields = ("time_s", "current_a", "soc", "eod_s", "eod_with_pauses_s")
    time_s, current_a, soc, *eods_s = _replay(data, pack, None, fields)
    step_s = np.diff(time_s, prepend=time_s[0]).clip(0, 1)
    mean_a = -np.cumsum(current_a * step_s) / np.maximum(np.cumsum(step_s), 1e-9)
    working = np.flatnonzero(current_a < -_ALOFT_C_RATE * pack.capacity_ah)
    for rows in np.split(working, 1 + np.flatnonzero(np.diff(time_s[working]) > 10)):
        if len(rows) and np.ptp(time_s[rows]) > _AFTER_TAKE_OFF_S:
            flight_a = -np.average(current_a[rows], weights=step_s[rows])
            rows = np.arange(rows[0], rows[-1])
            rows = rows[time_s[rows] > time_s[rows[0]] + _AFTER_TAKE_OFF_S]
            allowed_s = np.maximum(soc[rows], 1e-6) * pack.capacity_ah * 3600 / flight_a
            yield np.array([step_s[rows], *(eod_s[rows] / allowed_s for eod_s in eods_s), flight_a / mean_a[rows]])


def print_drones(data: Path) -> None:
    flights = [one for pack in field_packs(data) if pack.dataset == "cmu_drone" for one in _aloft(data, pack)]
    step_s, *ratios = np.hstack(flights)
    names = ("`eod_s`", "`eod_with_pauses_s`", "Charge over the mean current")
    rows: list[list[object]] = [
        [
            name,
            f"{100 * np.average(~(ratio <= _TOO_LONG), weights=step_s):.1f} %",
            f"{np.nanmedian(ratio):.2f}",
            f"{np.nanmax(ratio):.1f}",
        ]
        for name, ratio in zip(names, ratios, strict=True)
    ]
    print(f"\n{len(flights)} flights\n")
    print_table(["Figure", "Unknown or too long", "Median ratio", "Largest"], rows)


def _working_s(time_s: Array, current_a: Array) -> Array:
    """A clock that stops in gaps, and where the pack idles for over a minute after it has braked."""
    step_s = np.nan_to_num(np.diff(time_s, prepend=time_s[0]))
    load_a = np.nan_to_num(-current_a).clip(0)
    step_s[step_s > 2 * _PAUSE_S] = 0.0
    idle_a = 0.1 * (load_a**2).sum() / load_a.sum()
    for rows in _runs(load_a < idle_a):
        braking = np.cumprod(current_a[rows] > idle_a, dtype=bool) & (np.cumsum(step_s[rows]) <= _PAUSE_S)
        rows = rows[~braking]
        step_s[rows] *= step_s[rows].sum() <= _PAUSE_S
    return np.cumsum(step_s)


def _reserve_row(data: Path, pack: Pack) -> list[object]:
    reserve_soc = _RESERVES[pack.name]
    fields = ("time_s", "current_a", "soc", "eod_lo_s", "eod_s", "eod_hi_s")
    time_s, current_a, soc, low_s, eod_s, high_s = _replay(data, pack, reserve_soc, fields)
    clock_s = _working_s(time_s, current_a)
    working = np.diff(clock_s, prepend=0) > 0
    drawn_ah = -np.cumsum(np.nan_to_num(current_a) * np.diff(clock_s, prepend=0)) / 3600
    truth_s = np.full(len(soc), np.nan)
    ends = 0
    for rows in _runs(~(soc <= reserve_soc)):
        end = rows[-1] + 1
        # Back to the last recharge, or to a trip that was not logged.
        later_soc = np.fmax.accumulate(soc[rows][::-1])[::-1]
        jumps = np.abs(np.diff(soc[rows], append=soc[min(end, len(soc) - 1)])) > _RECHARGE_SOC / 2
        rows = rows[max(np.flatnonzero((later_soc > soc[rows] + _RECHARGE_SOC) | jumps), default=-1) + 1 :]
        rows = rows[working[rows] & (soc[rows] > reserve_soc + _LEAST_AHEAD_SOC)]
        if end < len(soc) and len(rows):
            truth_s[rows] = clock_s[end] - clock_s[rows]
            ends += 1
    rows = np.flatnonzero(truth_s > 0)
    before = np.searchsorted(clock_s, clock_s[rows] - 1800)
    recent_a = (drawn_ah[rows] - drawn_ah[before]) * 3600 / np.maximum(clock_s[rows] - clock_s[before], 1)
    rival_s = (soc[rows] - reserve_soc) * pack.capacity_ah * 3600 / np.maximum(recent_a, 1e-3)
    truth_s = truth_s[rows]
    return [
        *(f"`{pack.name}`", f"{reserve_soc:g}", ends),
        f"{100 * np.isnan(eod_s[rows]).mean():.0f} %",
        errors_percent(eod_s[rows] / truth_s - 1),
        inside(truth_s, low_s[rows], high_s[rows]),
        f"{100 * np.mean(truth_s < low_s[rows]):.0f} %",
        errors_percent(rival_s / truth_s - 1),
        f"{np.nanmax(eod_s) / 3600:.0f} h; {np.sum(eod_s > _SPIKE_S)}",
    ]


def print_reserves(data: Path) -> None:
    print("\nTo a reserve: error in per cent of the working time left, median / 95th percentile\n")
    header = [
        "Pack",
        "Reserve",
        "Times reached",
        "Unknown",
        "Estimator",
        "In band",
        "Came early",
        "Charge over current",
    ]
    rows = (_reserve_row(data, pack) for pack in field_packs(data) if pack.name in _RESERVES)
    print_table([*header, "Longest; rows over 100 h"], rows)


def _half_way(run: Run, capacity_ah: float, chemistry: str, cutoff_v: float, as_power: bool) -> Array:
    """With a plan and without: the errors of the band's three ends and of the rival, over the drive's length."""
    truth = whole_drive(run, capacity_ah)
    loaded = np.flatnonzero(run.current_a < -0.05 * capacity_ah)
    row = int(loaded[np.searchsorted(run.time_s[loaded], (truth.start_s + truth.end_s) / 2)])
    so_far = run.take(slice(row + 1))
    mean_a = -so_far.charge_ah()[-1] * 3600 / (run.time_s[row] - truth.start_s)

    def answer(plan: LoadPlan | None) -> list[float | None]:
        cell = load_cell(chemistry=chemistry, capacity_ah=capacity_ah, cutoff_v=cutoff_v)
        *_, now = map(Estimator(cell, plan=plan).step, so_far.samples())
        # The truth has the drive's rests in it.
        ratio = now.eod_with_pauses_s / now.eod_s if now.eod_with_pauses_s and now.eod_s else 1.0
        ends_s = [end_s and end_s * ratio for end_s in (now.eod_lo_s, now.eod_s, now.eod_hi_s)]
        return [*ends_s, now.soc and now.soc * capacity_ah * 3600 / mean_a]

    left_s = np.array([answer(continued_plan(run, [truth], as_power)), answer(None)], float)
    return (left_s - (truth.end_s - run.time_s[row])) / (truth.end_s - truth.start_s)


def left_out_drives(data: Path, name: str) -> Iterator[tuple[Run, float, float]]:
    """The drives that reach their cut-off, each with its capacity and that cut-off.

    If none does, those at 5 °C and up are taken, and cut off 30 mV above their lowest voltage.
    """
    folder = LEFT_OUT[name][0]
    entries = [one for one in manifest(data / folder) if one.dataset == name and one.kind == "drive"]
    for entry in [one for one in entries if one.ends_at_cutoff] or [one for one in entries if one.ambient_c >= 5]:
        run = Run.read(data / folder / entry.file)
        cutoff_v = entry.v_min
        if not entry.ends_at_cutoff:
            cutoff_v = round(run.voltage_v.min() + _RAISED_V, 2)
            run = run.take(slice(int(np.argmax(run.voltage_v <= cutoff_v)) + 1))
        yield run, entry.nominal_capacity_ah, cutoff_v


def _drives(data: Path, name: str) -> Iterator[Array]:
    for run, capacity_ah, cutoff_v in left_out_drives(data, name):
        yield _half_way(run, capacity_ah, LEFT_OUT[name][1], cutoff_v, name in POWER_CONTROLLED)


def print_left_out(data: Path) -> None:
    def row(label: str, errors: Array) -> list[object]:
        scores = [
            [
                errors_percent(end),
                inside(np.zeros(1), low, np.nan_to_num(high, nan=np.inf)),
                f"{100 * np.mean(low > 0):.0f} %",
            ]
            for low, end, high, _ in errors.transpose(1, 2, 0)
        ]
        return [label, len(errors), *scores[0], *scores[1], errors_percent(errors[:, 1, 3])]

    found = {f"`{name}` as {LEFT_OUT[name][1]}": np.array(list(_drives(data, name))) for name in LEFT_OUT}
    found["**all**"] = np.concatenate(list(found.values()))
    print("\nLeft-out cell types, half-way: error in per cent of the drive's length, median / 95th percentile\n")
    header = ["Cell type", "Drives", "With a plan", "In band", "Died early", "Without", "In band", "Died early"]
    print_table([*header, "Charge over current"], (row(*pair) for pair in found.items()))
