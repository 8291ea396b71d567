"""A pack's limits, with the gaps filled from its cell."""

from dataclasses import dataclass

from bms_bridge import InputError
from bms_runtime.cell import Cell
from bms_runtime.daemon.config import Limits

# What nearly every lithium cell may do. A datasheet usually allows more.
_DISCHARGE_C, _CHARGE_C = 3.0, 1.0
_OVER_FULL_V = 0.05


@dataclass(frozen=True)
class Ratings:
    limits: Limits
    min_cell_v: float
    max_cell_v: float
    max_discharge_a: float
    max_charge_a: float

    @staticmethod
    def of(cell: Cell, limits: Limits) -> "Ratings":
        profile, one_c_a = cell.profile, cell.profile.nominal_capacity_ah * cell.parallel
        ratings = Ratings(
            limits,
            limits.min_cell_v or profile.cutoff_v,
            limits.max_cell_v or profile.full_v + _OVER_FULL_V,
            limits.max_discharge_a or _DISCHARGE_C * one_c_a,
            limits.max_charge_a or _CHARGE_C * one_c_a,
        )
        if not ratings.min_cell_v < ratings.max_cell_v < 5.5:
            raise InputError("limits.min_cell_v and max_cell_v are one cell's volts, the first under the second.")
        for name in ("temperature_c", "charge_temperature_c"):
            if getattr(limits, f"min_{name}") >= getattr(limits, f"max_{name}"):
                raise InputError(f"limits.min_{name} must be under max_{name}.")
        return ratings

    def temperature_range_c(self, charging: bool) -> tuple[float, float]:
        limits = self.limits
        if not charging:
            return limits.min_temperature_c, limits.max_temperature_c
        return (
            max(limits.min_temperature_c, limits.min_charge_temperature_c),
            min(limits.max_temperature_c, limits.max_charge_temperature_c),
        )
