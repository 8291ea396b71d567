"""Machines are folders that are laid out like one."""

import json
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from bms_bridge import InputError
from bms_bridge.can.interfaces import socketcan_interfaces
from bms_runtime.doctor import gpu, networks
from bms_runtime.doctor.finding import Machine, trial
from bms_runtime.doctor.ports import check_can, check_drivers, check_serial
from bms_runtime.inference.backends import Backend, cores, ort
from bms_runtime.inference.bundle import SHIPPED
from bms_runtime.loading import load_bundle
from helpers import ROOT, bms

UNIT = "etc/systemd/system/bms-edge.service"


def machine(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return Machine(root)


def said(findings, verdict="problem"):
    return " ".join(f"{one.found} {one.fix}" for one in findings if one.verdict == verdict)


def orin(root, online, more=None):
    cpu = {"sys/devices/system/cpu/online": f"{online}\n", "sys/devices/system/cpu/present": "0-7\n"}
    return machine(root, cpu | (more or {}))


@pytest.mark.parametrize(
    "online, version, refused", [("0-3", "1.23.2", True), ("0-7", "1.23.2", False), ("0-3", "1.32.0", False)]
)
def test_cores_that_are_off_matter_only_to_an_old_onnxruntime(tmp_path, monkeypatch, online, version, refused):
    monkeypatch.setattr("platform.machine", lambda: "aarch64")
    monkeypatch.setattr(cores, "installed_versions", lambda: {"onnxruntime": version})
    monkeypatch.setattr(networks, "trial", lambda _: (True, "11"))
    words = said(networks.check_networks(orin(tmp_path, online, {UNIT: "[Service]"})))
    assert ("nvpmodel" in words and "BindReadOnlyPaths" in words) if refused else not words
    shipped = {UNIT: (ROOT / "runtime/deploy/bms-edge.service").read_text()}
    assert "BindReadOnlyPaths" not in said(networks.check_networks(orin(tmp_path, online, shipped)))


def test_onnxruntime_is_not_imported_until_it_is_needed_and_safe(monkeypatch):
    code = "import sys, bms_runtime.commands.main, bms_export.cli; assert 'onnxruntime' not in sys.modules"
    assert trial(code)[0]
    monkeypatch.setattr(ort, "offline_cores_problem", lambda: "Only some cores are on")
    with pytest.raises(InputError, match="Only some cores"):
        ort.onnxruntime.__wrapped__()


def test_a_crash_and_a_hidden_onnxruntime_are_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(networks, "_RUN_ALL", "import os; os.kill(os.getpid(), 9)")
    monkeypatch.setattr(cores, "installed_versions", lambda: {"onnxruntime": "1.23.2", "onnxruntime-gpu": "1.23.0"})
    words = said(networks.check_networks(Machine(tmp_path)))
    assert "one hides the other" in words and "signal 9" in words


def test_a_jetson_s_gpu(tmp_path, monkeypatch):
    assert not list(gpu.check_gpu(Machine(tmp_path), {"cpu"}))
    assert "no NVIDIA GPU" in said(gpu.check_gpu(Machine(tmp_path), {"tensorrt"}))
    jetson = machine(tmp_path, {"dev/nvmap": "", "etc/nv_tegra_release": "# R36 (release), REVISION: 4.3"})
    monkeypatch.setattr(gpu, "version", lambda _: "13.4.4")
    monkeypatch.setattr(gpu, "trial", lambda _: (False, "No module named 'tensorrt'"))
    words = said(gpu.check_gpu(jetson, {"tensorrt"}))
    assert "cuda-python==12" in words and "--system-site-packages" in words
    assert not said(gpu.check_gpu(jetson, {"cpu"})) and "CUDA 13" in said(gpu.check_gpu(jetson, {"cpu"}), "note")


def test_who_may_open_a_port(tmp_path, monkeypatch):
    box = machine(tmp_path, {"dev/ttyUSB0": ""})
    monkeypatch.setattr("grp.getgrgid", lambda _: SimpleNamespace(gr_name="dialout"))
    port = SimpleNamespace(stat=lambda: SimpleNamespace(st_mode=0o660, st_gid=20))
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert "usermod -aG dialout" in box.access("serial", port, True).fix
    monkeypatch.setattr(os, "access", lambda *_: True)
    assert box.access("serial", port, True).verdict == "ok"
    machine(tmp_path, {UNIT: "User=nobody-here\nSupplementaryGroups=video"})
    assert "Add dialout" in box.access("serial", port, True).fix
    machine(tmp_path, {f"{UNIT}.d/more.conf": "SupplementaryGroups=dialout"})
    assert box.access("serial", port, True).verdict == "ok"
    assert "ttyUSB0" in said(check_serial(box, [tmp_path / "dev/ttyUSB1"])).partition("ports here")[2]


@pytest.mark.parametrize("driver, words", [(None, "modprobe gs_usb"), ("usbfs", "brltty"), ("gs_usb", "")])
def test_an_adapter_with_no_driver(tmp_path, driver, words):
    device = "sys/bus/usb/devices/1-2"
    box = machine(
        tmp_path, {f"{device}/idVendor": "1d50\n", f"{device}/idProduct": "606f\n", f"{device}/1-2:1.0/x": ""}
    )
    if driver:
        (tmp_path / driver).mkdir()
        (tmp_path / device / "1-2:1.0/driver").symlink_to(tmp_path / driver)
    found = said(check_drivers(box))
    assert words in found and bool(found) == bool(words)


def test_can_interfaces(tmp_path, monkeypatch):
    def link(name, flags=("UP",), state="ERROR-ACTIVE", restart_ms=100):
        facts = {"state": state, "restart_ms": restart_ms, "bittiming": {"bitrate": 500_000}}
        return {
            "ifname": name,
            "flags": flags,
            "link_type": "can",
            "linkinfo": {"info_kind": "can", "info_data": facts},
        }

    links = [
        link("can0"),
        link("can1", ()),
        link("can2", state="BUS-OFF"),
        link("can3", restart_ms=0),
        {"ifname": "lo"},
    ]
    (tmp_path / "ip").write_text(f"#!/bin/sh\necho '{json.dumps(links)}'\n")
    (tmp_path / "ip").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    found = socketcan_interfaces()
    assert [one.verdict for one in check_can(found, {})] == ["ok", "note", "problem", "note"]
    words = said(check_can(found, {"can0": 250_000, "can1": None, "can9": None}))
    assert "bitrate 250000 restart-ms" in words and "can1 is down" in words and "no interface can9" in words


def test_the_command_checks_what_a_configuration_needs(tmp_path):
    (tmp_path / "bms.toml").write_text(
        'packs = [{name = "a", cell = "lg-hg2", source = {type = "jbd", port = "gone"}}]'
    )
    result = bms("doctor", tmp_path / "bms.toml", "--json")
    findings = json.loads(result.stdout)
    assert result.exit_code == 1 and [one["verdict"] for one in findings if one["check"] == "onnxruntime"] == ["ok"]
    assert any(one["found"] == f"{tmp_path / 'gone'} is not there." for one in findings)


def test_a_tensorrt_graph_in_fp16_is_verified_without_a_crash():
    code = "from bms_export.cli import app; app()"
    done = subprocess.run(
        [sys.executable, "-c", code, "verify", ROOT / "tests/fixtures/v1/tensorrt-fp16"], capture_output=True
    )
    assert done.returncode == 0 and b"is sound" in done.stdout


def test_the_tensorrt_provider_gets_a_cache_for_each_graph_and_builds_in_another_process(tmp_path, monkeypatch):
    networks = [load_bundle(SHIPPED / name).networks["soc"] for name in ("lg-hg2", "samsung-30t", "lg-hg2")]
    networks.append(load_bundle(SHIPPED / "life").networks["accept"])
    opened, built, real_open = [], [], ort._open
    monkeypatch.setenv("NVIDIA_TF32_OVERRIDE", "1")
    monkeypatch.setattr(
        ort.onnxruntime(), "get_available_providers", lambda: ["TensorrtExecutionProvider", "CPUExecutionProvider"]
    )
    monkeypatch.setattr(
        ort, "_open", lambda graph, providers: opened.append(providers[0][1]) or real_open(graph, providers[-1:])
    )
    backend = Backend("onnxruntime-tensorrt", engine_folder=tmp_path)
    with pytest.raises(InputError, match=r"building its engine failed.*no working Tensorrt"):
        networks[0].on(backend)
    monkeypatch.setattr(subprocess, "run", lambda *_, input, **__: built.append(input) or SimpleNamespace(returncode=0))
    for network in networks:
        network.on(backend)
    assert len(built) == len({options["trt_engine_cache_path"] for options in opened}) == 3
    assert opened[3]["trt_profile_min_shapes"] == "candidates:1x1x39" and os.environ["NVIDIA_TF32_OVERRIDE"] == "0"
