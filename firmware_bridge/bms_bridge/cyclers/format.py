"""What can be declared of a log format. The entries themselves are in `formats`."""

from dataclasses import dataclass
from typing import NamedTuple

from bms_bridge.options import Sign

NEVER = "(?!)"
# Words that mark the owner of some columns as a battery.
BATTERY = r"batt|\bbat\b|akku|bms|shunt|\bbmv|pack|\bhv\b|\bcell\b"


class Field(NamedTuple):
    """A column under a maker's own name. Of several fields with one meaning, the first that the file has counts.

    Attributes:
        pattern: Over the name's letters and digits in lower case.
        meaning: The same column as we would name it, with its unit. It may refer to the pattern's groups.
        missing: The numbers that stand for no value.
        optional: Whether it is written even when unused, and is left out if its first rows have no value.
        magnitude: Whether its sign means something else, and is dropped.
        offset: What it reads too high in some files. It is taken off where the log's temperature shows that.
        needs: A column and a pattern that one of its first values must fit, for this field to count.
    """

    pattern: str
    meaning: str
    missing: tuple[float, ...] = ()
    optional: bool = False
    magnitude: bool = False
    offset: float = 0.0
    needs: tuple[str, str] | None = None


class LongForm(NamedTuple):
    """One value to a row. Each attribute is a pattern over squashed names.

    Attributes:
        value: The column of values.
        keys: The columns that together name a signal, from its owner to its quantity.
        unit: The columns that may hold a unit. One that is a key too is left out of the name where it does.
    """

    value: str
    keys: tuple[str, ...]
    unit: str = NEVER


@dataclass(frozen=True)
class Format:
    """What a maker's files leave unsaid.

    Attributes:
        name: As `bms inspect` shows it.
        names: A pattern over the squashed header, whose names are each set between spaces.
        preamble: A pattern over the first title lines, tried if no format is known by its names.
        containers: The kinds of binary file that are always this format.
        header_at: A pattern over the file's start. The header is on the line that its group numbers, or with no
            group on the next line.
        fields: Its own names of columns.
        closed: Whether the columns that are not among `fields` are passed over.
        sign: Its convention for the current.
        unsigned: Whether the current may be a magnitude, with its direction in a column of states.
        steps: For a current with no sign, a pattern for the title lines that list each step's direction, as C or D,
            and its charge.
        instance: A pattern for the column that numbers the batteries.
        owners: Patterns, the best first, for the device to read where each name begins with one.
        grouped: Whether the row over the header names those devices.
        long_form: How to read it, if it has one value to a row.
        changes_only: Whether a value is written only when it changes, and so holds until then.
        step_time: A pattern for a time that starts over at every step.
        daily: Whether a time in numbers starts over at midnight.
        days_first: Whether 1:02:03:04 begins with days, and does not end with a fraction.
        any_time_unit: Whether its user chooses the time's unit, which the header may then omit.
        cycler: Whether it is laboratory equipment, whose unplugged probe reads 0 for good.
        guessed_units: Whether nothing is known of its units, so that assuming them is warned of.
    """

    name: str
    names: str = NEVER
    preamble: str = NEVER
    containers: tuple[str, ...] = ()
    header_at: str = NEVER
    fields: tuple[Field, ...] = ()
    closed: bool = False
    sign: Sign = "charge-positive"
    unsigned: bool = False
    steps: str = ""
    instance: str = NEVER
    owners: tuple[str, ...] = (BATTERY,)
    grouped: bool = False
    long_form: LongForm | None = None
    changes_only: bool = False
    step_time: str = NEVER
    daily: bool = False
    days_first: bool = False
    any_time_unit: bool = False
    cycler: bool = False
    guessed_units: bool = False
