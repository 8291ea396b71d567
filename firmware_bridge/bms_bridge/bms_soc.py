"""A BMS's own SoC: the names that it goes by, and its scale."""

import re
import unicodedata
from functools import lru_cache

import numpy as np

# By symbol: what a full pack reads, and the other spellings.
_UNITS = {
    "1": (1.0, "fraction frac pu p.u. 0-1 0..1"),
    "%": (100.0, "percent percentage perc pct 0-100 0-100% 0..100"),
    "permille": (1000.0, "permil \u2030 0.1%"),
    "ppm": (1e6, ""),
}
_SYMBOLS = {spelling: symbol for symbol, (_, others) in _UNITS.items() for spelling in (symbol, *others.split())}
SOC_SYMBOLS = ", ".join(_UNITS)

_OWNER = "(veh|vehicle|hv|pack|battery|batt?|system)"
_SOC = "(soc|stateofcharge(soc)?|ladezustand)"
# In order of preference. Each must match the whole name, which keeps out a reference, a target or a limit.
_NAMES = (
    f"{_OWNER}?bms{_OWNER}?{_SOC}|{_SOC}bms",
    f"{_OWNER}{{0,2}}{_SOC}|{_SOC}{_OWNER}",
    f"(r|relative){_SOC}",
)
_BRACKETED = re.compile(r"(.*?)\s*(?:[(\[]([^()\[\]]*)[)\]]|(?:/|, | in )([^()/]+))")
_SUFFIXED = re.compile(r"(.*?)[\s_]*(%|\u2030|percent(?:age)?|perc|pct|permille|fraction|frac)")
_NO_UNIT = ("-", "soc")
_OVERSHOOT = 1.2  # Some BMSs count a little past full.
_CODES = 2  # A BMS may have this many values that mean "not available", such as 255.


def soc_symbol(unit: str) -> str | None:
    """The symbol of a unit as it is written, or None if it is no unit of SoC."""
    return _SYMBOLS.get(re.sub(r"[\s()\[\]]", "", unicodedata.normalize("NFKC", unit).lower()))


def reading_at_full(symbol: str) -> float:
    return _UNITS[symbol][0]


def split_name(name: str) -> tuple[str, str]:
    """The name's letters and digits in lower case, and its unit, which may be empty or unknown."""
    plain = unicodedata.normalize("NFKC", name[:80]).lower().strip()
    found = _BRACKETED.fullmatch(plain) or _SUFFIXED.fullmatch(plain)
    stem, unit = (found[1], "".join(found.groups("")[1:]).strip()) if found else (plain, "")
    return re.sub(r"[\W_]", "", stem), "" if unit in _NO_UNIT else unit


@lru_cache(maxsize=1024)  # A board sends the same names in every line.
def name_rank(name: str) -> int | None:
    """Lower is surer. None for a name that is not that of a BMS's SoC."""
    stem = split_name(name)[0]
    return next((rank for rank, pattern in enumerate(_NAMES) if re.fullmatch(pattern, stem)), None)


class _Tally:
    """How many values lay in a range, and the first few that differed."""

    def __init__(self) -> None:
        self.count = 0
        self.distinct: set[float] = set()

    def add(self, values: np.ndarray) -> None:
        self.count += len(values)
        if len(self.distinct) <= _CODES:
            self.distinct.update(np.unique(values)[: _CODES + 1].tolist())


class SocScale:
    """Turns the values of one column into fractions, and says where their scale is in doubt.

    With no stated unit, the values so far decide. While they cannot, as 0 and 1 cannot, the SoC is unknown.

    Args:
        name: The column's name, for warnings.
        symbol: Its unit, or None where none is stated.
        fix: The sentence that tells a user how to state the unit.
    """

    def __init__(self, name: str, symbol: str | None, fix: str) -> None:
        self.symbol = symbol
        self._name = name
        self._fix = fix
        self._stated = symbol is not None
        self._foreign = False
        self._like_fractions = _Tally()
        self._like_percents = _Tally()
        self._like_neither = _Tally()
        self._highest = 0.0
        self._misread = False
        self._in_range = 0
        self._out_of_range = 0

    def fractions(self, values: np.ndarray) -> np.ndarray:
        """The next values, from 0 to 1, with NaN for unknown."""
        finite = values[np.isfinite(values)]
        self._highest = finite.max(initial=self._highest)
        if not (self._stated or self._foreign):
            self._decide(finite)
        if self.symbol is None:
            return np.full(len(values), np.nan)
        soc = values / reading_at_full(self.symbol)
        known = (soc >= 0) & (soc <= 1)
        self._in_range += int(known.sum())
        self._out_of_range += len(finite) - int(known.sum())
        return np.where(known, soc, np.nan)

    def fraction(self, value: float) -> float:
        """The same for one value. It is many times quicker once the scale is settled."""
        settled = self._stated or len(self._like_percents.distinct) > _CODES
        if self.symbol and settled and 0 <= (soc := value / reading_at_full(self.symbol)) <= 1:
            self._highest = max(self._highest, value)
            self._like_percents.count += not self._stated
            self._in_range += 1
            return soc
        return float(self.fractions(np.array([value]))[0])

    def _decide(self, values: np.ndarray) -> None:
        fractions = self._like_fractions
        percents = self._like_percents
        neither = self._like_neither
        fractions.add(values[(values > 0) & (values <= _OVERSHOOT) & (values != 1)])
        percents.add(values[(values > _OVERSHOOT) & (values <= 100 * _OVERSHOOT)])
        neither.add(values[values > 100 * _OVERSHOOT])
        if len(neither.distinct) > _CODES and neither.count > fractions.count + percents.count:
            # Such as tenths of a per cent, which would pass for per cent once the pack is nearly empty.
            self._foreign = True
            self.symbol = None
        elif len(percents.distinct) > _CODES or percents.count > fractions.count:
            self._misread |= self.symbol == "1"
            self.symbol = "%"
        elif fractions.count and self.symbol is None:
            self.symbol = "1"

    @property
    def doubt(self) -> str | None:
        """The warning that the values so far call for. It holds no count, as a live source logs each new wording."""
        problem = self._problem()
        return problem and f"'{self._name}' {problem}. {self._fix}"

    def _problem(self) -> str | None:
        if self.symbol is None:
            if self._highest > 0:
                return "has no unit, and its values show neither a fraction nor per cent, so the BMS's SoC is unknown"
        elif self._misread:
            return "turned out to be in per cent, after its first values were misread as fractions"
        elif self._out_of_range > self._in_range:
            return f"is mostly outside 0 to {reading_at_full(self.symbol):g}, where the BMS's SoC is unknown"
        elif self.symbol == "1" and not self._stated:
            return "has no unit, and was read as a fraction"
        elif len(self._like_percents.distinct) <= _CODES and self._like_fractions.count > self._like_percents.count:
            return "has no unit, and was read in per cent for its first values, but most look like fractions"
        elif self.symbol != "1" and 0 < self._highest <= 1:
            return f"was read in {self.symbol}, as stated, but never passes 1, so may be a fraction"
        return None
