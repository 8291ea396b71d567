"""Ageing records to train on: measured ones, altered ones that pass for another laboratory's, and simulated ones."""

from dataclasses import replace

import numpy as np

from bms_hil.loads.generator import log_uniforms
from bms_hil.wear.ageing import Ageing
from bms_hil.wear.stress import random_curves
from bms_runtime.life.qv_features import drift_of, early_curves
from bms_runtime.soh.history import EARLY_CYCLES, MIN_MEASUREMENTS, OPTIONAL, CellKind, Curves, History
from bms_runtime.util.arrays import Array

# The recipe's own mix, so that a new row in the table of chemistries changes no draw.
_OXIDE_SHARES = {"nmc": 0.35, "nca": 0.12, "lco": 0.18}
_CHEMISTRY_SHARES = _OXIDE_SHARES | {"lfp": 0.25, "other": 0.1}
_LIFE_SPREAD = 0.15  # In the log.
_BREAK_IN_CYCLES = 80.0  # The early rise of capacity keeps its pace, however long the life.


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """The shipped networks learned from NumPy's rounding, which `log_uniform` does not share."""
    return float(log_uniforms(rng, low, high, ()))


def _scaled(record: History, stretch: float, shift: float, depth: float) -> History:
    start = np.median(record.soh[:5])
    curves = record.curves and replace(record.curves, cycle=record.curves.cycle * stretch)
    return replace(
        record, cycle=record.cycle * stretch, soh=start + shift + (record.soh - start) * depth, curves=curves
    )


def has_discharge_curves(record: History) -> bool:
    curves = early_curves(record)
    return curves is not None and curves.discharging


def _outliving(record: History, ratio: float) -> History:
    """A cell that lives `ratio` times as long, as its early Q(V) curves drift that much more slowly.

    Its rows keep their cycles and their noise, which would otherwise give the ratio away.
    """
    curves = early_curves(record)
    assert curves
    slower = np.outer(curves.cycle - curves.cycle[0], drift_of(curves)[0]) / 100 * (1 / ratio - 1)
    step = np.median(np.diff(record.cycle))
    cycle = np.arange(record.cycle[0], 2 * record.cycle[-1] * ratio, step)
    then = cycle / ratio - (1 - 1 / ratio) * _BREAK_IN_CYCLES * np.expm1(-cycle / _BREAK_IN_CYCLES)
    cycle = cycle[then <= record.cycle[-1]]
    then = then[: len(cycle)]
    rows = np.searchsorted(record.cycle, then).clip(max=len(record.cycle) - 1)
    soh = np.interp(then, record.cycle, record.smooth) + np.resize(record.soh - record.smooth, len(cycle))
    longer = History.of(cycle, soh, **{name: getattr(record, name)[rows] for name in OPTIONAL})
    return replace(longer, curves=replace(curves, charge=curves.charge + slower))


def sibling(record: History, kind: CellKind, rng: np.random.Generator) -> tuple[History, CellKind]:
    """Another cell of the same test. Without such a blur the networks learn each cell by heart."""
    stretch, depth = np.exp(rng.normal(0, [0.08, 0.06]))
    if has_discharge_curves(record):
        record = _outliving(record, float(np.exp(rng.normal(0, _LIFE_SPREAD))))
        stretch = 1.0
    record = _scaled(record, stretch, rng.normal(0, 0.003), depth)
    if kind.chemistry in _OXIDE_SHARES and rng.random() < 0.12:
        kind = replace(kind, chemistry=str(rng.choice(list(_OXIDE_SHARES))))
    return _disturbed(record, rng) if rng.random() < 0.15 else record, kind


def out_of_distribution(record: History, kind: CellKind, rng: np.random.Generator) -> tuple[History, CellKind]:
    """The same shape of fade, in a cell that cannot be told to be from this laboratory."""
    if rng.random() < 0.15:  # A pack that was already in use when logging began.
        record = record.take(slice(int(rng.uniform(0, 0.5) * (len(record.cycle) - 2 * MIN_MEASUREMENTS)), None))
        record = replace(record, cycle=record.cycle - record.cycle[0] + 1, curves=None)
    stretch = _log_uniform(rng, 150, 9000) / record.cycle[-1] if rng.random() < 0.6 else np.exp(rng.normal(0, 0.7))
    start = rng.uniform(0.9, 1.06) if rng.random() < 0.85 else np.median(record.soh[:5]) + rng.normal(0, 0.03)
    record = _scaled(record, stretch, start - np.median(record.soh[:5]), np.exp(rng.normal(0, 0.25)))
    record = replace(
        record,
        soh=_bent(record.cycle, record.smooth, rng) + record.soh - record.smooth,
        temperature_c=record.temperature_c + rng.normal(0, 8),
        relaxation_drop_v=record.relaxation_drop_v * np.exp(rng.normal(0, 0.8)),
    )
    chemistry = kind.chemistry if rng.random() < 0.7 else None
    return _unknown_test(record.take(slice(None, None, _stride(record, stretch, rng))), chemistry, rng)


def simulated(rng: np.random.Generator) -> tuple[History, CellKind]:
    ageing = replace(Ageing.random(rng), life_cycles=_log_uniform(rng, 15, 10_000))
    cycle = np.unique(np.linspace(1, ageing.life_cycles * 1.5, int(_log_uniform(rng, 40, 700))).round())
    cycle = np.union1d(cycle, np.arange(1.0, min(cycle[-1], EARLY_CYCLES))) if rng.random() < 0.3 else cycle
    soh, resistance = rng.uniform(0.88, 1.06) * ageing.capacity_ratio(cycle), ageing.resistance_ratio(cycle)
    soh = _bent(cycle, soh, rng) if rng.random() < 0.5 else soh

    def noisy(most: float) -> Array:
        return np.exp(rng.normal(0, _log_uniform(rng, most / 20, most), len(cycle)))

    record = History.of(
        cycle,
        soh + rng.normal(0, _log_uniform(rng, 3e-5, 1e-3), len(cycle)),
        resistance_ohm=resistance * noisy(0.05),
        temperature_c=rng.uniform(5, 45) + 20 * np.log(noisy(0.1)),
        efficiency=(rng.normal(0.999, 0.003) + np.gradient(soh, cycle) * rng.uniform(0.5, 3)) * noisy(0.01),
        relaxation_drop_v=_log_uniform(rng, 0.004, 0.15) * resistance ** rng.uniform(0.3, 1.5) * noisy(0.1),
    )
    early, discharging = slice(int(np.sum(cycle <= EARLY_CYCLES))), bool(rng.random() < 0.7)
    curves = Curves(cycle[early], random_curves(rng, soh[early], resistance[early], discharging), discharging)
    return _unknown_test(replace(record, curves=curves), None, rng)


def _bent(cycle: Array, soh: Array, rng: np.random.Generator) -> Array:
    """With a pace that wanders, as seasons and changes of use make it."""
    knots = np.linspace(0, cycle[-1], int(rng.integers(3, 10)))
    pace = np.interp(cycle, knots, np.exp(rng.normal(0, rng.uniform(0, 0.6), len(knots))))
    return soh[0] + np.cumsum(np.diff(soh, prepend=soh[0]) * pace)


def _stride(record: History, stretch: float, rng: np.random.Generator) -> int:
    """At most a row a cycle, and often only check-ups."""
    return max(min(round(max(1 / stretch, 1) * rng.choice([1, 1, 1, 3, 10, 40])), len(record.cycle) // 20), 1)


def _unknown_test(record: History, chemistry: str | None, rng: np.random.Generator) -> tuple[History, CellKind]:
    steady = np.ones(len(record.cycle))
    charge_c_rate, discharge_c_rate = _log_uniform(rng, 0.15, 5) * steady, _log_uniform(rng, 0.1, 5) * steady
    if rng.random() < 0.3:  # In the field no two cycles have one rate.
        charge_c_rate, discharge_c_rate = (
            rates * np.exp(rng.normal(0, 0.1, len(steady))) for rates in (charge_c_rate, discharge_c_rate)
        )
    record = replace(record, charge_c_rate=charge_c_rate, discharge_c_rate=discharge_c_rate)
    chemistry = chemistry or str(rng.choice(list(_CHEMISTRY_SHARES), p=list(_CHEMISTRY_SHARES.values())))
    return _disturbed(record, rng) if rng.random() < 0.6 else record, CellKind(chemistry, 1.0)


def _disturbed(record: History, rng: np.random.Generator) -> History:
    count = len(record.cycle)
    soh = record.soh + rng.normal(0, _log_uniform(rng, 2e-4, 6e-3), count) * (rng.random() < 0.7)
    if rng.random() < 0.4:  # Capacity recovers after a rest and is lost again within a few cycles.
        rests = (rng.random(count) < rng.uniform(0.005, 0.06)) * rng.exponential(0.012, count)
        soh = soh + np.convolve(rests, np.exp(-np.arange(30) / rng.uniform(2, 7)))[:count]
    if rng.random() < 0.3:
        soh = soh * np.where(rng.random(count) < 0.02, rng.uniform(0.6, 1.3, count), 1)
    kept = np.ones(count, bool)
    if rng.random() < 0.3 and count > 40:
        start = int(rng.uniform(0, 0.7) ** 2 * count)
        kept[start : start + int(rng.uniform(0.1, 0.6) * (start + 10))] = False
    return replace(record, soh=soh).take(kept)
