"""A BMS's protections, warnings and switches, under names that all protocols share."""

import math

_WORDS = {
    **dict.fromkeys(("true", "on", "yes", "closed"), 1.0),
    **dict.fromkeys(("false", "off", "no", "open"), 0.0),
}


def flag_state(written: object) -> float | None:
    """1.0 or 0.0 for a number or a word, and None for anything else."""
    text = str(written).strip().lower()
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return _WORDS.get(text)
    return None if math.isnan(number) else float(number != 0)
