"""What the BMS says of its own protection and switches."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bms_bridge.sampler import CHARGE_SWITCH, DISCHARGE_SWITCH, PROTECTION

_OPEN = {CHARGE_SWITCH: "charge_switch_open", DISCHARGE_SWITCH: "discharge_switch_open"}
# These trip at the end of a charge or a discharge, and the way back is the other direction.
_OF_CHARGE = ("voltage_high", "soc_high", ".charge_")
_OF_DISCHARGE = ("voltage_low", "soc_low")
_MOST = 64


@dataclass(slots=True)
class BmsFlags:
    standing: list[str] = field(default_factory=list)  # Each until the BMS itself takes it back.

    def read(self, flags: Mapping[str, float]) -> None:
        for name, value in flags.items():
            told = _OPEN.get(name, name)
            stands = not value if name in _OPEN else bool(value)
            if stands and told not in self.standing and len(self.standing) < _MOST:
                self.standing.append(told)
            elif not stands and told in self.standing:
                self.standing.remove(told)

    @property
    def tripped(self) -> list[str]:
        return [name for name in self.standing if name.startswith(PROTECTION)]

    @property
    def discharge_open(self) -> bool:
        return _OPEN[DISCHARGE_SWITCH] in self.standing

    @property
    def bars_charge(self) -> bool:
        return _OPEN[CHARGE_SWITCH] in self.standing or self._tripped_but(_OF_DISCHARGE)

    @property
    def bars_discharge(self) -> bool:
        return self.discharge_open or self._tripped_but(_OF_CHARGE)

    def _tripped_but(self, parts: tuple[str, ...]) -> bool:
        return any(not any(part in name for part in parts) for name in self.tripped)
