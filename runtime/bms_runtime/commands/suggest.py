"""A log's suggested cell, as flags and in words."""

from pathlib import Path

from bms_bridge import InputError, LogOptions
from bms_bridge.audit import Audit
from bms_bridge.logs import open_log
from bms_runtime.suggestion import Suggestion, suggest_cell

CHECK = "Check this against the datasheet, and give the rated capacity: SoH is measured against it."


def suggestion_for(path: Path, options: LogOptions) -> Suggestion | None:
    with open_log(path, options) as log:
        return suggest_cell(Audit().tidied(log.batches))


def flags_of(found: Suggestion) -> str:
    capacity = "AH" if found.capacity_ah is None else f"{found.capacity_ah:g}"
    return f"--chemistry {found.chemistry} --series {found.series} --capacity {capacity}"


def no_cell_error(path: Path, options: LogOptions) -> InputError:
    """A guess is never used unasked, as its estimates would look as sure as any."""
    found = suggestion_for(path, options)
    choose = "Choose the cell in exactly one way: --cell, --bundle, or --chemistry with --capacity."
    if found is None:
        return InputError(f"{choose} {path} does not show what it is.")
    return InputError(f"{choose} {path} suggests: {flags_of(found)}. {' '.join(found.reasons)} {CHECK}")
