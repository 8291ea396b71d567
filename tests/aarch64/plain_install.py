"""The plain install on an emulated 64-bit ARM. Only `make test-aarch64` runs this, as it must lay that out first."""

import json
import os
import shutil
import subprocess

import numpy as np
import pytest

from bms_runtime.inference.bundle import SHIPPED
from helpers import ROOT, bms, rows_of

HOME = ROOT / "build/aarch64"
CPU = HOME / "root/sys/devices/system/cpu"
# An Orin's core. With the host's /proc/cpuinfo, onnxruntime would find fewer cores there than in /sys, and abort.
CORE = (
    "processor\t: {}\nFeatures\t: fp asimd\nCPU implementer\t: 0x41\nCPU architecture: 8\n"
    "CPU variant\t: 0x0\nCPU part\t: 0xd42\nCPU revision\t: 1\n\n"
)


def command(module, *arguments):
    python = ["qemu-aarch64", "-L", HOME / "root", HOME / "root/usr/bin/python3"]
    return [*python, "-c", f"from {module} import app; app()", *map(str, arguments)]


def environment(*first):
    return {"PATH": os.environ["PATH"], "PYTHONPATH": os.pathsep.join(str(HOME / name) for name in (*first, "site"))}


def on_arm(*arguments, module="bms_runtime.commands.main", first=()):
    return subprocess.run(
        command(module, *arguments), env=environment(*first), capture_output=True, text=True, cwd=HOME
    )


@pytest.fixture(autouse=True)
def cores():
    """qemu looks for a file under the ARM root first."""

    def switch_on(count):
        for folder in (CPU, HOME / "root/proc"):
            folder.mkdir(parents=True, exist_ok=True)
        (HOME / "root/proc/cpuinfo").write_text("".join(map(CORE.format, range(count))))
        for name, text in (("online", f"0-{count - 1}"), ("present", "0-7"), ("possible", "0-7")):
            (CPU / name).write_text(f"{text}\n")

    switch_on(8)
    yield switch_on
    shutil.rmtree(HOME / "root/sys")


@pytest.mark.parametrize("first", [(), ("jetpack",)], ids=["newest onnxruntime", "JetPack 6's"])
def test_a_replay_gives_what_it_gives_here(log, first):
    arguments = ("replay", log, "--cell", "samsung-30t")
    there = on_arm(*arguments, first=first)
    assert there.returncode == 0, there.stderr
    for name, tolerance in (("soc", {"abs": 1e-3}), ("eod_s", {"rel": 0.01, "abs": 1})):
        ours, theirs = ([float(row[name] or "nan") for row in rows_of(one.stdout)] for one in (bms(*arguments), there))
        assert np.isfinite(ours).any() and theirs == pytest.approx(ours, nan_ok=True, **tolerance)


def test_the_life_networks_give_their_reference_outputs():
    assert "is sound" in on_arm("verify", SHIPPED / "life", module="bms_export.cli").stdout


def test_the_daemon_publishes_estimates(log, tmp_path):
    source = f'{{type = "file", path = "{log}"}}'
    (tmp_path / "bms.toml").write_text(f'packs = [{{name = "a", cell = "samsung-30t", source = {source}}}]')
    run = command("bms_runtime.commands.main", "run", tmp_path / "bms.toml")
    with subprocess.Popen(run, env=environment(), stdout=subprocess.PIPE, cwd=HOME) as daemon:
        try:
            soc = next(state["soc"] for state in map(json.loads, daemon.stdout) if state["soc"] is not None)
        finally:
            daemon.terminate()
            daemon.communicate()
    assert 0 <= soc <= 1 and daemon.returncode == 0


def test_with_cores_off_jetpack_s_onnxruntime_is_kept_from_aborting(log, cores):
    cores(4)
    assert on_arm("--help", first=["jetpack"]).returncode == 0
    refused = on_arm("replay", log, "--cell", "samsung-30t", first=["jetpack"])
    assert refused.returncode == 2 and "nvpmodel" in refused.stderr
    doctor = on_arm("doctor", first=["jetpack"])
    assert doctor.returncode == 1 and "Only cores 0-3 of 0-7" in doctor.stdout
    assert on_arm("verify", SHIPPED / "eod", module="bms_export.cli").returncode == 0
