"""One measurement of a cell or a pack."""

from typing import NamedTuple


class Sample(NamedTuple):
    """Positive current charges. The values hold for the interval that ends at `time_s`."""

    time_s: float
    voltage_v: float
    current_a: float
    temperature_c: float | None = None
