"""The few lines that say which Modbus registers are a pack's."""

from typing import Annotated, Literal

import msgspec

from bms_bridge.flags import check_flag_names
from bms_bridge.options import Sign
from bms_bridge.sampler import MAX_CELLS
from bms_bridge.settings import Finite, Settings

Table = Literal["holding", "input", "coils", "discrete"]
WordOrder = Literal["high-first", "low-first"]
MAX_ENTRIES = 4096
_REGISTERS = 1 << 16


class Register(Settings):
    """The value is the raw number times `scale`, plus `offset`. `count` takes that many in a row."""

    register: Annotated[int, msgspec.Meta(ge=0, lt=_REGISTERS)]
    table: Table | None = None
    type: Literal["u16", "s16", "u32", "s32", "f32"] | None = None
    count: Annotated[int, msgspec.Meta(ge=1, le=MAX_CELLS)] = 1
    scale: Finite | None = None
    offset: Finite = 0.0
    bits: tuple[Annotated[int, msgspec.Meta(ge=0, le=31)], ...] = ()
    not_available: tuple[Finite, ...] = ()
    active: tuple[Finite, ...] = ()

    def __post_init__(self) -> None:
        if self.register + self.count * self.width > _REGISTERS:
            raise ValueError("it runs past register 65535; lower register or count")
        if self.bits and (self.type == "f32" or max(self.bits) >= 16 * self.width):
            raise ValueError("bits are 0 to 15, or up to 31 with type = 'u32'")

    @property
    def width(self) -> int:
        return 2 if self.type in ("u32", "s32", "f32") else 1


Registers = Register | list[Register]


class RegisterMap(Settings):
    version: Literal[1] = 1
    table: Table = "holding"
    word_order: WordOrder = "high-first"
    max_gap: Annotated[int, msgspec.Meta(ge=0, le=123)] = 0
    max_count: Annotated[int, msgspec.Meta(ge=2, le=125)] = 125
    sign: Sign = "charge-positive"
    voltage: Register | None = None
    current: Register | None = None
    soc: Register | None = None
    cell_min: Register | None = None
    cell_max: Register | None = None
    cells: Registers | None = None
    temperatures: Registers | None = None
    charge_switch: Registers | None = None
    discharge_switch: Registers | None = None
    protections: dict[str, Registers] | None = None
    warnings: dict[str, Registers] | None = None

    def __post_init__(self) -> None:
        if not (self.voltage or self.current):
            raise ValueError("give a register for voltage, for current, or for both")
        if self.soc and self.soc.scale is None:
            raise ValueError("soc needs the scale that makes it a fraction, as scale = 0.01 for per cent")
        for key in ("voltage", "current", "soc", "cell_min", "cell_max"):
            if (given := getattr(self, key)) and given.count > 1:
                raise ValueError(f"{key} is one value, so takes no count; for two registers, set type = 'u32' or 's32'")
        check_flag_names(*(self.protections or ()), *(self.warnings or ()))
