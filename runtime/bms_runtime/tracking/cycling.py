"""What the stream shows of each cycle besides its capacity: the charge before it, the rest after that, and Q(V).

Charges are shares of the nominal capacity.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bms_runtime.features.history import QV_POINTS, Curves
from bms_runtime.profile import CellProfile
from bms_runtime.tracking.usage import REST_C

_LEAST_CHARGE = 0.1
_RELAXATION_S = 600.0
_UNDER_FULL_V = 0.1  # Under load the voltage is below this at once.
_SETTLING = 0.05  # Until this much is drawn from a partial charge, the voltage falls by polarisation and not by charge.
_LEAST_POINTS = 6
_STEPS = 10_000  # Curves are stored as whole numbers of these per capacity, which keeps the saved state small.


class Curve(NamedTuple):
    """The charge drawn as a discharge first fell to each voltage of the grid, from the point `first` downwards."""

    cycles: float
    first: int
    drawn: list[int]


@dataclass(slots=True)
class Charging:
    """Since the last discharge."""

    from_empty: bool = False
    charge: float = 0.0
    rate_by_charge: float = 0.0
    rest_s: float = 0.0
    rested_from_v: float | None = None
    relaxation_drop_v: float | None = None

    def add(self, rate_c: float, dt_s: float, voltage_v: float) -> None:
        if rate_c > REST_C:
            self.charge += rate_c * dt_s / 3600
            self.rate_by_charge += rate_c**2 * dt_s / 3600
            self.rest_s, self.rested_from_v, self.relaxation_drop_v = 0.0, voltage_v, None
        elif rate_c < -REST_C or not dt_s:
            self.rested_from_v = None
        elif self.rested_from_v is not None and self.charge > _LEAST_CHARGE:
            self.rest_s += dt_s
            if self.rest_s >= _RELAXATION_S:
                self.relaxation_drop_v, self.rested_from_v = self.rested_from_v - voltage_v, None

    @property
    def rate_c(self) -> float | None:
        """Weighted by charge, so that a long taper counts for little."""
        return self.rate_by_charge / self.charge if self.charge > _LEAST_CHARGE else None


@dataclass(slots=True)
class Sweep:
    """The Q(V) curve of the discharge under way. A partial one covers only a window of the grid."""

    first: int = 0
    drawn: list[int] = field(default_factory=list)
    last_v: float | None = None
    last_drawn: float = 0.0

    def add(self, profile: CellProfile, voltage_v: float, drawn: float, from_full: bool) -> None:
        """`voltage_v` is what it would be under the discharge's mean load."""
        top_v, step_v = _grid_v(profile)
        while (point := self.first + len(self.drawn)) < QV_POINTS and voltage_v <= top_v - point * step_v:
            if not self.drawn and not from_full and drawn < _SETTLING:
                self.first += 1
                continue
            fall_v = max((self.last_v or voltage_v) - voltage_v, 1e-9)
            back = min((top_v - point * step_v - voltage_v) / fall_v, 1.0)
            self.drawn.append(round(_STEPS * (drawn - back * (drawn - self.last_drawn))))
        self.last_v, self.last_drawn = voltage_v, drawn

    def voltage_at_v(self, profile: CellProfile, drawn: float) -> float | None:
        if not self.drawn:
            return None
        top_v, step_v = _grid_v(profile)
        return top_v - step_v * (self.first + float(np.interp(drawn * _STEPS, self.drawn, range(len(self.drawn)))))

    def curve(self, cycles: float) -> Curve | None:
        return Curve(cycles, self.first, self.drawn) if len(self.drawn) >= _LEAST_POINTS else None


def _grid_v(profile: CellProfile) -> tuple[float, float]:
    """Its top and its step."""
    top_v = profile.full_v - _UNDER_FULL_V
    return top_v, (top_v - profile.cutoff_v) / (QV_POINTS - 1)


def common_curves(curves: list[Curve]) -> Curves | None:
    """On the window of voltages that most of them cover, counted from its top and flat outside it."""
    if not curves:
        return None
    spare = len(curves) // 5
    top = sorted(curve.first for curve in curves)[-1 - spare]
    end = sorted(curve.first + len(curve.drawn) for curve in curves)[spare]
    whole = [curve for curve in curves if curve.first <= top and curve.first + len(curve.drawn) >= end]
    if end - top < _LEAST_POINTS or not whole:
        return None
    points = np.arange(QV_POINTS)[::-1].clip(top, end - 1)
    charge = np.array([np.array(curve.drawn)[points - curve.first] for curve in whole]) / _STEPS
    return Curves(np.array([curve.cycles for curve in whole]), charge - charge[:, -1:], discharging=True)
