"""One measurement of a cell or a pack."""

from typing import Any, NamedTuple


class Sample(NamedTuple):
    """One measurement of a cell or a pack. The values hold for the interval that ends at `time_s`.

    Attributes:
        time_s: The time, from any origin.
        voltage_v: The voltage at the terminals.
        current_a: The current. Positive charges.
        temperature_c: The cell's temperature, or None where it is not measured.
        bms_soc: The BMS's own SoC from 0 to 1, where a log gives it, or else None. It is not one of the four fields.
    """

    time_s: float
    voltage_v: float
    current_a: float
    temperature_c: float | None = None

    @property
    def bms_soc(self) -> float | None:
        return None


# A named tuple can declare no attribute but a field or a property. So that gives the type, and this the speed.
Sample.bms_soc = None  # type: ignore[assignment, method-assign]


class SampleWithSoc(Sample):
    """A sample with the BMS's own SoC beside its four fields, so that it unpacks and compares as a plain one does."""

    bms_soc: float | None

    def _replace(self, **changes: Any) -> Any:
        return with_bms_soc(Sample(*self)._replace(**changes), self.bms_soc)

    __replace__ = _replace  # For `copy.replace`.

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, bms_soc={self.bms_soc!r})"


def with_bms_soc(sample: Sample, bms_soc: float | None) -> Sample:
    """The same four fields, with that SoC. Where it is unknown or not from 0 to 1, a plain `Sample`."""
    if bms_soc is None or not 0 <= bms_soc <= 1:
        return tuple.__new__(Sample, sample)
    found = tuple.__new__(SampleWithSoc, sample)
    found.bms_soc = bms_soc
    return found
