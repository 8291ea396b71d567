"""A short record of this discharge and the last few: their load, their voltage and where they ended.

It is kept in blocks of charge, not of time, so that minutes and days take the same room.
Charges are shares of the nominal capacity, and C-rates are magnitudes.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bms_runtime.cell.ecm import ROOM_C, EcmState
from bms_runtime.cell.profile import CellProfile
from bms_runtime.eod import tuning
from bms_runtime.signals.live import Signals
from bms_runtime.signals.tuning import BRAKING_CHARGE, REST_C_RATE, STOP_S
from bms_runtime.soc.ekf import Ekf
from bms_runtime.soh.capacity import share_to_cutoff
from bms_runtime.soh.tuning import CUTOFF_TOLERANCE_V
from bms_runtime.util.arrays import Array, deviation, mean

# A block's time in use, its time in longer pauses and its charge; then how things stood at its lowest voltage.
BLOCK_COLUMNS = (
    *("span_s", "pause_s", "charge", "drawn", "voltage_v", "temperature_c"),
    *("c_rate", "fast_c_rate", "slow_c_rate", "diffusion_c_rate"),
)
SPAN_S, PAUSE_S, CHARGE, DRAWN, VOLTAGE_V, TEMPERATURE_C, C_RATE = range(7)
C_RATES = slice(C_RATE, None)  # The current, and those of the circuit's three branches.
OUTLINE_DRAWN = 1.5 * np.linspace(0, 1, 91)[4:] ** 1.6  # Closer at first, where the voltage bends.
_MOST_BLOCKS = 200  # Of one discharge.
_EARLIER_BLOCKS = 280  # Of all the earlier ones together.
_MOST_DISCHARGES = 24


@dataclass
class DischargeRecord:
    """One discharge, from a recharge to the next."""

    start_depth: float  # The charge that was gone already, by the EKF.
    start_v: float
    start_c: float
    idle_s: float  # Since the last load before it.
    refill: float  # The charge counted in since that load.
    blocks: Array = field(default_factory=lambda: np.zeros((0, len(BLOCK_COLUMNS))))
    end: list[float] | None = None  # A block at the first sample on the cut-off.
    # Of one that has ended, what is kept when its blocks are dropped.
    outline: Array = field(default_factory=lambda: np.zeros((2, 0)))
    mean_c_rate: float = 0.0

    @cached_property
    def dynamic(self) -> bool:
        """Whether its load varied widely. Ask only once it is over."""
        return deviation(self.blocks[:, C_RATE]) > tuning.DYNAMIC_END_SPREAD * mean(self.blocks[:, C_RATE])


def outline(profile: CellProfile, blocks: Array) -> Array:
    """The voltage, and the profile's resistive drop, at each of `OUTLINE_DRAWN` that the blocks reach."""
    drawn = np.maximum.accumulate(blocks[:, DRAWN])
    drop_v = profile.circuit.parts_v(0.5, EcmState(*blocks[:, C_RATE:-1].T), ROOM_C)[1]
    reached = OUTLINE_DRAWN[: np.searchsorted(OUTLINE_DRAWN, drawn[-1])]
    return np.array([np.interp(reached, drawn, values) for values in (blocks[:, VOLTAGE_V], drop_v)])


@dataclass(slots=True)
class LoadLevel:
    """The load as the sensor reads it, how long it has held, and how often it has changed in this discharge."""

    c_rate: float = 0.0
    held_s: float = 0.0
    changes: int = 0

    def add(self, c_rate: float, dt_s: float) -> None:
        if abs(c_rate - self.c_rate) > tuning.SAME_LEVEL * abs(self.c_rate) + REST_C_RATE:
            self.c_rate = c_rate
            self.held_s = dt_s
            self.changes += 1
        elif dt_s:
            self.held_s += dt_s
            tau_s = self.held_s
            if tau_s > tuning.LEVEL_TAU_S:
                tau_s = min(tau_s, max(tuning.LEVEL_TAU_S, tuning.LEVEL_CHARGE * 3600 / max(self.c_rate, REST_C_RATE)))
            self.c_rate += (c_rate - self.c_rate) * (dt_s / tau_s if dt_s < tau_s else 1.0)


@dataclass(slots=True)
class OpenBlock:
    from_drawn: float = 0.0
    span_s: float = 0.0
    pause_s: float = 0.0
    lowest: list[float] | None = None  # The columns from `DRAWN` on, at its lowest voltage so far.


@dataclass(slots=True)
class DischargeLog:
    records: list[DischargeRecord] = field(default_factory=list)
    over: bool = True  # The next load starts another discharge.
    drawn: float = 0.0
    deepest: float = 0.0
    loaded_at_s: float | None = None
    unloaded_s: float = 0.0
    # At the last sample.
    soc: float = 0.0
    voltage_v: float = 0.0
    block: OpenBlock = field(default_factory=OpenBlock)
    level: LoadLevel = field(default_factory=LoadLevel)
    pauses: bool = field(init=False)  # Whether any block has one, so that a time to go may include rests.

    def __post_init__(self) -> None:
        self._find_pauses()

    def present(self, capacity: float, time_s: float, cell_c: float) -> tuple[DischargeRecord, list[DischargeRecord]]:
        """The discharge under way, or that would start now; and the earlier ones, the latest first."""
        if not self.over:
            return self.records[-1], self.records[-2::-1]
        idle_s = 0.0 if self.loaded_at_s is None else max(time_s - self.loaded_at_s, 0.0)
        new = DischargeRecord((1 - self.soc) * capacity, self.voltage_v, cell_c, idle_s, self.deepest - self.drawn)
        return new, [one for one in self.records[::-1] if one.end or len(one.blocks)]

    def add(self, profile: CellProfile, signals: Signals, ekf: Ekf, dt_s: float, soc: float) -> None:
        load = signals.load
        if not dt_s:
            self.over |= abs(soc - self.soc) > BRAKING_CHARGE
            self.soc = soc
            self.voltage_v = signals.voltage_v
            self.unloaded_s = tuning.LONGEST_PAUSE_S
        loaded = load.mode == "discharge" and not load.pause_s
        if loaded and self.over:
            self._begin(ekf.capacity(profile), signals)
        before = self.drawn
        self.drawn = before - ekf.ecm_state.c_rate * dt_s / 3600.0
        if self.drawn > self.deepest:
            self.deepest = self.drawn
        elif self.deepest - self.drawn > BRAKING_CHARGE:
            self.over = True
        self.level.add(-signals.c_rate, dt_s)
        if not loaded or self.over:
            self.unloaded_s += dt_s
        else:
            if self.unloaded_s <= STOP_S:
                dt_s += self.unloaded_s
            elif self.unloaded_s < tuning.LONGEST_PAUSE_S:
                self.block.pause_s += self.unloaded_s
            self.block.span_s += dt_s
            self.unloaded_s = 0.0
            if load.settled:
                self.loaded_at_s = signals.time_s
                self._record(profile, signals, ekf, before)
        self.soc = soc
        self.voltage_v = signals.voltage_v

    def _begin(self, capacity: float, signals: Signals) -> None:
        new, earlier = self.present(capacity, signals.time_s, signals.cell_c)
        held = np.cumsum([len(one.blocks) for one in earlier])
        for one, count in zip(earlier[1:], held[1:], strict=True):
            if count > _EARLIER_BLOCKS:
                one.blocks = one.blocks[:0].copy()  # A view would keep them all alive.
        kept = [one for one in earlier if one.end or len(one.blocks)][: _MOST_DISCHARGES - 1]
        self.records = [*reversed(kept), new]
        self._find_pauses()
        self.over = False
        self.drawn = 0.0
        self.deepest = 0.0
        self.unloaded_s = 0.0
        self.block = OpenBlock()
        self.level = LoadLevel(-signals.c_rate)

    def _record(self, profile: CellProfile, signals: Signals, ekf: Ekf, before: float) -> None:
        """Note the lowest voltage, and close the block if it is full or the cut-off has come."""
        now = self.records[-1]
        block = self.block
        voltage_v = signals.voltage_v
        if block.lowest is None or voltage_v <= block.lowest[VOLTAGE_V - DRAWN]:
            block.lowest = [self.drawn, voltage_v, signals.cell_c, *load_c_rates(ekf.ecm_state)]
        under = voltage_v <= profile.cutoff_v + CUTOFF_TOLERANCE_V
        ends = under and now.end is None
        size = self.drawn - block.from_drawn
        if size <= 0 or not (ends or size >= tuning.BLOCK_CHARGE * ekf.capacity(profile)):
            return
        row = np.rint(np.array([block.span_s, block.pause_s, max(size, 1e-6), *block.lowest]) * 1e6) / 1e6
        if ends:
            row[DRAWN] = before + share_to_cutoff(self.voltage_v, voltage_v, profile.cutoff_v) * (self.drawn - before)
            row[VOLTAGE_V] = profile.cutoff_v
            now.end = row.tolist()
        if ends or not under:
            now.blocks = np.concatenate([now.blocks[-_MOST_BLOCKS:], row[None]])
            if block.pause_s or len(now.blocks) > _MOST_BLOCKS:
                self._find_pauses()
        if ends:
            now.outline = outline(profile, now.blocks).round(5)
            now.mean_c_rate = mean_c_rate(now.blocks)
        self.block = OpenBlock(self.drawn)

    def _find_pauses(self) -> None:
        self.pauses = any(one.blocks[:, PAUSE_S].any() for one in self.records)


def load_c_rates(state: EcmState[float]) -> tuple[float, float, float, float]:
    """The `C_RATES` columns for a state of the circuit."""
    return -state.c_rate, -state.fast_c_rate, -state.slow_c_rate, -state.diffusion_c_rate


def ecm_state_of(c_rates: Array) -> EcmState[Array]:
    """The state of a discharging circuit, from `C_RATES` along the first axis."""
    c_rate, fast_c_rate, slow_c_rate, diffusion_c_rate = -c_rates
    return EcmState(c_rate, fast_c_rate, slow_c_rate, diffusion_c_rate, -1.0)


def mean_c_rate(blocks: Array) -> float:
    """Over the time in use."""
    return float(blocks[:, CHARGE].sum() * 3600 / max(blocks[:, SPAN_S].sum(), 1e-3))
