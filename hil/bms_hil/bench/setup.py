"""What the daemon under test is told."""

import json
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import msgspec

from bms_bridge import InputError
from bms_bridge.settings import convert
from bms_hil.bench import scenario as kinds
from bms_hil.bench.duty import Duty
from bms_hil.bench.plants import PackPlant
from bms_runtime.daemon import service
from bms_runtime.daemon.config import PackConfig
from bms_runtime.loading import load_bundle

_CELL_KEYS = ("cell", "chemistry", "capacity_ah", "ocv_log")


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the command line can change about every scenario."""

    seed: int | None = None
    bundle: Path | None = None
    program: Path | None = None
    firmware: Path | None = None
    real_time: bool = False
    attach: str | None = None
    pack: str | None = None
    token: str | None = None
    port: str | None = None
    can_interface: str | None = None


def pack_config(scenario: kinds.Scenario, home: Path, options: Options) -> PackConfig:
    """Only the daemon gets `options.bundle`: the plant stays what the scenario says."""
    table = scenario.pack | {"name": "bench", "source": {}}
    if bundle := options.firmware / "bundle" if options.firmware else options.bundle:
        has_cell = load_bundle(bundle).profile is not None
        table = {key: value for key, value in table.items() if not (has_cell and key in _CELL_KEYS)}
        table["bundle"] = str(bundle.resolve())
    return convert(table, PackConfig, "pack", home.resolve())


def for_firmware(scenario: kinds.Scenario, folder: Path) -> kinds.Scenario:
    """It speaks the link protocol, and knows one cell. A plant of the pack's own built-in cell becomes that one."""
    plant = scenario.plant
    if isinstance(plant, kinds.EcmPlant | kinds.FmuPlant) and plant.cell and plant.cell == scenario.pack.get("cell"):
        plant = msgspec.structs.replace(plant, cell=None, bundle=folder.resolve() / "bundle")
    return msgspec.structs.replace(scenario, plant=plant, link={"type": "link"})


def protocol_of(scenario: kinds.Scenario) -> str:
    if (name := scenario.link.get("type")) not in get_args(kinds.Protocol):
        raise InputError(f"link.type: choose from {', '.join(get_args(kinds.Protocol))}.")
    return str(name)


def tests_saving(scenario: kinds.Scenario) -> bool:
    """Otherwise the daemon is told to save seldom, as in simulated time it would do little else."""
    killed = any(isinstance(fault, kinds.Kill) for fault in scenario.faults)
    return killed or scenario.real_time or "saves_per_hour" in scenario.limits


def write_config(scenario: kinds.Scenario, pack: PackConfig, folder: Path) -> Path:
    port = str(folder / "port")
    source: dict[str, Any] = {"port": port}
    if protocol_of(scenario) == "can":
        source = {
            "interface": "slcan",
            "channel": port,
            "protocol": "pylontech",
            "bus_options": {"sleep_after_open": 0},
        }
    source |= {"period_s": min(0.9 * min(scenario.steps_s), 1.0), "stale_s": max(10, 2.5 * max(scenario.steps_s))}
    table = msgspec.to_builtins(pack, enc_hook=str) | {"source": source | scenario.link}
    if scenario.give_ocv and pack.chemistry:
        table["ocv_log"] = str(_record_ocv(scenario, pack, folder))
    storage = {"folder": "state", "save_every_s": None if tests_saving(scenario) else 86_400}
    (path := folder / "bms.toml").write_text(f"storage = {_toml(storage)}\npacks = [{_toml(table)}]\n", "utf-8")
    try:
        service.check(path)
    except InputError as error:
        raise InputError(str(error).replace("packs[0].source", "link").replace("packs[0]", "pack")) from error
    return path


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items() if v is not None) + "}"
    return json.dumps(value, ensure_ascii=False)


def _record_ocv(scenario: kinds.Scenario, pack: PackConfig, folder: Path) -> Path:
    """The slow discharge of one new cell, which a user would record on a cycler."""
    if isinstance(scenario.plant, kinds.LogPlant):
        raise InputError("give_ocv: a log cannot be discharged. Give pack.ocv_log instead.")
    plant = msgspec.structs.replace(scenario.plant, soc=1.0, ambient_c=25.0)
    slow = msgspec.structs.replace(
        scenario, plant=plant, charger=None, faults=[], repeat=1, load=[kinds.Constant(c_rate=0.1, step_s=30)]
    )
    with ExitStack() as stack:
        cell = PackPlant(slow, 1, folder, stack)
        moments = Duty(slow, cell, cell.capacity_ah, cell.cutoff_v)
        rows = [f"{m.time_s},{m.truth.cells_v[0]},{m.truth.c_rate * cell.capacity_ah}\n" for m in moments]
    (folder / "ocv.csv").write_text("Test Time / s,Voltage / V,Current / A\n" + "".join(rows))
    return folder / "ocv.csv"
