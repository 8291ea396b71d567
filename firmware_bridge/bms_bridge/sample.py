"""One measurement of a cell or a pack."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np


class Sample(NamedTuple):
    """One measurement of a cell or a pack. The values hold for the interval that ends at `time_s`.

    Only the first four attributes are fields. The others are what a log may give besides; see `with_extras`.

    Attributes:
        time_s: The time, from any origin.
        voltage_v: The voltage at the terminals.
        current_a: The current. Positive charges.
        temperature_c: The cell's temperature, or None where it is not measured.
        bms_soc: The BMS's own SoC from 0 to 1, or None.
        cell_voltages_v: Each cell's voltage, at its number less 1, with NaN for unknown. None if none is known.
        cell_min_v: The lowest cell's voltage as the BMS reports it, or None.
        cell_max_v: The highest cell's, likewise.
        probes_c: Every probe on the cells, each in a fixed place, with NaN for unknown. It is empty where there is
            no probe but that of `temperature_c`.
        flags: The BMS's protections, warnings and switches that are known, by signal, as 1.0 or 0.0.
    """

    time_s: float
    voltage_v: float
    current_a: float
    temperature_c: float | None = None

    @property
    def bms_soc(self) -> float | None:
        return None

    @property
    def cell_voltages_v(self) -> np.ndarray | None:
        return None

    @property
    def cell_min_v(self) -> float | None:
        return None

    @property
    def cell_max_v(self) -> float | None:
        return None

    @property
    def probes_c(self) -> tuple[float, ...]:
        return ()

    @property
    def flags(self) -> Mapping[str, float]:
        return MappingProxyType({})


# A named tuple can declare only fields and properties, so the properties above give the extras their types.
# Plain class attributes then replace them: those are quicker to read, and a sample's own values override them.
_DEFAULTS = {name: one.__get__(Sample(0, 0, 0)) for name, one in vars(Sample).items() if isinstance(one, property)}
for _name, _default in _DEFAULTS.items():
    setattr(Sample, _name, _default)


class SampleWithExtras(Sample):
    """A sample with more beside its four fields, so that it unpacks and compares as a plain one does."""

    def _replace(self, **changes: Any) -> Any:
        return with_extras(Sample(*self)._replace(**changes), **vars(self))

    __replace__ = _replace  # For `copy.replace`.

    def __repr__(self) -> str:
        extras = "".join(f", {name}={value!r}" for name, value in vars(self).items())
        return f"{super().__repr__()[:-1]}{extras})"


def new_sample(fields: tuple[Any, ...], extras: dict[str, Any]) -> Sample:
    """For readers, which need speed: nothing is checked, and `extras` becomes the sample's own."""
    if not extras:
        return tuple.__new__(Sample, fields)
    found = tuple.__new__(SampleWithExtras, fields)
    found.__dict__ = extras
    return found


def with_extras(sample: Sample, **extras: Any) -> Sample:
    """The same sample, with further attributes.

    Args:
        sample: Its four fields are kept, and so are the extras that are not named.
        **extras: Any of `Sample`'s attributes that are not fields. None takes one away.

    Raises:
        TypeError: A name is not one of those.
    """
    if unknown := extras.keys() - _DEFAULTS.keys():
        raise TypeError(f"A sample has no extra '{min(unknown)}'. Choose from {', '.join(_DEFAULTS)}.")
    merged = getattr(sample, "__dict__", {}) | extras
    if merged.get("flags") is not None:
        merged["flags"] = dict(merged["flags"])  # A read-only view could not be deep-copied.
    return new_sample(sample, {name: value for name, value in merged.items() if value is not None})


def with_bms_soc(sample: Sample, bms_soc: float | None) -> Sample:
    """The same sample with that SoC, or with none where it is unknown or not from 0 to 1."""
    return with_extras(sample, bms_soc=bms_soc if bms_soc is not None and 0 <= bms_soc <= 1 else None)
