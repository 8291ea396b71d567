"""A pack's limits, with the gaps filled from its cell."""

from dataclasses import dataclass
from functools import cached_property

from bms_bridge import InputError
from bms_bridge.settings import Finite, NotNegative, Positive, Settings
from bms_runtime.cell.cell import Cell
from bms_runtime.power import tuning


class Limits(Settings):
    """Voltages are one cell's, and currents the pack's. None takes its value from the cell."""

    min_cell_v: Positive | None = None
    max_cell_v: Positive | None = None
    max_discharge_a: Positive | None = None
    max_charge_a: Positive | None = None
    min_temperature_c: Finite = -20.0
    max_temperature_c: Finite = 60.0
    min_charge_temperature_c: Finite = 0.0
    max_charge_temperature_c: Finite = 45.0
    min_time_to_go_s: NotNegative = 300.0
    alarm_after_s: NotNegative = 3.0
    clear_after_s: NotNegative = 10.0


@dataclass(frozen=True)
class Ratings:
    limits: Limits
    min_cell_v: float
    max_cell_v: float
    max_discharge_a: float
    max_charge_a: float
    discharge_range_c: tuple[float, float]
    charge_range_c: tuple[float, float]

    @cached_property
    def electrical(self) -> tuple[float, float, float, float]:
        return self.min_cell_v, self.max_cell_v, self.max_discharge_a, self.max_charge_a

    @staticmethod
    def of(cell: Cell, limits: Limits) -> "Ratings":
        """It raises InputError for limits that contradict each other."""
        ratings = Ratings(
            limits,
            limits.min_cell_v or cell.profile.cutoff_v,
            limits.max_cell_v or cell.profile.full_v + tuning.OVER_FULL_V,
            limits.max_discharge_a or tuning.DISCHARGE_C_RATE * cell.pack_capacity_ah,
            limits.max_charge_a or tuning.CHARGE_C_RATE * cell.pack_capacity_ah,
            (limits.min_temperature_c, limits.max_temperature_c),
            (
                max(limits.min_temperature_c, limits.min_charge_temperature_c),
                min(limits.max_temperature_c, limits.max_charge_temperature_c),
            ),
        )
        if not ratings.min_cell_v < ratings.max_cell_v < 5.5:
            raise InputError("limits.min_cell_v and max_cell_v are one cell's volts, the first under the second.")
        for name in ("temperature_c", "charge_temperature_c"):
            if getattr(limits, f"min_{name}") >= getattr(limits, f"max_{name}"):
                raise InputError(f"limits.min_{name} must be under max_{name}.")
        return ratings
