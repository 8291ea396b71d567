import csv
import gzip
import io
import json
import shutil
import time
from itertools import islice
from pathlib import Path

import pytest
from typer.testing import CliRunner

from bms_hil.experiments.lifetime import simulate_life
from bms_runtime import Estimator
from bms_runtime.commands.main import app

ROOT = Path(__file__).parent.parent
HEADER = "Test Time / s,Voltage / V,Current / A"


def needs(*tools):
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        pytest.skip(f"it needs {', '.join(missing)}; .ci/run names the packages")


def simulate(cell, count):
    return list(islice(simulate_life(cell, life_cycles=40, seed=1), count))


def write_log(path, samples):
    rows = (",".join("" if value is None else repr(float(value)) for value in sample) for sample in samples)
    path.write_text("\n".join([HEADER + ",Surface Temperature / degC", *rows]) + "\n")
    return path


def estimates(cell, samples, **options):
    return list(map(Estimator(cell, **options).step, samples))


def invoke(command, *arguments):
    """Any exception but an exit propagates, so a traceback fails the test."""
    return CliRunner().invoke(command, [str(argument) for argument in arguments], catch_exceptions=False)


def bms(*arguments):
    return invoke(app, *arguments)


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def assert_refused(result, *words):
    assert result.exit_code == 2, result.output
    for word in words:
        assert word in result.stderr


def until(probe, timeout_s=30):
    """The first true result. The time limit only ends a test that has already failed."""
    deadline_s = time.monotonic() + timeout_s
    while not (result := probe()):
        assert time.monotonic() < deadline_s, "it never happened"
        time.sleep(0.01)
    return result


def source_table(name, path):
    """The settings that read a simulated device at `path`."""
    if name == "file":
        return {"type": name, "path": str(path)}
    bus = {"interface": "slcan", "channel": str(path), "protocol": "pylontech", "bus_options": {"sleep_after_open": 0}}
    return {"type": name, "period_s": 0.05, **(bus if name == "can" else {"port": str(path)})}


def pack_toml(name, kind, more=""):
    """A four-cell pack that reads the simulated device of that kind, beside the configuration file."""
    source = f"type = '{kind}', port = '{kind}'"
    if kind.endswith("can"):
        source = f"type = 'can', interface = 'slcan', channel = '{kind}', protocol = 'pylontech', "
        source += "bus_options = { sleep_after_open = 0 }, send_estimates = true"
    cell = "" if "bundle" in more else "cell = 'samsung-30t'"
    source += ", period_s = 0.1, stale_s = 2"
    return f"[[packs]]\nname = '{name}'\n{cell}\nseries = 4\nsource = {{ {source} }}\n{more}\n"


def stored_json(path):
    return json.loads(gzip.decompress(path.read_bytes()))


def near(row, **tolerance):
    """A row that equals one with the same words and unknowns, and numbers within the tolerance."""
    return {name: pytest.approx(value, **tolerance) if type(value) is float else value for name, value in row.items()}
