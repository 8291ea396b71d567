"""The Q(V) curve of each discharge: the charge drawn, as a share of the nominal capacity, against the voltage."""

from dataclasses import dataclass, field

import msgspec
import numpy as np

from bms_runtime.cell.profile import CellProfile
from bms_runtime.soh import tuning
from bms_runtime.soh.history import QV_POINTS, Curves

_UNDER_FULL_V = 0.1  # Under load the voltage is below this at once.
_LEAST_POINTS = 6
_STEPS = 10_000  # Curves are kept as whole numbers of these per capacity, which keeps the stored state small.


class QvCurve(msgspec.Struct, frozen=True):
    """The charge drawn as a discharge first fell to each voltage of the grid, from the point `first` downwards."""

    cycles: float
    first: int
    drawn: list[int]


@dataclass(slots=True)
class QvSweep:
    """The curve of the discharge under way. A partial one covers only a window of the grid."""

    first: int = 0
    drawn: list[int] = field(default_factory=list)
    last_v: float | None = None
    last_drawn: float = 0.0

    def add(self, profile: CellProfile, voltage_v: float, drawn: float, from_full: bool) -> None:
        """`voltage_v` is what it would be under the discharge's mean load."""
        top_v, step_v = _grid_v(profile)
        while (point := self.first + len(self.drawn)) < QV_POINTS and voltage_v <= top_v - point * step_v:
            if not self.drawn and not from_full and drawn < tuning.SETTLING_CHARGE:
                self.first += 1
                continue
            fall_v = max((self.last_v or voltage_v) - voltage_v, 1e-9)
            back = min((top_v - point * step_v - voltage_v) / fall_v, 1.0)
            self.drawn.append(round(_STEPS * (drawn - back * (drawn - self.last_drawn))))
        self.last_v = voltage_v
        self.last_drawn = drawn

    def voltage_at_v(self, profile: CellProfile, drawn: float) -> float | None:
        if not self.drawn:
            return None
        top_v, step_v = _grid_v(profile)
        return top_v - step_v * (self.first + float(np.interp(drawn * _STEPS, self.drawn, range(len(self.drawn)))))

    def curve(self, cycles: float) -> QvCurve | None:
        return QvCurve(cycles, self.first, self.drawn) if len(self.drawn) >= _LEAST_POINTS else None


def _grid_v(profile: CellProfile) -> tuple[float, float]:
    """The top and the step of the grid of voltages."""
    top_v = profile.full_v - _UNDER_FULL_V
    return top_v, (top_v - profile.cutoff_v) / (QV_POINTS - 1)


def common_curves(curves: list[QvCurve]) -> Curves | None:
    """The curves on the window of voltages that most of them cover, counted from its top and flat outside it."""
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
