"""A short record of this discharge and the last few: their load, their voltage and where they ended.

It is kept in blocks of charge, not of time, so that minutes and days take the same room.
Charges are shares of the nominal capacity, and rates are magnitudes.
"""

from dataclasses import dataclass, field

import numpy as np

from bms_runtime.arrays import Array
from bms_runtime.circuit import ROOM_C, Lags
from bms_runtime.profile import CellProfile
from bms_runtime.tracking.discharge import CUTOFF_TOLERANCE_V
from bms_runtime.tracking.filter import ChargeFilter
from bms_runtime.tracking.gate import Gate
from bms_runtime.tracking.usage import BRAKING_CHARGE, REST_C, STOP_S, Usage

# A block's time in use, its time in longer pauses and its charge; then how things stood at its lowest voltage.
SPAN_S, PAUSE_S, CHARGE, DRAWN, VOLTAGE_V, TEMPERATURE_C, RATE_C = range(7)
RATES_C, _COLUMNS = slice(RATE_C, None), 10  # The current and its three lags.
_BLOCK = 0.008  # Of the capacity.
_MOST_BLOCKS, _EARLIER_BLOCKS, _MOST_DISCHARGES = 200, 280, 24
OUTLINE_DRAWN = 1.5 * np.linspace(0, 1, 91)[4:] ** 1.6  # Closer at first, where the voltage bends.
_LONGEST_PAUSE_S = 7200.0  # After that the pack is parked, which is no part of its load.
_LEVEL_TAU_S, _LEVEL_CHARGE, _SAME_LEVEL = 120.0, 0.01, 0.08


@dataclass(slots=True)
class Pass:
    """One discharge, from a recharge to the next."""

    start_depth: float  # The charge that was gone already, by the filter.
    start_v: float
    start_c: float
    idle_s: float  # Since the last load before it,
    refill: float  # and the charge counted in since.
    blocks: Array = field(default_factory=lambda: np.zeros(0))
    end: list[float] | None = None  # A block at the first sample on the cut-off.
    # Of one that has ended, what is kept when its blocks are dropped.
    outline: Array = field(default_factory=lambda: np.zeros(0))
    mean_c: float = 0.0

    def __post_init__(self) -> None:
        self.blocks, self.outline = self.blocks.reshape(-1, _COLUMNS), self.outline.reshape(2, -1)


def outline(profile: CellProfile, blocks: Array) -> Array:
    """The voltage, and the profile's resistive drop, at each of `OUTLINE_DRAWN` that the blocks reach."""
    drawn, lags = np.maximum.accumulate(blocks[:, DRAWN]), Lags(*blocks[:, RATE_C:-1].T)
    drop_v = profile.circuit.parts_v(0.5, lags, ROOM_C)[1]
    at = OUTLINE_DRAWN[: np.searchsorted(OUTLINE_DRAWN, drawn[-1])]
    return np.array([np.interp(at, drawn, values) for values in (blocks[:, VOLTAGE_V], drop_v)])


@dataclass(slots=True)
class Trace:
    passes: list[Pass] = field(default_factory=list)
    over: bool = True  # The next load starts another discharge.
    drawn: float = 0.0
    deepest: float = 0.0
    loaded_at_s: float | None = None
    # At the last sample.
    soc: float = 0.0
    voltage_v: float = 0.0
    # The open block.
    closed_at: float = 0.0
    span_s: float = 0.0
    pause_s: float = 0.0
    lowest: list[float] | None = None
    unloaded_s: float = 0.0
    # The load as the sensor reads it, how long it has held, and how often it has changed in this discharge.
    level_c: float = 0.0
    held_s: float = 0.0
    changes: int = 0

    @property
    def pauses(self) -> bool:
        """Whether a time to go may include rests."""
        return any(one.blocks[:, PAUSE_S].any() for one in self.passes)

    def present(self, capacity: float, time_s: float, cell_c: float) -> tuple[Pass, list[Pass]]:
        """The discharge under way, or that would start now; and the earlier ones, the latest first."""
        if not self.over:
            return self.passes[-1], self.passes[-2::-1]
        idle_s = 0.0 if self.loaded_at_s is None else max(time_s - self.loaded_at_s, 0.0)
        new = Pass((1 - self.soc) * capacity, self.voltage_v, cell_c, idle_s, self.deepest - self.drawn)
        return new, [one for one in self.passes[::-1] if one.end or len(one.blocks)]

    def add(
        self,
        profile: CellProfile,
        charge: ChargeFilter,
        usage: Usage,
        gate: Gate,
        dt_s: float,
        soc: float,
        cell_c: float,
    ) -> None:
        rate_c, time_s = -charge.lags.rate_c, gate.time_s or 0.0
        if not dt_s:
            self.over |= abs(soc - self.soc) > BRAKING_CHARGE
            self.soc, self.voltage_v, self.unloaded_s = soc, gate.voltage_v, _LONGEST_PAUSE_S
        loaded = usage.mode == "discharge" and not usage.pause_s
        if loaded and self.over:
            self._begin(charge.capacity(profile), time_s, cell_c, -gate.rate_c)
        before = self.drawn
        self.drawn = drawn = before + rate_c * dt_s / 3600.0
        if drawn > self.deepest:
            self.deepest = drawn
        elif self.deepest - drawn > BRAKING_CHARGE:
            self.over = True
        self._follow_level(-gate.rate_c, dt_s)
        if not loaded or self.over:
            self.unloaded_s += dt_s
        else:
            if self.unloaded_s <= STOP_S:
                dt_s += self.unloaded_s
            elif self.unloaded_s < _LONGEST_PAUSE_S:
                self.pause_s += self.unloaded_s
            self.span_s += dt_s
            self.unloaded_s = 0.0
            if usage.settled:
                self.loaded_at_s = time_s
                self._record(profile, charge, gate.voltage_v, cell_c, before)
        self.soc, self.voltage_v = soc, gate.voltage_v

    def _begin(self, capacity: float, time_s: float, cell_c: float, level_c: float) -> None:
        new, earlier = self.present(capacity, time_s, cell_c)
        held = np.cumsum([len(one.blocks) for one in earlier])
        for one, count in zip(earlier[1:], held[1:], strict=True):
            if count > _EARLIER_BLOCKS:
                one.blocks = one.blocks[:0]
        self.passes = [*[one for one in earlier if one.end or len(one.blocks)][: _MOST_DISCHARGES - 1][::-1], new]
        self.drawn = self.deepest = self.closed_at = self.span_s = self.pause_s = self.unloaded_s = self.held_s = 0.0
        self.over, self.lowest, self.changes, self.level_c = False, None, 0, level_c

    def _follow_level(self, rate_c: float, dt_s: float) -> None:
        if abs(rate_c - self.level_c) > _SAME_LEVEL * abs(self.level_c) + REST_C:
            self.level_c, self.held_s, self.changes = rate_c, dt_s, self.changes + 1
        elif dt_s:
            self.held_s += dt_s
            tau_s = self.held_s
            if tau_s > _LEVEL_TAU_S:
                tau_s = min(tau_s, max(_LEVEL_TAU_S, _LEVEL_CHARGE * 3600 / max(self.level_c, REST_C)))
            self.level_c += (rate_c - self.level_c) * (dt_s / tau_s if dt_s < tau_s else 1.0)

    def _record(
        self, profile: CellProfile, charge: ChargeFilter, voltage_v: float, cell_c: float, before: float
    ) -> None:
        now, cutoff_v = self.passes[-1], profile.cutoff_v
        if self.lowest is None or voltage_v <= self.lowest[1]:
            rate_c, fast_c, slow_c, diffusion_c, _ = charge.lags
            self.lowest = [self.drawn, voltage_v, cell_c, -rate_c, -fast_c, -slow_c, -diffusion_c]
        under = voltage_v <= cutoff_v + CUTOFF_TOLERANCE_V
        ends, size = under and now.end is None, self.drawn - self.closed_at
        if size <= 0 or not (ends or size >= _BLOCK * charge.capacity(profile)):
            return
        block = np.rint(np.array([self.span_s, self.pause_s, max(size, 1e-6), *self.lowest]) * 1e6) / 1e6
        if ends:
            share = min(max(self.voltage_v - cutoff_v, 0) / max(self.voltage_v - voltage_v, 1e-6), 1.0)
            block[DRAWN], block[VOLTAGE_V] = before + share * (self.drawn - before), cutoff_v
            now.end = block.tolist()
        if ends or not under:
            now.blocks = np.concatenate([now.blocks[-_MOST_BLOCKS:], block[None]])
        if ends:
            now.outline = outline(profile, now.blocks).round(5)
            now.mean_c = float(now.blocks[:, CHARGE].sum() * 3600 / max(now.blocks[:, SPAN_S].sum(), 1e-3))
        self.closed_at, self.span_s, self.pause_s, self.lowest = self.drawn, 0.0, 0.0, None
