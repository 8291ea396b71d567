"""What is known of a type of cell before it is measured."""

from dataclasses import dataclass
from typing import Annotated, Literal, get_args

from msgspec import Meta

from bms_runtime.circuit import Circuit

PROFILE_VERSION = 1
Chemistry = Literal["nmc", "nca", "lco", "lfp"]
CHEMISTRIES: tuple[Chemistry, ...] = get_args(Chemistry)
_Positive = Annotated[float, Meta(gt=0)]


@dataclass(frozen=True, slots=True)
class CellProfile:
    name: str
    chemistry: Chemistry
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
