"""`bms run` and `bms replay` from outside: start, latency, idle load, and how they grow with a log."""

import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.loads.profiles import drive
from bms_hil.plants.ecm import EcmPlant, sibling
from bms_hil.rig.devices import Link, PackState
from bms_hil.rig.ports import VirtualPort
from bms_hil.rig.process import DaemonProcess
from bms_runtime import Sample, load_cell
from common import Figure, cpu_s, memory_mb

_CELL, _STARTS, _IDLE_S = "samsung-30t", 5, 30
_FRAMES, _PACE_S, _ROWS = 12_000, 0.005, 100_000


def _samples() -> Iterator[Sample]:
    """Drives and charges at 1 Hz, without end."""
    rng, profile = np.random.default_rng(0), load_cell(_CELL).profile
    cycler = Cycler(EcmPlant(sibling(profile, rng, 0.3)), Sensor(offset_c_rate=0.003), rng)
    while True:
        yield from cycler.discharge(drive(rng, 1.0, 1, 900), 1, profile.cutoff_v)
        yield from cycler.charge(1.0, 1)


def _frame(link: Link, sample: Sample) -> bytes:
    time_s, cell_v, current_a, temperature_c = sample
    return link.report(PackState(time_s, 4 * cell_v, current_a, temperature_c or 25.0, (cell_v,) * 4))


def _config(folder: Path, name: str) -> Path:
    source = "{ type = 'link', port = 'port', clock = 'device', stale_s = 600 }"
    pack = f"name = 'a'\ncell = '{_CELL}'\nseries = 4\nsource = {source}"
    outputs = f"[http]\nport = 0\n[jsonl]\nevery_s = 0\n[storage]\nfolder = '{name}'"
    (folder / "bms.toml").write_text(f"[[packs]]\n{pack}\n{outputs}\n")
    return folder / "bms.toml"


def _first_estimate(daemon: DaemonProcess, port: VirtualPort, link: Link, samples: Iterator[Sample]) -> None:
    """Frames go out until one is answered, as opening a port drops what was waiting on it."""
    handle, lines = daemon.stdout.fileno(), b""
    os.set_blocking(handle, False)
    while b'"soc":0' not in lines and b'"soc":1' not in lines:
        port.write(_frame(link, next(samples)))
        time.sleep(_PACE_S)
        lines += daemon.stdout.read() or b""
    os.set_blocking(handle, True)


def _of_the_daemon(program: Path, folder: Path, port: VirtualPort) -> Iterator[Figure]:
    starts_s, samples = [], list(islice(_samples(), _FRAMES + 1000))
    for start in range(_STARTS):
        started_s = time.perf_counter()
        with DaemonProcess(_config(folder, f"start-{start}"), True, program) as daemon:
            _first_estimate(daemon, port, Link(), iter(samples))
            starts_s.append(time.perf_counter() - started_s)
    yield "`bms run` with its dashboard, from start to the first estimate", f"{np.median(starts_s):.2f} s", "1 s"

    link, ahead, delays_s = Link(), iter(samples), []
    with DaemonProcess(_config(folder, "run"), True, program) as daemon:
        _first_estimate(daemon, port, link, ahead)
        for sample in islice(ahead, _FRAMES):
            frame, mark = _frame(link, sample), b'"time_s":%r,' % float(sample.time_s)
            time.sleep(_PACE_S)
            started_s = time.perf_counter()
            port.write(frame)
            while mark not in (line := daemon.stdout.readline()):
                assert line, "The daemon has stopped."
            delays_s.append(time.perf_counter() - started_s)
        median, p99, most = 1e3 * np.quantile(delays_s, [0.5, 0.99, 1])
        measured = f"{p99:.1f} ms (median {median:.1f}, longest {most:.0f})"
        yield f"A frame in to its JSON line out, 99th percentile of {_FRAMES:,}", measured, "5 ms"
        for route in ("metrics", *(f"api/packs/a/{name}" for name in ("history", "cycles", "forecast"))):
            assert daemon.ask(route)[0] == 200
        before_s = cpu_s(daemon.process.pid)
        time.sleep(_IDLE_S)
        share = (cpu_s(daemon.process.pid) - before_s) / _IDLE_S
        yield "Its load while no frame comes", f"{100 * share:.1f} % of a core", "1 %"
        yield "The most that it had resident", f"{memory_mb(daemon.process.pid, 'VmHWM'):.0f} MB", "120 MB"


def _replay(program: Path, log: Path) -> tuple[float, float, float]:
    """The seconds to its first row and to its end, and its peak in MB."""
    started_s = time.perf_counter()
    command = [str(program), "replay", str(log), "--cell", _CELL]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        assert process.stdout and process.stdout.readline() and process.stdout.readline()
        first_s, most_mb = time.perf_counter() - started_s, 0.0
        while process.stdout.read(1 << 16):
            most_mb = max(most_mb, memory_mb(process.pid, "VmHWM"))
    assert process.returncode == 0
    return first_s, time.perf_counter() - started_s, most_mb


def _of_the_replay(program: Path, folder: Path) -> Iterator[Figure]:
    rows = [f"{t:.0f},{v:.4f},{a:.3f},{c:.1f}\n" for t, v, a, c in islice(_samples(), 10 * _ROWS)]
    results = []
    for count in (_ROWS, 10 * _ROWS):
        header = "Test Time / s,Voltage / V,Current / A,Surface Temperature / degC\n"
        (folder / "log.csv").write_text(header + "".join(rows[:count]))
        results.append(_replay(program, folder / "log.csv"))
    (first_s, short_s, short_mb), (_, long_s, long_mb) = results
    yield "`bms replay`, from start to the first row", f"{first_s:.2f} s", "1 s"
    measured = f"{short_s:.0f} and {long_s:.0f} s: {long_s / short_s:.1f}x; {short_mb:.0f} and {long_mb:.0f} MB"
    yield f"A log of {_ROWS:,} rows, and one ten times longer", measured, "10x, the same memory"


def figures(python: str) -> Iterator[Figure]:
    program = Path(python).with_name("bms")
    with tempfile.TemporaryDirectory() as name:
        yield from _of_the_daemon(program, Path(name), VirtualPort(Path(name, "port")))
        yield from _of_the_replay(program, Path(name))
