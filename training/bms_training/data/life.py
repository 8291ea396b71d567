"""Examples for the life networks: a history cut at a random cycle, and what followed."""

from collections import Counter
from dataclasses import replace

import numpy as np

from bms_hil.loads.generator import log_uniforms
from bms_hil.wear.stress import RateStress
from bms_runtime.life.inputs import (
    ASSUMED_C_RATE,
    EFFICIENCY_UNIT,
    MAX_FADE,
    PAST,
    RELAXATION_UNIT,
    age,
    anchor_fade,
    encode_fade,
    horizon,
    life_inputs,
)
from bms_runtime.life.rate_response import at_latest_rates, encode_response, fitted_response
from bms_runtime.soh.history import MIN_MEASUREMENTS, OPTIONAL, RATES, CellKind, History, RatePlan
from bms_runtime.util.arrays import Array, first_crossing
from bms_training.data import life_records
from bms_training.data.corpus import AgeingCell
from bms_training.data.examples import Examples, stack

# A mix is the share of each source: 0 measured records, 1 their siblings, 2 those out of distribution, 3 simulated.
TRAINING, OWN_CELLS = (0.0, 0.5, 0.3, 0.2), (0.3, 0.7, 0.0, 0.0)
MEASURED, OUT_OF_DISTRIBUTION = (1.0, 0.0, 0.0, 0.0), (0.0, 0.0, 1.0, 0.0)
LEAST_ROWS = 2 * MIN_MEASUREMENTS + 1
_CUTS = 3  # Of each record, as making one costs more than cutting it.
_LOOK_ALIKE_SHARE = 0.08  # A cell of a known size and chemistry may yet be of another make.
_PLANNED_SHARE = 0.25
_SEVERSON_COMPLETE_CYCLES = 100
# Early Q(V) curves tell most while the capacity tells nothing, and few cells and cuts would show that by chance.
_CURVES_WEIGHT = 2.5
_CURVES_CUT_SHARE = 0.45
_CURVES_CUT_CYCLES = (15.0, 130.0)
_ANY_RESPONSE = np.array([[-1.0, 0.0, 1.0]] * 2)


def life_examples(
    cells: list[AgeingCell], count: int, window: int, rng: np.random.Generator, mix: tuple[float, ...]
) -> Examples:
    cells = [cell for cell in cells if len(cell.history.cycle) >= LEAST_ROWS]
    sizes = Counter(cell.dataset for cell in cells)
    # Small sets get more than their share in training. Elsewhere one odd cell would then decide the checkpoint.
    chance = np.array([sizes[cell.dataset] ** (-0.35 if mix == TRAINING else 0.0) for cell in cells])
    if mix == TRAINING:
        chance *= [_CURVES_WEIGHT if life_records.has_discharge_curves(cell.history) else 1.0 for cell in cells]
    rows = []
    for index in rng.choice(len(cells), -(-count // _CUTS), p=chance / chance.sum()):
        cell, source = cells[index], int(rng.choice(len(mix), p=mix))
        record, kind, in_distribution = cell.history, cell.kind, source < 2
        stress = RateStress.random(rng)
        if changes_rate(record) and source < 3:
            record, stress = _at_first_rates(record, stress)
        if source == 1:
            record, kind = life_records.sibling(record, kind, rng)
        elif source == 2 and not changes_rate(record):
            record, kind = life_records.out_of_distribution(record, kind, rng)
        elif source == 3:
            record, kind = life_records.simulated(rng)
        if not in_distribution and rng.random() < _LOOK_ALIKE_SHARE:
            kind, in_distribution = cells[rng.integers(len(cells))].kind, True
        for _ in range(_CUTS):
            history = _cut(record, rng, mix == TRAINING and source == 1)
            if cell.dataset == "severson" and source < 3 and history.cycle[-1] > _SEVERSON_COMPLETE_CYCLES:
                # Only one batch has these columns late in life, which would give its life away.
                history = history.without("resistance_ohm", "temperature_c", "efficiency")
            history = _thinned(history, rng) if source else history
            planned = mix == TRAINING and rng.random() < _PLANNED_SHARE
            rows.append(_example(record, history, kind, in_distribution, window, stress, rng if planned else None))
    return stack(rows[:count])


def changes_rate(record: History) -> bool:
    """Such a record says what a plan does, but not how long a cell lives."""
    return bool(np.ptp(np.nan_to_num(record.discharge_c_rate)) >= 1)


def _at_first_rates(record: History, stress: RateStress) -> tuple[History, RateStress]:
    """Its fade without the jumps, which become its response to the rates."""
    soh = at_latest_rates(record).soh
    per_charge_c, per_c = fitted_response(record, _ANY_RESPONSE)
    stress = replace(stress, capacity_per_c=per_c, capacity_per_charge_c=per_charge_c)
    return record.having({"soh": soh - soh[0] + record.soh[0]}), stress


def _cut(record: History, rng: np.random.Generator, favour_curves: bool) -> History:
    """Early forecasts are the hard ones, so they are drawn more often; but no share of life stands out."""
    spare = len(record.cycle) - MIN_MEASUREMENTS - 1
    rows = int(rng.random() ** 1.7 * spare)
    if favour_curves and life_records.has_discharge_curves(record) and rng.random() < _CURVES_CUT_SHARE:
        rows = min(int(np.searchsorted(record.cycle, rng.uniform(*_CURVES_CUT_CYCLES))), spare)
    return record.take(slice(MIN_MEASUREMENTS + rows))


def _thinned(history: History, rng: np.random.Generator) -> History:
    """As a user might have it: with some columns, or capacity alone."""
    missing = rng.choice([0.0, 0.4, 1.0], p=[0.4, 0.4, 0.2])
    history = history.without(*(name for name in OPTIONAL if rng.random() < missing))
    if history.curves is None or rng.random() < max(missing, 0.15):
        return replace(history, curves=None)
    return replace(history, curves=history.curves.take(slice(None, None, 6))) if rng.random() < 0.2 else history


def _example(
    record: History,
    history: History,
    kind: CellKind,
    in_distribution: bool,
    window: int,
    stress: RateStress,
    planner: np.random.Generator | None,
) -> Examples:
    now, soh_now, unit = history.cycle[-1], history.settled[-1], age(history)
    ahead = now + unit * horizon(window)
    cycle, soh, trusted = _continued(record)
    later = np.r_[now, cycle[cycle > now]]
    anchor = first_crossing(later, np.r_[soh_now, soh[cycle > now]], soh_now - anchor_fade(soh_now)) or cycle[-1]
    plan, worn = _own_plan(record, history), ahead
    if planner and plan is None:
        plan, worn = _simulated_plan(history, ahead, anchor, stress, planner)
    measured = worn <= record.cycle[-1]
    fade = soh_now - np.interp(worn, cycle, soh)
    others = [_change(record, history, name, worn) for name in ("efficiency", "relaxation_drop_v")]
    past = np.interp(now + unit * (PAST - 1), history.cycle, history.settled)
    return life_inputs(history, kind, in_distribution, window, plan) | {
        "target": encode_fade(np.minimum(fade, MAX_FADE)),
        "weight": measured | trusted,
        "measured": measured,
        "rate_response": encode_response(np.array([stress.capacity_per_charge_c, stress.capacity_per_c])),
        "others": np.nan_to_num(np.stack(others, axis=1)),
        "others_weight": np.isfinite(others).T & measured[:, None],
        # In ages, under the recent rates; and whether it is known.
        "log_left": np.r_[np.log(max(anchor - now, 0.01 * unit) / unit), trusted or anchor <= 1.01 * record.cycle[-1]],
        "anchor": encode_fade(np.array(anchor_fade(soh_now))),
        "path": encode_fade(np.minimum(soh_now - np.r_[past, np.interp(ahead, cycle, soh)], MAX_FADE)),
    }


def _continued(record: History) -> tuple[Array, Array, bool]:
    """The record, going on at its last slope: masking would leave only survivors. Only trusted once it has faded."""
    cycle, soh = record.cycle, record.smooth
    tail = max(len(soh) // 16, 6)
    offset = cycle[-tail:] - cycle[-tail:].mean()
    faded = soh.max() - soh[-1]
    slope = min(offset @ soh[-tail:] / (offset @ offset), -0.4 * faded / (cycle[-1] - cycle[0]), -1e-7)
    return np.r_[cycle, cycle[-1] - 2 / slope], np.r_[soh, soh[-1] - 2], faded > 0.04


def _change(record: History, history: History, name: str, cycles: Array) -> Array:
    """Of an optional column from its recent level, in the networks' units. NaN where either is unknown."""
    values, recent = getattr(record, name), history.recent(name, 1.0 if name == "efficiency" else np.nan)
    known = values > 0
    if np.isnan(recent) or not known.any():
        return np.full(len(cycles), np.nan)
    cycle, values = record.cycle[known], values[known]
    row = np.searchsorted(cycle, cycles).clip(max=len(cycle) - 1)
    later = np.where(np.abs(cycle[row] - cycles) < 0.05 * cycles + 2, values[row], np.nan)
    return (
        np.arcsinh((later - recent) / EFFICIENCY_UNIT)
        if name == "efficiency"
        else np.log(later / recent) / RELAXATION_UNIT
    )


def _own_plan(record: History, history: History) -> RatePlan | None:
    """The rates that a measured cell really went on at, where they changed."""
    changes = [np.abs(np.log(getattr(record, name) / history.recent(name))) > 0.6 for name in RATES]
    return RatePlan(record.cycle, record.charge_c_rate, record.discharge_c_rate) if np.any(changes) else None


def _simulated_plan(
    history: History, ahead: Array, end_cycle: float, stress: RateStress, rng: np.random.Generator
) -> tuple[RatePlan, Array]:
    """A plan, and the cycles at the old rates that would have worn the cell as much."""
    now = history.cycle[-1]
    steps = int(rng.choice([1, 1, 2, 4]))
    starts = now + 1 + np.sort(rng.uniform(0, end_cycle - now, steps)) * (np.arange(steps) >= (rng.random() < 0.8))
    recent_c_rate = np.array([history.recent(name, ASSUMED_C_RATE) for name in RATES])
    changed = [[True, False], [True, False], [False, True], [True, True]][rng.integers(4)]
    c_rates = np.where(changed, log_uniforms(rng, 0.2, 6, (steps, 2)), recent_c_rate)
    plan = RatePlan(starts, *c_rates.T)
    edges = np.r_[now, ahead]
    charge_c_rate, discharge_c_rate = (
        plan.mean_c_rate(name, edges, old) for name, old in zip(RATES, recent_c_rate, strict=True)
    )
    worn = now + np.cumsum(np.diff(edges) * stress.wear(charge_c_rate, discharge_c_rate) / stress.wear(*recent_c_rate))
    return plan, worn
