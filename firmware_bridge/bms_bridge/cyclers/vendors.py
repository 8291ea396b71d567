"""Whose file a table is. The maker settles what the header leaves unsaid."""

import re
from typing import NamedTuple

from bms_bridge.cyclers.names import squash
from bms_bridge.tables.table import Table


class Vendor(NamedTuple):
    """`names` is a pattern over the squashed header, whose names are each set between spaces."""

    name: str
    names: str
    preamble: str = "(?!)"
    # Whether the current may be a magnitude, with its direction in a column of states.
    unsigned: bool = False


PLAIN = Vendor("generic", "", unsigned=True)
BDF = Vendor("bdf", "")
_BDF_NAMES = (
    {"test time / s", "voltage / v", "current / a"},
    {"test_time_second", "voltage_volt", "current_ampere"},
)
_VENDORS = (
    Vendor("biologic", " (ecell|ewe)m?v | nschanges ", "(EC|BT)-Lab ASCII"),
    Vendor("basytec", "(?=.* dataset )(?=.* uv )", "Basytec"),
    Vendor("novonix", "(?=.* runtimeh )(?=.* potentialv )", "Novonix"),
    Vendor("digatron", " progr?(time|zeit) | programduration| whaccu|(?=.* timestamp )(?=.* batterytempdegc )"),
    Vendor(
        "landt",
        " datetimeisostring |(?=.* record )(?=.* testtime\\w* )|(?=.* testtime\\w* )(?=.* systime )",
        "Landt",
        unsigned=True,
    ),
    Vendor("maccor", " dpttime | m?amphr |(?=.* rec )(?=.* (md|es) )", "Maccor|Today'+s Date", unsigned=True),
    Vendor("batteryarchive", "(?=.* environmenttemperaturec )(?=.* cycleindex )"),
    Vendor(
        "neware",
        " record(id|index) |(?=.* datapoint )(?=.* (total|cumulative)time\\w* )| d?chgcap| realtime ",
        "Neware",
        unsigned=True,
    ),
    Vendor("arbin", "(?=.* testtimes? )(?=.* (datapoint|stepindex) )(?=.* (cycleindex|chargecapacity\\w*) )"),
)


def identify(table: Table) -> Vendor:
    if table.container in ("nda", "ndax"):
        return Vendor("neware", "")
    if any(names <= {name.lower() for name in table.header} for names in _BDF_NAMES):
        return BDF
    header = f" {' '.join(map(squash, table.header[:300]))} "
    by_names = (vendor for vendor in _VENDORS if re.search(vendor.names, header))
    by_preamble = (vendor for vendor in _VENDORS if re.search(vendor.preamble, table.preamble[:300], re.I))
    return next(by_names, None) or next(by_preamble, PLAIN)
