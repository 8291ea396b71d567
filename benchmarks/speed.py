"""Speed and memory on one core: beside ProgPy, for a thousand packs, and of the daemon and the replay as processes."""

import sys

import speed_beside_progpy
import speed_of_processes
import speed_packs
from common import parser, print_table

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--python", default=sys.executable, help="of the install whose processes are measured")
    given = options.parse_args()
    parts = (
        speed_beside_progpy.figures(given.data, given.role),
        speed_packs.figures(given.python),
        speed_of_processes.figures(given.python),
    )
    print_table(["Figure", "Measured", "Target"], (list(row) for part in parts for row in part))
