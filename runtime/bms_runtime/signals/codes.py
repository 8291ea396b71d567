"""The values that a BMS sends for "not available": a word of all ones, in whatever scale and offset it uses."""

import math

# Words of 10 to 16 bits. Those of 15 and 16, and the values just under them, have the same leading digits.
_WORDS = (1023, 2047, 4095, 8191, 16_383, 65_535)
_STEPS = (1.0, 2.0, 2.5, 5.0)  # Of one bit, times any power of ten.
_FINENESS = 40_000  # Parts of a decade. One part either way lets a log round to five digits.
_DIGITS = frozenset(
    round(math.log10(word * step) % 1 * _FINENESS) + slack for word in _WORDS for step in _STEPS for slack in (-1, 0, 1)
)
_VOLTAGE_OFFSETS_V = (0.0, 1.0, 2.0)
_CURRENT_OFFSETS_A = (0.0, -1000.0, -1600.0)
# A byte that counts from 0, -40 or -50 °C, a word in hundredths, and a display's nines.
_PROBE_CODES_C = frozenset((127, 204, 205, 214, 215, 254, 255, 327.67, 655.35, 999, 999.9))
_ANY_PROBE_C = (-100.0, 1500.0)
_ZERO_BYTE_C = -40.0
_NEAR_ZERO_BYTE_C = -30.0


def is_voltage_code(voltage_v: float) -> bool:
    """For a voltage that is out of its range. Inside it, a true reading may have the same digits."""
    return voltage_v == 0 or _is_all_ones(voltage_v, _VOLTAGE_OFFSETS_V)


def is_current_code(current_a: float) -> bool:
    """For a current that is over its rating. Its sign may have been turned."""
    return _is_all_ones(abs(current_a), _CURRENT_OFFSETS_A)


def is_probe_code(probe_c: float, last_c: float | None) -> bool:
    """Just -40 °C is true only of a pack that was last seen nearly as cold."""
    if probe_c == _ZERO_BYTE_C:
        return last_c is None or last_c > _NEAR_ZERO_BYTE_C
    return not _ANY_PROBE_C[0] < probe_c < _ANY_PROBE_C[1] or round(probe_c, 3) in _PROBE_CODES_C


def _is_all_ones(value: float, offsets: tuple[float, ...]) -> bool:
    found = [round(math.log10(abs(value - offset)) % 1 * _FINENESS) for offset in offsets if value != offset]
    return not _DIGITS.isdisjoint(found)
