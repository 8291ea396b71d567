"""Fleets: the real daemon with a thousand MQTT packs and with 250 serial ports, and `bms fleet` on Dask."""

import sys
from pathlib import Path

import scale_cluster
import scale_daemon
from common import parser, print_table

if __name__ == "__main__":
    options = parser(__doc__, roles=False)
    options.add_argument("--python", default=sys.executable, help="of the install whose daemon is measured")
    options.add_argument("--only", nargs="+", choices=["mqtt", "cells", "serial", "cluster"])
    given = options.parse_args()
    program = Path(given.python).with_name("bms")
    parts = {
        "mqtt": scale_daemon.over_mqtt(program, cells=False),
        "cells": scale_daemon.over_mqtt(program, cells=True),
        "serial": scale_daemon.on_ports(program),
        "cluster": scale_cluster.figures(given.data),
    }
    print_table(["Figure", "Measured", "Target"], (list(row) for name in given.only or parts for row in parts[name]))
