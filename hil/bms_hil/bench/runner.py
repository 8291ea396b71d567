"""One scenario, from its file to its result."""

import math
import struct
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import msgspec
import numpy as np

from bms_bridge import InputError
from bms_bridge.sources.registry import source_class
from bms_hil.bench import scenario as kinds
from bms_hil.bench.duty import Duty, Moment, own_full_soc
from bms_hil.bench.faults import Line, Sensors
from bms_hil.bench.figures import FIGURES, measure, measure_cuts
from bms_hil.bench.firmware import Firmware, NoWire
from bms_hil.bench.plants import PackPlant
from bms_hil.bench.results import Result, judge, known_misses, unbarred
from bms_hil.bench.setup import Options, for_firmware, pack_config, protocol_of, tests_saving, write_config
from bms_hil.bench.targets import Attached, DaemonDied, RealTime, Stepped, Target
from bms_hil.bench.trace import Trace
from bms_hil.bench.wires import CanWire, SerialWire, Wire
from bms_hil.rig.devices import DEVICES, PackState
from bms_hil.rig.ports import VirtualPort
from bms_runtime.alarms.names import ALARMS
from bms_runtime.daemon.cells import load_pack_cell
from bms_runtime.daemon.config import PackConfig
from bms_runtime.power.ratings import Ratings


def check_scenario(path: Path, options: Options) -> kinds.Scenario:
    """What can be found wrong without running it."""
    scenario = kinds.read_scenario(path)
    for key, given, known in (
        ("limits", scenario.limits, FIGURES),
        ("expect", scenario.expect.alarms + scenario.expect.may_alarm, ALARMS),
    ):
        if wrong := next((name for name in given if name not in known), None):
            raise InputError(f"{path}: {key}: '{wrong}' is not one of {', '.join(known)}.")
    paced = options.real_time or scenario.real_time or options.attach
    for number, fault in enumerate(scenario.faults):
        if (paced and isinstance(fault, kinds.ClockJump)) or (options.attach and isinstance(fault, kinds.Kill)):
            raise InputError(f"{path}: faults[{number}] needs a daemon that the bench runs in lock-step. Leave it out.")
    if options.firmware:
        if paced or any(isinstance(fault, kinds.ClockJump) for fault in scenario.faults):
            raise InputError(f"{path}: emulated firmware has no clock of its own. Run this one against the daemon.")
        scenario = for_firmware(scenario, options.firmware)
    return msgspec.structs.replace(
        scenario, seed=scenario.seed if options.seed is None else options.seed, real_time=bool(paced)
    )


def run_scenario(path: Path, options: Options) -> Result:
    scenario, started_s = check_scenario(path, options), time.monotonic()
    with ExitStack() as stack:
        try:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bms-hil-")))
            result = _Run(scenario, pack_config(scenario, path.parent, options), folder, options, stack).result(
                path.stem
            )
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
    result.wall_s = time.monotonic() - started_s
    return result


class _Run:
    def __init__(self, scenario: kinds.Scenario, pack: PackConfig, folder: Path, options: Options, stack: ExitStack):
        self._scenario, self._pack = scenario, pack
        plant = PackPlant(scenario, pack.series, folder, stack, own_full_soc(scenario, pack.series, folder))
        one_c_a, self._cutoff_v = plant.capacity_ah * pack.parallel, pack.cutoff_v or plant.cutoff_v
        pack.cutoff_v = self._cutoff_v  # A user knows where their own pack cuts off.
        config = write_config(scenario, pack, folder)
        self._soh_scale = plant.capacity_ah / load_pack_cell(pack).profile.nominal_capacity_ah
        self._duty, self._sensors = Duty(scenario, plant, one_c_a, self._cutoff_v), Sensors(scenario, one_c_a)
        self._device, self._line = DEVICES[protocol_of(scenario)](), Line(scenario)
        self._wire, self._target = _connect(scenario, pack, config, options)
        stack.callback(self._wire.unplug)
        stack.callback(self._target.kill)
        self._plugged = self._running = True
        self._begun: set[int] = set()  # Faults, by their numbers.
        self._saves, self._saved, self._arrived = 0, None, False

    def result(self, name: str) -> Result:
        scenario, trace, died, before_s = self._scenario, Trace(), [], 0.0
        try:
            self._target.start(0.0)
            for moment in self._duty:
                self._strike(moment.time_s)
                self._exchange(moment, moment.time_s - before_s)
                before_s, state = moment.time_s, self._target.state
                connected = self._plugged and self._running and not moment.silent
                trace.add(moment, state, self._arrived, connected, self._count_saves())
                if scenario.cut_at_eod_s is not None and state and state["eod_lo_s"] is not None:
                    self._duty.cut |= state["eod_lo_s"] <= scenario.cut_at_eod_s
        except DaemonDied as error:
            tested = "firmware" if isinstance(self._target, Firmware) else "daemon"
            died = [f"the {tested} stopped at {before_s:g} s: {error}"]
        table = trace.columns(self._duty.endings, self._soh_scale, self._pack.eol_soh)
        figures = self._figures(table) if len(table["time_s"]) else {}
        failures = died or judge(scenario, figures, trace.alarms, trace.statuses, scenario.real_time)
        failures += unbarred(scenario, self._target.state)
        misses = known_misses(scenario, figures)
        return Result(
            name, figures, failures, scenario.description, scenario.limits, trace.alarms, table, misses=misses
        )

    def _figures(self, table: dict[str, np.ndarray]) -> dict[str, float]:
        figures, target = measure(table, self._scenario.settle_s), self._target
        if self._scenario.cut_at_eod_s is not None:
            figures |= measure_cuts(table, list(self._duty.endings.values()), self._cutoff_v)
        if target.latencies_s:
            figures |= {"latency_s": np.quantile(target.latencies_s, 0.99), "missed_deadlines": target.missed_deadlines}
        if isinstance(target, Firmware):
            figures["instructions_per_s"] = target.instructions / table["time_s"][-1]
            figures["most_instructions"] = target.most_instructions
            figures["stack_bytes"] = target.stack_bytes
        if isinstance(target, Attached | Firmware) or not tests_saving(self._scenario):
            del figures["saves_per_hour"]
        return {name: float(figures[name]) for name in FIGURES if not math.isnan(figures.get(name, math.nan))}

    def _strike(self, time_s: float) -> None:
        active = [fault for fault in self._scenario.faults if fault.active(time_s)]
        for number, fault in enumerate(self._scenario.faults):
            # A fault strikes at the first step after its start, even if it is shorter than a step.
            if time_s >= fault.start_s and number not in self._begun:
                self._begun.add(number)
                active.append(fault)
                self._target.date_error_s += fault.jump_s if isinstance(fault, kinds.ClockJump) else 0.0
        plugged = not any(isinstance(fault, kinds.Unplug) for fault in active)
        if plugged != self._plugged:
            (self._wire.plug if plugged else self._wire.unplug)()
        kills = [fault for fault in active if isinstance(fault, kinds.Kill)]
        if kills and self._running:
            self._target.kill(any(fault.power_cut for fault in kills))
        elif not kills and not self._running:
            self._target.start(time_s)
        self._plugged, self._running = plugged, not kills

    def _exchange(self, moment: Moment, step_s: float) -> None:
        state, self._arrived, heard = self._sensors.read(moment), False, b""

        def talk(request: bytes | None) -> bytes:
            nonlocal heard
            heard = (heard + (request or b""))[-64:]
            data = b"" if moment.silent else self._say(state, heard if request else request)
            heard = b"" if data else heard
            data = self._line.carry(moment.time_s, data) if self._plugged else b""
            self._arrived |= bool(data) and self._running
            return data

        self._target.exchange(moment.time_s, step_s, talk)

    def _say(self, state: PackState, request: bytes | None) -> bytes:
        try:
            return self._device.report(state) if request is None else self._device.answer(request, state)
        except (struct.error, ValueError) as error:
            raise InputError(
                f"link.type: this protocol cannot carry {state.voltage_v:g} V, {state.current_a:g} A and "
                f"{len(state.cells_v)} cells. Choose another, or a smaller pack or fault."
            ) from error

    def _count_saves(self) -> int:
        path = getattr(self._target, "state_file", None)
        saved = (stat.st_ino, stat.st_mtime_ns) if path and path.exists() and (stat := path.stat()) else None
        self._saves, self._saved = self._saves + (saved != self._saved), saved  # type: ignore[assignment]
        return self._saves


def _connect(
    scenario: kinds.Scenario, pack: PackConfig, config: Path, options: Options
) -> tuple[Wire | NoWire, Target]:
    if options.firmware:
        cell = load_pack_cell(pack)
        return NoWire(), Firmware(options.firmware, config.parent, cell, Ratings.of(cell, pack.limits))
    if not options.attach:
        port = VirtualPort(config.with_name("port"))
        return port, (RealTime if scenario.real_time else Stepped)(config, port, options.program)
    name = protocol_of(scenario)
    if not options.port or (name == "can") != bool(options.can_interface):
        raise InputError("--attach needs --port, the adapter wired to the device; and for CAN alone, --can-interface.")
    wire: Wire
    if options.can_interface:
        wire = CanWire(options.can_interface, options.port, scenario.link.get("bitrate", 500_000))
    else:
        wire = SerialWire(options.port, scenario.link.get("baud") or source_class(name).decoder_type.baud)  # type: ignore[attr-defined]
    return wire, Attached(options.attach, options.pack, options.token, wire)
