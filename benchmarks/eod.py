"""Every end-of-discharge figure: the Dynaformer paper's protocol, then the live estimator beside its baselines."""

from pathlib import Path

import eod_live
import eod_paper
import eod_parts
import eod_progpy
import eod_service
from common import parser

PARTS = ("simulated", "measured", "live", "parts", "progpy", "drones", "reserve", "left-out")

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="print only these tables")
    options.add_argument("--runs", nargs="*", type=Path, default=[], help="runs of bms-train curve to score as well")
    options.add_argument("--bundles", nargs="*", type=Path, default=[], help="other live networks, for the parts")
    options.add_argument("--cells", nargs="+", help="of the measured cells, only these")
    given = options.parse_args()
    if "simulated" in given.only:
        eod_paper.print_simulated(given.runs, given.role)
    if "measured" in given.only:
        eod_paper.print_measured(given.data, given.role, given.cells, given.runs)
    if "live" in given.only:
        eod_live.print_tables(given.data, given.role, given.cells)
    if "parts" in given.only:
        eod_parts.print_parts(given.data, given.role, given.bundles)
    if "progpy" in given.only:
        eod_progpy.print_comparison(given.data, given.role)
    if "drones" in given.only:
        eod_service.print_drones(given.data)
    if "reserve" in given.only:
        eod_service.print_reserves(given.data)
    if "left-out" in given.only:
        eod_service.print_left_out(given.data)
