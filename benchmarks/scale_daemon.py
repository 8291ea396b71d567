"""`bms run` with many packs, held to one core and measured from outside."""

import os
import select
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import msgspec
import numpy as np

from bms_bridge.mqtt.stamps import DATE_CLOCK
from bms_hil.rig.broker import Broker
from bms_hil.rig.devices import DEVICES, PackState
from bms_hil.rig.ports import VirtualPort
from bms_hil.rig.process import DaemonProcess
from bms_runtime import Sample, load_cell
from bms_runtime.daemon.config import PackConfig
from bms_runtime.daemon.members import member_file
from bms_runtime.daemon.storage.checkpoints import CHECKPOINT_FILES, compressed
from bms_runtime.daemon.storage.pack_state import PackState as Kept
from bms_runtime.daemon.timeline import Timeline
from common import Figure, cpu_s, memory_mb
from speed_packs import APART_S, CELL, PACKS, worn_pack

_SERIES = 16
_SETTLING_S = 30
_MEASURED_S = 200  # One save of each pack.
_ASKED_EVERY_S = {"api/fleet": 3, "metrics": 15}  # An open dashboard, and Prometheus.
_PORTS = 250
_PORTS_S = 30


def _start(program: Path, config: Path) -> DaemonProcess:
    core = {max(os.sched_getaffinity(0))}
    return DaemonProcess(config, program=program, preexec_fn=lambda: os.sched_setaffinity(0, core))


def _held(daemon: DaemonProcess) -> str:
    threads, descriptors = (len(list(Path(f"/proc/{daemon.process.pid}", part).iterdir())) for part in ("task", "fd"))
    return f"{threads} threads, {descriptors} descriptors"


def _store_packs(folder: Path) -> list[Sample]:
    """Each has 30 cycles behind it, and is a few seconds further into one drive than the last. Return that drive."""
    cell = load_cell(CELL, series=_SERIES)
    kept = Kept(PackConfig(name="a", source={}), cell)
    drive = worn_pack(kept.estimator, _SERIES)
    for pack in range(PACKS):
        for sample in drive[pack * APART_S : (pack + 1) * APART_S]:
            kept.estimator.step(sample)
        kept.timeline = Timeline(sample.time_s, DATE_CLOCK, time.time(), unix_s=time.time())
        files = {CHECKPOINT_FILES[0]: compressed(msgspec.json.encode(kept.checkpoint())), **member_file(str(pack))}
        (folder / str(pack)).mkdir(parents=True)
        for name, data in files.items():
            (folder / str(pack) / name).write_bytes(data)
    return drive


def _publish(broker: Broker, drive: list[Sample], cells: bool) -> None:
    """The packs take turns through each second."""
    client = broker.client()
    offsets_v = np.random.default_rng(0).normal(0, 0.002, _SERIES)
    started_s = time.time()
    for count in range(PACKS * (_SETTLING_S + _MEASURED_S)):
        second, pack = divmod(count, PACKS)
        due_s = started_s + count / PACKS
        if (wait_s := due_s - time.time()) > 0:
            time.sleep(wait_s)
        _, voltage_v, current_a, temperature_c = drive[(pack + 1) * APART_S + second]
        message = {"ts": due_s, "voltage": round(voltage_v, 3), "current": current_a, "temp": temperature_c}
        each_v = {"cells": (voltage_v / _SERIES + offsets_v).round(3).tolist()} if cells else {}
        client.publish(f"fleet/{pack}", msgspec.json.encode(message | each_v))
    while client.want_write():
        client.loop_write()


def _ask(daemon: DaemonProcess, route: str, done: threading.Event) -> None:
    while not done.wait(_ASKED_EVERY_S[route]):
        assert daemon.ask(route)[0] == 200


def over_mqtt(program: Path, cells: bool) -> Iterator[Figure]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(closing(Broker(shutil.which("mosquitto") or "/usr/sbin/mosquitto", folder)))
        drive = _store_packs(folder / "bms-state")
        source = f"{{ type = 'mqtt', host = '127.0.0.1', port = {broker.port}, topic = 'fleet/{{pack}}' }}"
        pack = f"name = '{{pack}}'\ncell = '{CELL}'\nseries = {_SERIES}\nsource = {source}"
        (folder / "bms.toml").write_text(f"[[packs]]\n{pack}\n[http]\nport = 0\n")
        started_s = time.monotonic()
        daemon = stack.enter_context(_start(program, folder / "bms.toml"))
        start_s = time.monotonic() - started_s
        time.sleep(1)  # For its subscription.
        done = threading.Event()
        clients = stack.enter_context(ThreadPoolExecutor(len(_ASKED_EVERY_S)))
        stack.callback(done.set)
        asking = [clients.submit(_ask, daemon, route, done) for route in _ASKED_EVERY_S]
        publisher = threading.Thread(target=_publish, args=(broker, drive, cells), daemon=True)
        publisher.start()
        time.sleep(_SETTLING_S)
        before_s = cpu_s(daemon.process.pid)
        publisher.join()
        share = (cpu_s(daemon.process.pid) - before_s) / _MEASURED_S
        done.set()
        for client in asking:
            client.result()  # A question that failed fails the run.
        time.sleep(2)
        most_mb = memory_mb(daemon.process.pid, "VmHWM")
        states = daemon.get("api/state")["packs"]
        held = _held(daemon)
        started_s = time.monotonic()
        assert daemon.stop() == 0
        stop_s = time.monotonic() - started_s
    sent = PACKS * (_SETTLING_S + _MEASURED_S)
    used = sum(state["readings"] for state in states)
    live = sum(state["soc"] is not None for state in states)
    yield (
        f"`bms run`, {PACKS:,} packs at 1 Hz over MQTT" + f", each with {_SERIES} cells' voltages" * cells,
        f"{100 * share:.0f} % of a core, {most_mb:.0f} MB; {used:,} of {sent:,} messages used, {live:,} packs live; "
        f"{held}; {start_s:.0f} s to start, {stop_s:.0f} s to stop",
        "" if cells else "50 %, 400 MB, nothing dropped",
    )


def on_ports(program: Path) -> Iterator[Figure]:
    """Each is a JBD that is polled once a second, on a pseudo-terminal of its own."""
    state = PackState(0, 14.8, -1.0, 21.0, (3.71, 3.67, 3.71, 3.71))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        text = "[http]\nport = 0\n"
        devices = {}
        waiting = select.poll()
        for number in range(_PORTS):
            port = VirtualPort(folder / str(number))
            stack.callback(port.unplug)
            devices[port.fileno()] = port, DEVICES["jbd"]()
            waiting.register(port, select.POLLIN)
            source = f"{{ type = 'jbd', port = '{number}' }}"
            text += f"[[packs]]\nname = '{number}'\ncell = '{CELL}'\nseries = 4\nsource = {source}\n"
        (folder / "bms.toml").write_text(text)
        daemon = stack.enter_context(_start(program, folder / "bms.toml"))
        before_s = cpu_s(daemon.process.pid)
        started_s = time.monotonic()
        while time.monotonic() - started_s < _PORTS_S:
            for handle, _ in waiting.poll(100):
                port, device = devices[handle]
                port.write(device.answer(port.read(0), state))
        share = (cpu_s(daemon.process.pid) - before_s) / _PORTS_S
        live = sum(one["soc"] is not None and one["link_age_s"] < 3 for one in daemon.get("api/state")["packs"])
        most_mb = memory_mb(daemon.process.pid, "VmHWM")
        measured = f"{live} live; {100 * share:.0f} % of a core, {most_mb:.0f} MB; {_held(daemon)}"
    yield f"{_PORTS} serial packs", measured, "all live"
