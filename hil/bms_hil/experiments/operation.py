"""A pack at work, which its BMS and its charger keep within their limits."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from bms_hil.experiments.bms_counter import BmsCounter
from bms_hil.experiments.service_choices import ServiceChoices
from bms_hil.plants.series import SeriesPack
from bms_runtime.cell.ecm import ROOM_C
from bms_runtime.util.arrays import Array

DAY_S = 86_400.0
DRIVE_STEP_S = 2.0
CHARGE_STEP_S = 5.0
_BLOCK_S = 900.0  # The temperature changes little in this time.
_REST_BLOCK_S = 3600.0
_REST_STEPS = 24
_SLOW_C_RATE = 0.05
_TAPER_END_C_RATE = 0.03
_LAST_STEP_SHARE = 0.2
_NO_BRAKING_SOC = 0.97
_LEAST_FILL = 0.92
# What a charger keeps of its current each time that the highest cell reaches the limit. Fine steps hold the voltage.
_CUTBACK = {"cv": 0.95, "stepped": 0.6, "none": 0.0}


class Truth(NamedTuple):
    """A value per step. The current holds through a step, and the rest are those at its end."""

    time_s: Array
    c_rate: Array
    mean_cell_v: Array
    min_cell_v: Array
    max_cell_v: Array
    temperature_c: Array
    bms_soc: Array
    soc: Array
    soh: Array
    cells_v: Array  # A row per cell.


class _Stop(Enum):
    LIMIT = auto()
    HABIT = auto()
    EMPTY = auto()


class Operation:
    """It first finds the pack's own full and capacity, which are the scale of `soc`."""

    def __init__(self, pack: SeriesPack, cutoff_v: float, choices: ServiceChoices) -> None:
        self._pack = pack
        self._cutoff_v = cutoff_v
        self._choices = choices
        self._bms = BmsCounter(choices)
        self._blocks: list[Array] = []
        self._allowed_c_rate = 0.0
        self._until_soc = math.inf
        self._full_charge = 0.0
        self._capacity = 1.0
        self._in_service = False
        self.time_s = 0.0
        self.charge_c_rate = choices.charge_c_rate
        self._measure()

    @property
    def soc(self) -> float:
        return 1 + (self._pack.charge - self._full_charge) / self._capacity

    def take(self) -> Truth:
        """What has happened since the last call. The first row repeats the last of that call."""
        table = np.concatenate(self._blocks, axis=1)
        self._blocks = [table[:, -1:]]
        scalars = len(Truth._fields) - 1
        return Truth._make([*table[:scalars], table[scalars:]])

    def rest(self, duration_s: float) -> None:
        while duration_s > 1e-3:
            span_s = min(duration_s, _REST_BLOCK_S)
            # The steps grow, as the voltage relaxes fastest at first.
            dt_s = span_s * np.diff(np.linspace(0, 1, _REST_STEPS + 1) ** 3)
            self._run(np.zeros(_REST_STEPS), dt_s)
            duration_s -= span_s

    def drive(self, c_rate: Array) -> None:
        """Follow a value per `DRIVE_STEP_S`. The trip ends early at the lowest SoC, or at a cell's cut-off."""
        self._until_soc = math.inf
        stop = None
        while len(c_rate) and stop is not _Stop.EMPTY:
            block = c_rate[: round(_BLOCK_S / DRIVE_STEP_S)]
            if self.soc > _NO_BRAKING_SOC or stop is _Stop.LIMIT:  # The friction brakes take over for a minute.
                block = np.minimum(block[: round(60 / DRIVE_STEP_S)], 0)
            steps, stop = self._run(block, DRIVE_STEP_S)
            c_rate = c_rate[steps:]

    def plug_in(self, until_soc: float = math.inf) -> None:
        """Start the charger afresh, for `charge` or `exchange`. By default only its voltage limit stops it."""
        self._allowed_c_rate = self.charge_c_rate
        self._until_soc = until_soc

    def charge(self, longest_s: float) -> None:
        end_s = self.time_s + longest_s
        while self._allowed_c_rate and (left := int(min(end_s - self.time_s, _BLOCK_S) / CHARGE_STEP_S)) > 0:
            self._supply(np.full(left, math.inf))

    def exchange(self, c_rate: Array) -> None:
        """Follow a value per `CHARGE_STEP_S` as far as the pack can. The grid takes and gives the rest."""
        stop = None
        while len(c_rate):
            block = c_rate[: round(_BLOCK_S / CHARGE_STEP_S)]
            if stop is _Stop.EMPTY or self.soc < self._choices.lowest_soc + 0.005:
                block = np.maximum(block, 0)
            steps, stop = self._supply(block)
            c_rate = c_rate[steps:]

    def _supply(self, offered_c_rate: Array) -> tuple[int, _Stop | None]:
        """Run a block through the charger."""
        c_rate = np.minimum(offered_c_rate, self._allowed_c_rate)
        steps, stop = self._run(c_rate, CHARGE_STEP_S)
        if stop is _Stop.HABIT:
            self._allowed_c_rate = 0.0
        elif stop is _Stop.LIMIT:
            taper = self._choices.taper
            self._allowed_c_rate = _CUTBACK[taper] * c_rate[steps]
            if self._allowed_c_rate < (_TAPER_END_C_RATE if taper == "cv" else _LAST_STEP_SHARE * self.charge_c_rate):
                self._allowed_c_rate = 0.0
                self._bms.set_full(self.soc)
        return steps, stop

    def _run(self, c_rate: Array, dt_s: float | Array) -> tuple[int, _Stop | None]:
        """Take the steps before the first that would break a limit. Return their number, and which limit it is."""
        pack = self._pack
        if self._in_service:
            self._follow_calendar()
        course = pack.preview(c_rate, dt_s)
        soc = 1 + (course.charge - self._full_charge) / self._capacity
        lowest_v = course.cells_v.min(axis=0)
        highest_v = course.cells_v.max(axis=0)
        breaches = {
            _Stop.HABIT: (c_rate > 0) & (soc > self._until_soc),
            _Stop.LIMIT: (c_rate > 0) & (highest_v > self._choices.limit_v),
            _Stop.EMPTY: (c_rate < 0) & ((lowest_v < self._cutoff_v) | (soc < self._choices.lowest_soc)),
        }
        firsts = {stop: int(rows.argmax()) for stop, rows in breaches.items() if rows.any()}
        stop = min(firsts, key=firsts.__getitem__, default=None)
        steps = firsts[stop] if stop else len(c_rate)
        if steps:
            elapsed_s = np.cumsum(np.broadcast_to(dt_s, c_rate.shape)[:steps])
            truth = Truth(
                time_s=self.time_s + elapsed_s,
                c_rate=c_rate[:steps],
                mean_cell_v=course.cells_v[:, :steps].mean(axis=0),
                min_cell_v=lowest_v[:steps],
                max_cell_v=highest_v[:steps],
                temperature_c=course.temperature_c[:steps],
                bms_soc=self._bms.count(self.soc, soc[:steps], elapsed_s),
                soc=soc[:steps],
                soh=np.full(steps, self._capacity * pack.retention),
                cells_v=course.cells_v[:, :steps],
            )
            self._blocks.append(np.vstack(truth))
            self.time_s += float(elapsed_s[-1])
            pack.advance(course, steps)
            if self._in_service and self.time_s > self._choices.leak_from_day * DAY_S:
                pack.leak(float(elapsed_s[-1]))
        return steps, stop

    def _follow_calendar(self) -> None:
        """Cold at dawn and warm in the afternoon, with spells of weather on top; and the slow loss of capacity."""
        days = self.time_s / DAY_S
        swing_k = 3 * math.sin(math.tau * days / 8.7) - 2 * math.cos(math.tau * days)
        self._pack.ambient_c = self._choices.ambient_c + swing_k
        self._pack.retention = (1 - self._choices.fade_per_year) ** (days / 365)

    def _measure(self) -> None:
        """Charge at the usual temperature, and discharge slowly at room temperature. None of it is kept."""
        pack = self._pack
        choices = self._choices
        size = float(pack.cell.capacity[0])
        pack.ambient_c = choices.ambient_c
        # No maker fits a charger that gives up far from full, as a fast one with no taper would on LFP's plateau.
        most = self._charge_fully(min(_SLOW_C_RATE, choices.charge_c_rate))
        c_rate = choices.charge_c_rate
        while (full := self._charge_fully(c_rate)) < most - (1 - _LEAST_FILL) * size and c_rate > _SLOW_C_RATE:
            c_rate *= 0.8

        pack.ambient_c = ROOM_C
        pack.settle(full)
        course = pack.preview(np.full(3000, -_SLOW_C_RATE), 1.5 * size * 3600 / _SLOW_C_RATE / 3000)
        empty = course.charge[np.argmax(course.cells_v.min(axis=0) < self._cutoff_v)]
        self._full_charge = full
        self._capacity = float(full - empty)

        pack.settle(full - (1 - min(choices.start_soc, choices.habit_soc)) * self._capacity)
        self._in_service = True
        self._bms = BmsCounter(choices)
        self._blocks = []
        self.time_s = -1.0
        self.rest(1.0)
        self.take()

    def _charge_fully(self, c_rate: float) -> float:
        self.charge_c_rate = c_rate
        self._pack.settle(-0.5 * float(self._pack.cell.capacity[0]))
        self.plug_in()
        self.charge(2 * DAY_S)
        return self._pack.charge
