"""The protocol that 48 V batteries speak to inverters, after Pylontech and SMA."""

from bms_bridge.can.frame import Frame
from bms_bridge.can.low_voltage_flags import BITS, PAIRS, REQUESTS, decode_flags
from bms_bridge.options import Sign
from bms_bridge.sampler import BMS_SOC, BMS_SOH, CELL_MAX, CELL_MIN, CURRENT, PROBE, TEMPERATURE, VOLTAGE, Values

_LIMITS, _CHARGE, _PACK, _CELLS = 0x351, 0x355, 0x356, 0x373
_COLDEST = PROBE + "2"
_HOTTEST = PROBE + "3"
# Per identifier, its 16-bit words: name, bits per unit, and whether signed.
_WORDS = {
    _LIMITS: (
        ("bms_charge_limit_v", 10, False),
        ("bms_charge_limit_a", 10, True),
        ("bms_discharge_limit_a", 10, True),
        ("bms_discharge_limit_v", 10, False),
    ),
    _CHARGE: ((BMS_SOC, 100, False), (BMS_SOH, 100, False)),
    _PACK: ((VOLTAGE, 100, True), (CURRENT, 10, True), (TEMPERATURE + "1", 10, True)),
    _CELLS: ((CELL_MIN, 1000, False), (CELL_MAX, 1000, False), (_COLDEST, 1, False), (_HOTTEST, 1, False)),
}
_FLAGS = (BITS, PAIRS, REQUESTS)


class LowVoltageDecoder:
    identifiers = sorted((*_WORDS, *_FLAGS))

    def __init__(self, sign: Sign) -> None:
        self._flip = -1 if sign == "discharge-positive" else 1
        self._full_v: float | None = None
        self._sends_cells = False
        self._flags: dict[int, Values] = {}
        self.warnings: dict[str, str] = {}
        self.names = dict.fromkeys(("voltage", "current", "temperatures"), f"{_PACK:#x}")

    def requests(self) -> list[Frame]:
        return []

    def decode(self, frame: Frame) -> Values:
        if frame.identifier in _FLAGS and not frame.extended:
            return self._merged_flags(frame)
        values: Values = {}
        words = () if frame.extended else _WORDS.get(frame.identifier, ())
        for start, (name, per_unit, signed) in zip(range(0, len(frame.data) - 1, 2), words, strict=False):
            raw = int.from_bytes(frame.data[start : start + 2], "little", signed=signed)
            values[name] = None if raw == (-0x8000 if signed else 0xFFFF) else raw / per_unit
        if BMS_SOC in values:  # Named only now, so that a log without this frame gets no empty column.
            self.names["soc"] = f"{_CHARGE:#x}"
        self._full_v = values.get("bms_charge_limit_v") or self._full_v
        if current_a := values.get(CURRENT):
            values[CURRENT] = self._flip * current_a
        if voltage_v := values.get(VOLTAGE):
            values[VOLTAGE] = self._checked_v(voltage_v)
        return self._checked_cells(values) if CELL_MIN in values else values

    def _merged_flags(self, frame: Frame) -> Values:
        """Some batteries send both layouts, and one must not clear what the other has raised."""
        values = decode_flags(frame.identifier, frame.data)
        self._flags[frame.identifier] = values
        self.names["flags"] = ", ".join(map(hex, sorted(self._flags)))
        return {name: max(said.get(name) or 0.0 for said in self._flags.values()) for name in values}

    def _checked_cells(self, values: Values) -> Values:
        # Some makers use this identifier for something else. Once it has made sense, a wild value is a wild cell.
        highest_v = values.get(CELL_MAX) or 0
        self._sends_cells |= 1 < highest_v < 5 and 0 < (values[CELL_MIN] or 0) <= highest_v
        if not self._sends_cells:
            return {}
        self.names |= dict.fromkeys(("cell_min", "cell_max"), f"{_CELLS:#x}")
        for name in (_COLDEST, _HOTTEST):
            if kelvin := values.pop(name, None):  # Zero is padding.
                values[name] = round(kelvin - 273.15, 2)
        return values

    def _checked_v(self, voltage_v: float) -> float:
        if self._full_v is None or not 0.5 < 10 * voltage_v / self._full_v < 1.2:
            return voltage_v
        self.warnings["scale"] = (
            "By its own limits this battery sends 0.1 V per bit, not 0.01 V, and is read so. "
            "Some that do also send discharge as positive: check the sign."
        )
        return round(10 * voltage_v, 1)
