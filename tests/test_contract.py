"""What users' programs rely on, pinned line by line in contract.txt.

A line may be added with a new feature: `python tests/test_contract.py` does that. None may change or go once released.
"""

import inspect
import io
import json
import re
import tempfile
from pathlib import Path

import msgspec
import pytest
from typer.main import get_command

import bms_bridge
import bms_runtime
from bms_bridge import Reading, Sample
from bms_bridge.can.signal_map import SignalMap
from bms_bridge.sources.registry import source_class, source_names
from bms_export.c_target.folder import SOURCES
from bms_export.cli import app as export_app
from bms_hil.bench.figures import FIGURES
from bms_hil.bench.scenario import Scenario
from bms_hil.cli import app as hil_app
from bms_hil.plants.fmu import FmuMap
from bms_hil.pytest_plugin import bms_bench
from bms_runtime import load_cell, status
from bms_runtime.alarms.names import ALARMS
from bms_runtime.commands.main import app as bms_app
from bms_runtime.daemon.config import Config, read_config
from bms_runtime.daemon.outputs.discovery import discovery_messages
from bms_runtime.daemon.outputs.routes import route
from bms_runtime.daemon.pack import Pack
from bms_runtime.daemon.roster import Roster
from bms_runtime.daemon.state import FAILED, LINK_LOST, STOPPED, WAITING
from bms_runtime.daemon.storage.pack_state import restore_pack
from bms_runtime.inference.backends import BACKENDS
from bms_runtime.loading import built_in_names
from bms_training.cli import app as train_app
from helpers import bms, simulate, write_log

CONTRACT = Path(__file__).with_name("contract.txt")
APPS = {"bms": bms_app, "bms-train": train_app, "bms-export": export_app, "bms-hil": hil_app}


def parameters(name, function):
    """Each on a line of its own, so that adding an optional one changes none."""
    yield f"python {name}"
    for place, one in enumerate(inspect.signature(function).parameters.values()):
        if one.name != "self":
            default = "" if one.default is one.empty else f" = {one.default!r}"
            yield f"python {name}({'by name' if one.kind is one.KEYWORD_ONLY else place}: {one.name}{default})"


def python_names():
    for package in (bms_bridge, bms_runtime):
        yield from (f"python {package.__name__}.{name}" for name in package.__all__)
    things = {name: getattr(package, name) for package in (bms_bridge, bms_runtime) for name in package.__all__}
    yield from (f"python Estimate.{name}" for name in things.pop("Estimate").__struct_fields__)
    del things["Cell"], things["InputError"]  # One is opaque, and the other an exception like any.
    for name, thing in things.items():
        yield from parameters(name, thing)
        for member, value in vars(thing).items() if inspect.isclass(thing) else ():
            if not member.startswith("_"):
                found = getattr(thing, member)
                callable_ = inspect.isfunction(found) and not isinstance(value, property)
                yield from parameters(f"{name}.{member}", found) if callable_ else [f"python {name}.{member}"]
    yield from parameters("bms_bench", bms_bench.__wrapped__(Path()))


def commands():
    for program, app in APPS.items():
        group = get_command(app)
        yield program, group
        yield from ((f"{program} {name}", command) for name, command in group.commands.items())


def flags():
    for name, command in commands():
        yield f"command {name}"
        for one in command.params:
            if not getattr(one, "hidden", False):
                default = " (required)" if one.required else "" if one.default is None else f" = {one.default}"
                yield f"command {name} {one.opts[0]}{default}"


def settings(path, kind):
    for part in (*getattr(kind, "types", ()), *filter(None, [getattr(kind, "item_type", None)])):
        yield from settings(path, part)
    yield from (f"{path} = {value}" for value in getattr(kind, "values", ()))
    path += f"[{kind.tag}]" if getattr(kind, "tag", None) else ""
    for field in getattr(kind, "fields", ()):
        yield f"{path}.{field.name}" + " (required)" * field.required
        yield from settings(f"{path}.{field.name}", field.type)


def in_c():
    """The public names of the headers, and the order of the status bits."""
    for header in (SOURCES / "bms_estimator.h", SOURCES / "bms_link.h"):
        code = re.sub(r"/\*.*?\*/", "", header.read_text(), flags=re.S)
        yield from (f"c {name}" for name in re.findall(r"\b(?:bms|BMS)_\w+", code) if not name.endswith("_H"))
    yield from (f"c status bit {bit} {name}" for bit, name in enumerate(status.IN_FIRMWARE))


def files():
    kinds = {"daemon": Config, "scenario": Scenario, "signal_map": SignalMap, "fmu_map": FmuMap}
    kinds |= {f"source[{name}]": source_class(name).settings_type for name in source_names()}
    for name, kind in kinds.items():
        yield from settings(f"setting {name}", msgspec.inspect.type_info(kind))


def keys(path, value):
    if isinstance(value, dict):
        for name, part in value.items():
            yield f"{path} .{name}" if " ." not in path else f"{path}.{name}"
            yield from keys(f"{path} .{name}" if " ." not in path else f"{path}.{name}", part)
    elif isinstance(value, list) and value:
        yield from keys(f"{path}[]", value[0])


def outputs(folder):
    cell = load_cell("samsung-30t")
    samples = [moment.sample for trip in simulate(cell, 8) for moment in trip]
    log, plan = write_log(folder / "log.csv", samples), folder / "plan.csv"
    plan.write_text("Test Time / s,Current / A\n0,-2\n")
    tables = {name: folder / f"{name}.csv" for name in ("out", "cycles", "qv", "curve", "bdf")}
    bms("replay", log, "--cell", "samsung-30t", *(f"--{name}={tables[name]}" for name in ("out", "cycles", "qv")))
    start = write_log(folder / "start.csv", [Sample(at, 4.0 - at / 4000, -2.0, 25) for at in range(0, 401, 2)])
    bms("convert", start, "--out", tables["bdf"])
    for command, *more in (
        ("inspect", start),
        ("discharge", start, "--plan", plan, "--out", tables["curve"]),
        ("forecast", tables["cycles"], "--chemistry", "nmc", "--capacity", 3),
    ):
        yield from keys(f"json bms {command}", json.loads(bms(command, *more, "--json").stdout))
    for name, path in tables.items():
        columns = path.read_text().partition("\n")[0].split(",")
        yield from (
            f"column {name} {at}: {column}"
            for at, column in enumerate(columns[: len(columns) if name == "out" else 36])
        )
    yield from routes(folder, cell, samples)


def routes(folder, cell, samples):
    (folder / "bms.toml").write_text(
        "[[packs]]\nname = 'ID'\ncell = 'x'\nsource = {}\n[mqtt]\nhost = 'h'\ndevice = 'D'"
    )
    config = read_config(folder / "bms.toml")
    pack = Pack(config.packs[0], restore_pack(config.packs[0], cell, folder, True), folder, config.storage, stale_s=1e6)
    last_loaded = max(at for at, sample in enumerate(samples) if sample.current_a < -1)
    for sample in samples[: last_loaded - 40]:
        signals = {"temperature_c.1": 25.0, "cell_v.1": sample.voltage_v}
        pack.take(Reading(*sample[:3], signals, clock="device"), 0.0)

    def ask(path, method="GET", body=b""):
        request = {"PATH_INFO": path, "REQUEST_METHOD": method, "CONTENT_TYPE": "application/json"}
        return route(request | {"wsgi.input": io.BytesIO(body)}, Roster([pack])).body

    for path in (
        "/health",
        "/api/state",
        "/api/fleet",
        *(f"/api/packs/ID/{n}" for n in ("state", "history", "cycles", "alarms", "cells", "forecast", "voltages")),
    ):
        yield from (line for line in keys(f"route GET {path}", json.loads(ask(path))) if "[]." not in line)
    yield from (f"route GET /api/words .{name}" for name in json.loads(ask("/api/words")))
    for path in ("/api/fleet.csv", "/api/packs/ID/history.csv"):
        yield from (f"route GET {path} {name}" for name in ask(path).decode().partition("\n")[0].split(","))
    mission = b'{"time_s": [0], "current_a": [-1], "duration_s": 60}'
    yield from keys("route POST /api/packs/ID/plan", json.loads(ask("/api/packs/ID/plan", "POST", mission)))
    yield from keys(
        "route POST /api/packs/ID/acknowledge",
        {"alarms": json.loads(ask("/api/packs/ID/acknowledge", "POST"))["alarms"]},
    )
    yield f"route GET / {ask('/')[:15].decode().lower()}"
    yield from (
        f"metric {line.split()[2]}" for line in ask("/metrics").decode().split("\n") if line.startswith("# TYPE")
    )
    yield from (f"topic {topic}" for topic, _ in discovery_messages(config.mqtt, config.packs[0], "", ""))
    pack.store.close(30)


def surface(folder):
    names = {"status": status.MEANINGS, "cell": built_in_names(), "backend": BACKENDS, "figure": FIGURES}
    listed = [f"{kind} {name}" for kind, some in names.items() for name in some]
    listed += [f"status {name}" for name in (WAITING, FAILED, STOPPED, LINK_LOST)]
    listed += [f"alarm {bit}: {name}" for bit, name in enumerate(ALARMS)]
    return dict.fromkeys([*python_names(), *flags(), *files(), *in_c(), *outputs(folder), *listed])


def test_the_public_surface_is_the_pinned_one(tmp_path):
    now, pinned = surface(tmp_path), CONTRACT.read_text().splitlines()
    assert [line for line in pinned if line not in now] == [], "users rely on these"
    assert [line for line in now if line not in pinned] == [], "pin these, if they are to be supported for good"


@pytest.mark.parametrize(("name", "command"), dict(commands()).items(), ids=lambda one: one if type(one) is str else "")
def test_every_help_has_an_example_that_parses(name, command):
    examples = command.epilog.partition(": ")[2].split("; ")
    for program, *words in (example.partition(" > ")[0].split() for example in examples):
        group = get_command(APPS[program])
        chosen = words.pop(0) if words[0] in group.commands else "build"
        assert name in (program, f"{program} {chosen}")
        assert group.commands[chosen].make_context(chosen, words).params


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        lines = dict.fromkeys(CONTRACT.read_text().splitlines()) | surface(Path(scratch))
    CONTRACT.write_text("".join(f"{line}\n" for line in lines))
