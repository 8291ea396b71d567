"""Keyframes: a pack's past as means over a few per cent of charge each, chained by the charge counted between them.

Charges are shares of the nominal capacity, as the sensor read them.
"""

import math
from dataclasses import dataclass

import numpy as np

from bms_runtime.cell.ecm import FAST_TAU_S, EcmState, coldness
from bms_runtime.signals.clock import UNKNOWN_GAP_S
from bms_runtime.signals.live import Signals
from bms_runtime.soc.learning import tuning
from bms_runtime.util.arrays import Array

COLUMNS = (
    # The link from the keyframe before. These add up when one is dropped.
    "charge",
    "hours",  # Over which that was counted.
    "variance",  # Of the count.
    "gap_s",
    "unseen",  # What the last load would have drawn early in the gaps.
    "moved_variance",  # Not 0 where a gap is taken to hide a trip or a charge.
    # Means.
    *("voltage_v", "c_rate", "spread_c_rate", "slow_c_rate", "diffusion_c_rate", "hysteresis", "coldness"),
    "unsettled",  # From 1 at the end of a gap to 0.
    "samples",
    "pulse_v_per_c",  # From quick steps of current; 0 if there were none.
    "pulse_sigma",
    "bms_soc",  # -1 if unknown.
    "at_knee",
    # A SoC that is known otherwise than by the voltage. Its sigma is 0 if there is none.
    "anchor_soc",
    "anchor_sigma",
    "cycles_ago",
    "soc",  # The present estimate, on the scale of the prior curve.
)
(
    CHARGE, HOURS, VARIANCE, GAP_S, UNSEEN, MOVED_VARIANCE,
    VOLTAGE_V, C_RATE, SPREAD_C_RATE, SLOW_C_RATE, DIFFUSION_C_RATE, HYSTERESIS, COLDNESS,
    UNSETTLED, SAMPLES, PULSE_V_PER_C, PULSE_SIGMA, BMS_SOC, AT_KNEE,
    ANCHOR_SOC, ANCHOR_SIGMA, CYCLES_AGO, SOC,
) = range(len(COLUMNS))  # fmt: skip
_LINK = slice(CHARGE, MOVED_VARIANCE + 1)
_SETTLING_S = 300.0
_LEAST_SWING_C_RATE = 0.03
_SOC_BINS = 20


@dataclass(slots=True)
class Sums:
    """Of the open keyframe, each weighted by time. A "swing" is a value less its last 10 s."""

    first_charge: float
    first_v: float
    first_c_rate: float
    span_s: float = 0.0
    samples: int = 0
    charge: float = 0.0
    hours: float = 0.0
    voltage_v: float = 0.0
    c_rate: float = 0.0
    c_rate_squared: float = 0.0
    slow_c_rate: float = 0.0
    diffusion_c_rate: float = 0.0
    hysteresis: float = 0.0
    temperature_c: float = 0.0
    swing_squared: float = 0.0
    swing_by_voltage: float = 0.0
    voltage_swing_squared: float = 0.0
    bms_soc: float = 0.0
    bms_span_s: float = 0.0


@dataclass(slots=True)
class Framer:
    """Makes keyframes of samples. Its counts run from the middle of the last keyframe."""

    charge: float = 0.0
    hours: float = 0.0
    variance: float = 0.0
    gap_s: float = 0.0
    unseen: float = 0.0
    since_gap_s: float = 0.0
    last_c_rate: float = 0.0
    smooth_v: float = 0.0
    smooth_c_rate: float = 0.0
    sums: Sums | None = None

    def pass_gap(self, signals: Signals, before: EcmState[float], gap_s: float) -> None:
        """Call it with no keyframe open. `before` is the circuit's state as the gap began."""
        self.gap_s += gap_s
        self.since_gap_s = 0.0
        self.smooth_v = signals.voltage_v
        self.smooth_c_rate = signals.c_rate
        busy_h = min(gap_s, tuning.UNSEEN_S) / 3600
        busy_c_rate = max(abs(before.diffusion_c_rate), abs(self.last_c_rate), abs(signals.c_rate))
        if gap_s != UNKNOWN_GAP_S:  # A clock that starts over is most often a reboot.
            self.unseen += max(-before.diffusion_c_rate, 0.0) * busy_h
        self.variance += (busy_c_rate * min(busy_h, tuning.UNSEEN_S / 7200) / 2) ** 2

    def add(self, signals: Signals, state: EcmState[float], dt_s: float, bms_soc: float | None) -> bool:
        """Take a sample, and return whether the open keyframe is due to close."""
        c_rate = signals.c_rate
        sums = self.sums
        if sums is None:
            sums = Sums(self.charge, self.smooth_v, state.slow_c_rate)
            self.sums = sums
        hours = dt_s / 3600
        self.charge += c_rate * hours
        self.hours += hours
        # A sample stands for its whole interval, so a dynamic current that is logged slowly is counted badly.
        missed = (c_rate - self.last_c_rate) * hours * (dt_s / 20 if dt_s < 20 else 1.0)
        self.variance += missed * missed / 2
        if signals.clock.is_long(dt_s):  # The same current at both ends does not prove that it flowed in between.
            self.variance += (c_rate * hours) ** 2
        self.last_c_rate = c_rate
        self.since_gap_s += dt_s
        swing_c_rate = c_rate - self.smooth_c_rate
        swing_v = signals.voltage_v - self.smooth_v
        gain = -math.expm1(-dt_s / FAST_TAU_S)
        self.smooth_c_rate += gain * swing_c_rate
        self.smooth_v += gain * swing_v
        weight = dt_s or 1.0
        sums.span_s += weight
        sums.samples += 1
        sums.charge += weight * self.charge
        sums.hours += weight * self.hours
        sums.voltage_v += weight * signals.voltage_v
        sums.c_rate += weight * state.c_rate
        sums.c_rate_squared += weight * state.c_rate * state.c_rate
        sums.slow_c_rate += weight * state.slow_c_rate
        sums.diffusion_c_rate += weight * state.diffusion_c_rate
        sums.hysteresis += weight * state.hysteresis
        sums.temperature_c += weight * signals.cell_c
        sums.swing_squared += weight * swing_c_rate * swing_c_rate
        sums.swing_by_voltage += weight * swing_c_rate * swing_v
        sums.voltage_swing_squared += weight * swing_v * swing_v
        if bms_soc is not None:
            sums.bms_soc += weight * bms_soc
            sums.bms_span_s += weight
        moved = abs(self.charge - sums.first_charge)
        if moved >= tuning.FRAME_CHARGE or sums.span_s >= tuning.FRAME_S:
            return True
        if self.variance > tuning.FRAME_SIGMA**2 and sums.span_s >= tuning.EARLY_FRAME_S:
            return True
        # At a knee, a mean over the usual charge would lie off the curve.
        return (
            abs(self.smooth_v - sums.first_v) > tuning.FRAME_V
            and moved > tuning.FRAME_CHARGE / 8
            and abs(state.c_rate - sums.first_c_rate) + abs(state.fast_c_rate - state.slow_c_rate) < 0.06
        )

    def close(self) -> Array | None:
        """Return the open keyframe, if there is one."""
        sums = self.sums
        if sums is None:
            return None
        span_s = sums.span_s
        c_rate = sums.c_rate / span_s
        frame = np.zeros(len(COLUMNS))
        frame[:MOVED_VARIANCE] = (sums.charge / span_s, sums.hours / span_s, self.variance, self.gap_s, self.unseen)
        frame[VOLTAGE_V:PULSE_V_PER_C] = (
            sums.voltage_v / span_s,
            c_rate,
            math.sqrt(max(sums.c_rate_squared / span_s - c_rate**2, 0.0)),
            sums.slow_c_rate / span_s,
            sums.diffusion_c_rate / span_s,
            sums.hysteresis / span_s,
            coldness(sums.temperature_c / span_s),
            math.exp(-max(self.since_gap_s - span_s / 2, 0.0) / _SETTLING_S),
            sums.samples,
        )
        if sums.samples > 4 and sums.swing_squared > _LEAST_SWING_C_RATE**2 * span_s and sums.swing_by_voltage > 0:
            # Signals out of step bias one regression down and its inverse up, so the truth lies between the two.
            least_v_per_c = sums.swing_by_voltage / sums.swing_squared
            most_v_per_c = sums.voltage_swing_squared / sums.swing_by_voltage
            frame[PULSE_V_PER_C] = math.sqrt(least_v_per_c * most_v_per_c)
            frame[PULSE_SIGMA] = 0.15 + abs(math.log(most_v_per_c / least_v_per_c))
        frame[BMS_SOC] = sums.bms_soc / sums.bms_span_s if sums.bms_span_s else -1.0
        frame = frame.round(9)  # To keep the stored state small.
        self.charge -= frame.item(CHARGE)
        self.hours -= frame.item(HOURS)
        self.variance = 0.0
        self.gap_s = 0.0
        self.unseen = 0.0
        self.sums = None
        return frame


def trips(frames: Array) -> list[Array]:
    """Views of the stretches between the gaps that hid a trip or a charge. None is empty."""
    return [trip for trip in np.split(frames, np.flatnonzero(frames[:, MOVED_VARIANCE])) if len(trip)]


def latest_trip(frames: Array) -> Array:
    starts = frames[:, MOVED_VARIANCE].nonzero()[0]
    return frames[starts[-1] :] if len(starts) else frames


def thinned(frames: Array) -> Array:
    """Without one keyframe: an old one, close to its neighbours, at a SoC that is often visited.

    Rare depths tell most of the capacity, and the knee most of the SoC.
    """
    soc = frames[:, SOC]
    bins = (soc.clip(0, None) * _SOC_BINS).astype(int)
    steps = np.abs(np.diff(soc, prepend=soc[0], append=soc[-1]))
    apart = np.minimum(steps[:-1] + steps[1:], tuning.THINNED_SOC) + tuning.FRAME_CHARGE / 2
    crowding = np.bincount(bins)[bins] ** 0.5 * (frames[:, CYCLES_AGO] + tuning.MEMORY_CYCLES) / apart
    crowding[(frames[:, ANCHOR_SIGMA] > 0) & (np.roll(frames[:, ANCHOR_SIGMA], 1) == 0)] /= 4
    drop = int(crowding[: -tuning.RECENT_FRAMES].argmax())
    there_and_back = min(abs(frames[drop, CHARGE]), abs(frames[drop + 1, CHARGE]))
    kept = np.delete(frames, drop, axis=0)
    kept[drop, _LINK] += frames[drop, _LINK]
    kept[drop, VARIANCE] += 2 * tuning.COUNT_SIGMA**2 * there_and_back
    return kept
