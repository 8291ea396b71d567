"""What is known of a type of cell before it is measured."""

from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta

from bms_runtime.cell.chemistry import CHEMISTRIES, Chemistry
from bms_runtime.cell.ecm import Circuit

PROFILE_VERSION = 1
_Positive = Annotated[float, Meta(gt=0)]


@dataclass(frozen=True, slots=True)
class CellProfile:
    name: str
    chemistry: str
    nominal_capacity_ah: _Positive
    slow_capacity_ah: _Positive
    cutoff_v: _Positive
    full_v: _Positive
    circuit: Circuit
    credit: str
    # False where the circuit is borrowed from another cell, so the filter trusts it less.
    fitted: bool = True
    # True where a borrowed circuit has been given this cell's own open-circuit curve and capacity.
    ocv_measured: bool = False
    format_version: int = PROFILE_VERSION

    def __post_init__(self) -> None:
        if self.chemistry not in CHEMISTRIES:
            raise ValueError(f"Unknown chemistry '{self.chemistry}'")

    @property
    def traits(self) -> Chemistry:
        """Its chemistry's row of the table."""
        return CHEMISTRIES[self.chemistry]
