"""Finding the pack's own full: by the knee of a flat curve, or by where its charges keep ending."""

from dataclasses import dataclass

import numpy as np

from bms_runtime.cell.curve_priors import KNOTS
from bms_runtime.cell.ecm import EcmState
from bms_runtime.cell.profile import CellProfile
from bms_runtime.signals.tuning import REST_C_RATE
from bms_runtime.soc.learning import keyframes as kf
from bms_runtime.soc.learning import tuning
from bms_runtime.util.arrays import Array


@dataclass(slots=True)
class KneeWatch:
    """The steep rise of the voltage just before full, which a charger meets whether or not it tapers."""

    at_knee: bool = False
    near_knee: bool = False  # The rise has begun, so a charger that stops now has stopped at its limit.
    # Of the last few per cent of this charge. The voltage has had the resistive drop taken off.
    base_v: float | None = None
    base_c_rate: float = 0.0

    def add(self, profile: CellProfile, voltage_v: float, state: EcmState[float], dt_s: float, v_per_c: float) -> bool:
        """Take a sample, and return whether it is the first at the knee. `v_per_c` is the cell's steady resistance."""
        knee = profile.traits.full_knee
        assert knee
        was = self.at_knee
        c_rate = state.c_rate
        open_v = voltage_v - v_per_c * max(c_rate, state.slow_c_rate, 0.0)
        quiet = abs(c_rate) < knee.taper_c_rate and abs(state.slow_c_rate) < 1.25 * knee.taper_c_rate
        self.at_knee = quiet and open_v > knee.rested_v
        self.at_knee |= self.near_knee and c_rate < REST_C_RATE and dt_s > 0
        self.near_knee = False
        if not dt_s or c_rate < -REST_C_RATE:
            self.base_v = None
        elif knee.charging_v and c_rate > REST_C_RATE and state.slow_c_rate > c_rate / 2:
            if self.base_v is None:
                self.base_v = open_v
                self.base_c_rate = c_rate
            gain = min(c_rate * dt_s / 3600 / tuning.KNEE_MEMORY_CHARGE, 1.0)
            self.base_v += gain * (open_v - self.base_v)
            self.base_c_rate += gain * (c_rate - self.base_c_rate)
            # A rise of the current raises the voltage too.
            rising = open_v - self.base_v > tuning.KNEE_RISE_V and c_rate < 1.1 * self.base_c_rate
            begun = open_v - self.base_v > tuning.KNEE_RISE_V / 3 and c_rate < 1.1 * self.base_c_rate
            self.near_knee = begun and open_v > knee.charging_v and voltage_v > knee.rested_v + tuning.LEAST_LIMIT_V
            far_up = open_v > knee.charging_v + 2 * tuning.KNEE_RISE_V and c_rate < 0.4
            self.at_knee |= open_v > knee.charging_v and (rising or (far_up and abs(c_rate - state.fast_c_rate) < 0.02))
        return self.at_knee and not was


def drop_early_knees(frames: Array) -> None:
    """Of the charge under way: those that it has since gone too far past."""
    charging = frames[max(np.flatnonzero(frames[:, kf.C_RATE] <= 0), default=0) :]
    since = charging[::-1, kf.CHARGE].cumsum()[::-1] - charging[:, kf.CHARGE]
    early = (charging[:, kf.AT_KNEE] > 0) & (since > tuning.PAST_KNEE_CHARGE)
    early[0] &= charging[0, kf.C_RATE] > 0
    charging[early, kf.AT_KNEE] = 0.0
    charging[early, kf.ANCHOR_SIGMA] = 0.0


@dataclass(slots=True)
class ChargeEnds:
    """Where charges end, as open-circuit voltages, which stay true while the learned scale of SoC changes."""

    full_v: float | None = None
    lower_ends: int = 0  # In a row.
    last_end_v: float = 0.0
    highest_v: float = 0.0  # That the pack has ever been at.
    # Of the rise under way.
    trough_soc: float = 1.0
    peak_soc: float = 0.0
    peak_v: float = 0.0
    most_c_rate: float = 0.0
    most_v: float = 0.0  # At the terminals.

    @property
    def rising(self) -> bool:
        """Whether a charge has brought the pack this high, and may yet end here."""
        return self.peak_soc - self.trough_soc > tuning.LEAST_RISE_SOC

    def add(self, soc: float, ocv_v: float, voltage_v: float, c_rate: float, least_v: float) -> None:
        """Take the latest keyframe. An end under `least_v` is a habit."""
        self.highest_v = max(self.highest_v, min(ocv_v, voltage_v))
        if soc > self.peak_soc:
            self.peak_soc = soc
            self.peak_v = ocv_v
        self.most_c_rate = max(self.most_c_rate, c_rate)
        self.most_v = max(self.most_v, voltage_v)
        over = soc < self.peak_soc - 0.03
        tapered = REST_C_RATE < c_rate < tuning.TAPER_SHARE * self.most_c_rate and not over
        tapered &= voltage_v > self.most_v - tuning.HELD_V
        if self.rising and self.peak_soc > tuning.LEAST_FULL_SOC and self.peak_v > least_v:
            if tapered and (self.full_v is None or self.peak_v > self.full_v):
                self.full_v = max(self.peak_v, self.highest_v - tuning.SAME_FULL_V)
            elif over and (self.full_v is not None or self.peak_v > least_v + tuning.UNTAPERED_FULL_V):
                self._end(self.peak_v)
        if over or soc < self.trough_soc:
            self.trough_soc = soc
            self.peak_soc = soc
            self.most_c_rate = 0.0
            self.most_v = 0.0

    def full_soc(self, curve_v: Array, given_v: float | None) -> float:
        """The pack's own full on the scale of this curve. `given_v` is the charger's voltage, if the user gave it."""
        rising_v = np.maximum.accumulate(curve_v) + 1e-6 * np.arange(len(KNOTS))
        if given_v is not None:
            return float(np.interp(given_v - tuning.TAPER_DROP_V, rising_v, KNOTS))
        if self.full_v is None:
            return max(float(np.interp(self.highest_v - tuning.TAPER_DROP_V, rising_v, KNOTS)), 1.0)
        # A full pack is often first seen under load, when it is no longer quite full.
        full_v = min(max(self.highest_v, self.full_v), self.full_v + tuning.TAPER_DROP_V)
        return float(np.interp(full_v, rising_v, KNOTS))

    def _end(self, end_v: float) -> None:
        """One charge may have been cut short, so it takes two that agree."""
        repeated = abs(end_v - self.last_end_v) < tuning.SAME_FULL_V
        self.last_end_v = end_v
        if self.full_v is None:
            if repeated and end_v > self.highest_v - tuning.SAME_FULL_V:
                self.full_v = end_v
        elif end_v > self.full_v - tuning.SAME_FULL_V:
            self.full_v += (end_v - self.full_v) * (0.5 if end_v > self.full_v else 0.1)
            self.lower_ends = 0
        else:
            self.lower_ends += 1
            if self.lower_ends >= tuning.LOWER_FULL_CHARGES:
                self.full_v = end_v
                self.highest_v = end_v
