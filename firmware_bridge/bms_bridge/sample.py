"""One measurement of a cell or a pack."""

from typing import NamedTuple


class Sample(NamedTuple):
    """One measurement of a cell or a pack. The values hold for the interval that ends at `time_s`.

    Attributes:
        time_s: The time, from any origin.
        voltage_v: The voltage at the terminals.
        current_a: The current. Positive charges.
        temperature_c: The cell's temperature, or None where it is not measured.
    """

    time_s: float
    voltage_v: float
    current_a: float
    temperature_c: float | None = None
