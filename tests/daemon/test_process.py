"""The real process, against devices on pseudo-terminals."""

import json
import os
import resource
import shutil
import signal
import socket
import struct
import subprocess
import sys
from contextlib import closing

import pytest

from bms_bridge.can.dbc import load_dbc
from bms_bridge.can.estimates import DBC
from bms_hil.rig.devices import PackState
from bms_hil.rig.process import LockStep
from bms_runtime.inference.bundle import SHIPPED
from helpers import HEADER, pack_toml, until

HTTP = "[http]\nport = 0\n"


def state_when(daemon, name, test):
    return until(lambda: test(state := daemon.get(f"api/packs/{name}/state")) and state)


def live(state):
    return state["soc"] is not None


def test_one_pack_s_lost_link_is_unknown_and_leaves_the_others_alone(start, device, tmp_path):
    serial, bus = device("jbd"), device("can")
    daemon = start(pack_toml("a", "jbd") + pack_toml("b", "can") + pack_toml("c", "jk") + HTTP, cwd=tmp_path)
    first = state_when(daemon, "a", live)
    assert (first["voltage_v"], first["current_a"], first["weakest_cell"], first["imbalance_v"]) == (14.8, -3, 2, 0.04)
    assert state_when(daemon, "b", live)["soc"] == pytest.approx(first["soc"], abs=0.03)

    serial.unplug()
    lost = state_when(daemon, "a", lambda state: state["alarms"])
    assert lost["alarms"] == ["link_lost"] and lost["link_age_s"] > 2 and "Cannot open" in lost["warnings"][0]
    assert [lost[name] for name in ("voltage_v", "soc", "eod_s", "energy_wh", "max_discharge_a")] == [None] * 5
    metrics = daemon.ask("metrics")[1].decode()
    assert 'bms_soc{pack="b"}' in metrics and 'bms_soc{pack="a"}' not in metrics
    assert 'bms_alarm{alarm="link_lost",pack="c"} 1.0' in metrics and daemon.ask("health")[0] == 503

    serial.plug()
    assert state_when(daemon, "a", live)["alarms"] == []
    sent = [line for line in bus.heard.split(b"\r") if line.startswith(b"t6E08") and len(line) == 21][-1]
    soc = load_dbc(DBC).decode_message(0x6E0, bytes.fromhex(sent[5:].decode()))["soc"]
    assert soc == pytest.approx(first["soc"], abs=0.05)
    assert daemon.stop() == 0


def test_the_current_comes_from_the_shunt_or_not_at_all(start, device):
    _, shunt = device("daly"), device("vedirect")
    shunt.state = shunt.state._replace(voltage_v=14.7, current_a=-0.875)
    daemon = start(pack_toml("a", "daly", "shunt = { type = 'vedirect', port = 'vedirect', stale_s = 2 }") + HTTP)
    state = state_when(daemon, "a", live)
    assert (state["voltage_v"], state["current_a"], state["weakest_cell"]) == (14.8, -0.875, 2)
    shunt.state = None
    assert state_when(daemon, "a", lambda state: not live(state))["alarms"] == ["link_lost"]


def test_a_kill_loses_no_cycle_and_a_second_daemon_is_refused(start, stack, tmp_path, trips):
    link = stack.enter_context(closing(LockStep(tmp_path / "port")))
    text = f"[[packs]]\nname = 'a'\ncell = 'samsung-30t'\nsource = {link.source_toml}\n{HTTP}"
    daemon = start(text)
    for moment in trips[0]:
        answer = link.step(PackState(*moment.sample))
    before = daemon.get("api/packs/a/state")
    assert struct.unpack_from("<H", answer, 4)[0] == round(1e4 * before["soc"])
    second = subprocess.run(daemon.process.args, capture_output=True, text=True, timeout=60)
    assert second.returncode == 2 and "another daemon" in second.stderr
    daemon.kill()
    after = start(text).get("api/packs/a/state")
    assert (after["finished_cycles"], after["capacity_ah"]) == (1, before["capacity_ah"])
    assert after["resistance_ohm"] == pytest.approx(before["resistance_ohm"], rel=0.2)


def test_a_followed_file_is_not_counted_twice_and_an_old_one_is_not_live(start, tmp_path):
    rows = [f"{10 * step},{3.9 - step / 1000},-3\n" for step in range(200)]
    (log := tmp_path / "log.csv").write_text(HEADER + "\n" + "".join(rows[:100]))
    text = f"[[packs]]\nname = 'a'\ncell = 'samsung-30t'\nsource = {{ type = 'file', path = 'log.csv' }}\n{HTTP}"
    text += "[jsonl]\npath = 'out.jsonl'\n"
    os.utime(log, (0, 0))
    daemon = start(text)
    assert not live(state_when(daemon, "a", lambda state: state["time_s"] == 990))
    assert daemon.stop() == 0
    daemon = start(text)
    with log.open("a") as file:
        file.writelines(rows[100:])
    assert state_when(daemon, "a", lambda state: state["time_s"] == 1990)["cycles"] == pytest.approx(
        1990 / 3600, rel=0.03
    )
    daemon.stop()
    states = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert [state["time_s"] for state in states if live(state)] == list(range(0, 2000, 10))
    assert states[-1]["status"].startswith("stopped")


def test_neither_an_unread_pipe_nor_a_disk_that_takes_nothing_stops_estimation(start, stack, tmp_path, trips):
    link = stack.enter_context(closing(LockStep(tmp_path / "port")))
    text = f"[[packs]]\nname = 'a'\ncell = 'samsung-30t'\nsource = {link.source_toml}\n{HTTP}[jsonl]\n"
    daemon = start(text + "[storage]\nsave_every_s = 0.3", keep_stdout=True)
    limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (100, limits[1]))
    for moment in trips[0]:
        link.step(PackState(*moment.sample))
    health = daemon.get("health")["packs"]["a"]
    assert health["estimating"] and not health["saving"] and len(daemon.get("api/packs/a/cycles")["cycle"]) == 1
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
    until(lambda: daemon.ask("health")[0] == 200)
    assert daemon.stop() == 0 and not list(tmp_path.rglob("*damaged*"))
    assert start(text).get("api/packs/a/cycles")["cycle"] == [1]


def test_a_bundle_is_swapped_with_its_state_or_else_kept(start, stack, tmp_path, trips):
    link, bundle = stack.enter_context(closing(LockStep(tmp_path / "port"))), tmp_path / "bundle"
    shutil.copytree(SHIPPED / "lg-hg2", bundle)
    text = f"[[packs]]\nname = 'a'\nbundle = 'bundle'\nsource = {link.source_toml}\n{HTTP}"
    daemon = start(text)
    for moment in trips[0]:
        link.step(PackState(*moment.sample))
    before = daemon.get("api/packs/a/state")

    def swap(name):
        shutil.rmtree(bundle)
        shutil.copytree(SHIPPED / name, bundle)

    swap("a123-26650")
    daemon.process.send_signal(signal.SIGHUP)
    assert "not 1s1p lfp" in state_when(daemon, "a", lambda state: state["warnings"])["warnings"][0]
    swap("samsung-30t")
    daemon.process.send_signal(signal.SIGHUP)
    until(lambda: "reloaded" in daemon.log)
    link.step(PackState(*trips[1][0].sample))
    after = daemon.get("api/packs/a/state")
    assert after["warnings"] == [] and (after["soh"], after["finished_cycles"]) == (before["soh"], 1)
    assert (after["soc"], after["resistance_ohm"]) == pytest.approx((before["soc"], before["resistance_ohm"]), rel=0.05)
    assert daemon.get("api/packs/a/forecast")["voltage"]["cutoff_v"] == 2.5  # The first had 2.8.

    (bundle / "cell.json").write_text("{}")
    daemon.stop()
    restarted = start(text).get("api/packs/a/state")
    assert restarted["soh"] == before["soh"] and "last good" in restarted["warnings"][0]


def test_systemd_hears_of_readiness_life_and_the_end(start, device, stack, tmp_path):
    device("jk")
    channel = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    channel.bind(str(tmp_path / "notify"))
    channel.settimeout(30)
    daemon = start(pack_toml("a", "jk"), env=os.environ | {"NOTIFY_SOCKET": str(tmp_path / "notify")}, keep_stdout=True)
    assert [channel.recv(99), channel.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
    until(lambda: live(json.loads(daemon.stdout.readline())))
    daemon.process.terminate()
    until(lambda: channel.recv(99) == b"STOPPING=1")
    assert daemon.process.wait(30) == 0 and (tmp_path / "bms-state/a/state.json.gz").exists()


def test_the_watchdog_starves_when_estimation_is_stuck(config, device, stack, tmp_path):
    device("jk")
    channel = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    channel.bind(str(tmp_path / "notify"))
    sabotage = (
        "import time; from bms_runtime import Estimator; from bms_runtime.daemon import service;"
        "service._STUCK_S = 0.5; Estimator.step = lambda *_: time.sleep(99); import bms_runtime.__main__"
    )
    command = [sys.executable, "-c", sabotage, "run", config(pack_toml("a", "jk"))]
    with subprocess.Popen(
        command, env=os.environ | {"NOTIFY_SOCKET": str(tmp_path / "notify")}, stdout=subprocess.PIPE
    ) as process:
        try:
            until(lambda: json.loads(process.stdout.readline())["alarms"] == ["link_lost"])
            channel.settimeout(1)
            with pytest.raises(TimeoutError):
                until(lambda: not channel.recv(99), 10)
        finally:
            process.kill()
