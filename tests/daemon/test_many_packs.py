"""Many packs in the real process: through Mosquitto, from files, and on many ports."""

import gzip
import json
import os
import resource
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from bms_bridge import InputError, new_source
from bms_bridge.sources import resting_file
from bms_hil.rig.devices import DEVICES, Device, PackState
from bms_hil.rig.process import DaemonProcess
from bms_runtime.daemon.config import read_config
from bms_runtime.daemon.members import known_packs
from bms_runtime.daemon.outputs.turns import MAX_SLOW
from bms_runtime.daemon.pool import Pool
from bms_runtime.daemon.service import check
from helpers import HEADER, ROOT, bms, rows_of, source_table, until
from live_device import LiveDevice

HTTP = "[http]\nport = 0\n"


def states(daemon):
    return {state["pack"]: state for state in daemon.get("api/state")["packs"]}


def live(daemon):
    return {name for name, state in states(daemon).items() if state["soc"] is not None}


def held(daemon):
    """Its threads and descriptors."""
    return [len(list(Path(f"/proc/{daemon.process.pid}", part).iterdir())) for part in ("task", "fd")]


def test_packs_appear_up_to_the_limit_share_threads_and_return_after_a_restart(start, fleet, tmp_path):
    text = fleet.toml("max_packs = 150") + HTTP + "[storage]\nsave_every_s = 2\n"
    daemon = start(text)
    assert daemon.get("health") == {"ok": True, "packs": {}, "warnings": []}
    fleet.until_live(daemon, ["0"])
    fleet.client.publish("fleet/junk/bms", b'{"colour": 3}')
    until(lambda: "'bus-junk' is no pack yet" in str(daemon.get("api/fleet")["warnings"]))
    before = held(daemon)
    keys = [str(number) for number in range(150)]
    fleet.until_live(daemon, keys)
    until(lambda: len(list(tmp_path.glob("bms-state/*/history.sqlite"))) == 150)
    until(lambda: all(now <= then + 16 for now, then in zip(held(daemon), before, strict=True)))
    assert daemon.ask("health")[0] == 200

    fleet.send("one too many")
    until(lambda: "max_packs is reached" in str(daemon.get("health")["warnings"]))
    assert daemon.ask("health")[0] == 503 and b"bms_daemon_problems 1.0" in daemon.ask("metrics")[1]
    (tmp_path / "bms.toml").write_text(text.replace("series = 4", "series = 4\nlimits = { max_discharge_a = 1.5 }"))
    daemon.process.send_signal(signal.SIGHUP)
    until(lambda: "reloaded" in daemon.log)
    until(lambda: fleet.send("149") or states(daemon)["bus-149"]["max_discharge_a"] == 1.5)
    assert states(daemon)["bus-149"]["warnings"] == []
    fleet.send("7", temp=120)
    until(lambda: fleet.send("7", temp=120) or "thermal_event" in states(daemon)["bus-7"]["alarms"])
    assert daemon.stop() == 0

    daemon = start(text)
    after = states(daemon)
    assert len(after) == 150 and not live(daemon) and "thermal_event" in after["bus-7"]["alarms"]
    assert "Acknowledged" in bms("acknowledge", tmp_path / "bms.toml", "--pack", "bus-7").stderr
    assert rows_of(bms("history", tmp_path / "bms.toml", "--pack", "bus-8").stdout)[0]["Voltage / V"] == "3.7"


def test_retained_late_and_repeated_messages_do_not_pass_for_live(start, fleet, tmp_path):
    fleet.send("retained", retain=True)
    daemon = start(fleet.toml("stale_s = 5") + HTTP + "[jsonl]\npath = 'out.jsonl'")
    until(lambda: "Only retained" in str(daemon.get("health")["warnings"]))
    began_s = time.time() - 3600
    for second in [*range(100), *range(50)]:
        fleet.send("late", ts=began_s + second)
    late = until(lambda: (state := states(daemon).get("bus-late")) and state["readings"] == 100 and state)
    assert late["soc"] is None and late["alarms"] == ["link_lost"] and late["link_age_s"] > 3400
    assert late["cycles"] == pytest.approx(99 / 3600, rel=0.05) and "late" in late["warnings"][0]
    assert daemon.get("api/packs/bus-late/history")["unix_s"][0] == pytest.approx(began_s, abs=2)

    stamp = time.time()
    until(lambda: fleet.send("repeats", ts=stamp) or live(daemon))
    until(lambda: fleet.send("repeats", ts=stamp) or not live(daemon))
    assert {name: state["readings"] for name, state in states(daemon).items()} == {"bus-late": 100, "bus-repeats": 1}
    daemon.stop()
    lines = map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines())
    assert {state["pack"] for state in lines if state["soc"] is not None} == {"bus-repeats"}


def test_two_daemons_split_a_fleet_and_outlast_the_broker(stack, config, fleet):
    texts = {f"{shard}.toml": fleet.toml(f"shard = {shard}, shards = 2") + HTTP for shard in (1, 2)}
    first, second = (stack.enter_context(DaemonProcess(config(text, name))) for name, text in texts.items())
    keys = [str(number) for number in range(20)]
    until(lambda: fleet.send(*keys) or len(live(first) | live(second)) == 20)
    assert live(first) and live(second) and not states(first).keys() & states(second).keys()

    fleet.broker.close()
    until(lambda: "The MQTT broker" in str(first.get("health")["warnings"]))
    counts = {name: state["readings"] for name, state in states(first).items()}
    fleet.broker.start()
    fleet.client = fleet.broker.client()
    until(lambda: fleet.send(*keys) or all(states(first)[name]["readings"] > counts[name] for name in counts))
    until(lambda: first.get("health")["warnings"] == [])


def test_a_victron_device_is_asked_and_read(start, fleet):
    asked = []
    fleet.client.on_message = lambda _, __, message: asked.append(message.topic)
    fleet.client.subscribe("R/#")
    source = f"type = 'mqtt', host = '127.0.0.1', port = {fleet.broker.port}, topic = 'N/c06/battery/512/#'"
    daemon = start(f"[[packs]]\nname = 'a'\ncell = 'samsung-30t'\nsource = {{ {source} }}\n{HTTP}")
    until(lambda: fleet.client.loop(0.1) or asked == ["R/c06/keepalive"])
    for path, value in (("Voltage", 3.7), ("Current", -1.5)):
        fleet.client.publish(f"N/c06/battery/512/Dc/0/{path}", json.dumps({"value": value}))
    state = until(lambda: (state := states(daemon)["a"])["readings"] > 1 and state)
    assert (state["voltage_v"], state["current_a"]) == (3.7, -1.5)


def test_packs_that_are_stuck_or_fail_leave_the_others_alone(start, fleet, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import time\nfrom bms_runtime import Estimator\nstep = Estimator.step\n"
        "def sabotaged(self, sample):\n"
        "    time.sleep(999 * (sample.current_a == -1))\n"
        "    1 / (sample.current_a != -2)\n"
        "    return step(self, sample)\n"
        "Estimator.step = sabotaged\n"
    )
    (tmp_path / "bms-state/bus-newer").mkdir(parents=True)
    (tmp_path / "bms-state/bus-newer/state.json.gz").write_bytes(gzip.compress(b'{"format_version": 99}'))
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    daemon = start(fleet.toml() + HTTP, env=os.environ | {"PYTHONPATH": path})
    fleet.until_live(daemon, ["stuck", "fails", "sound"])
    fleet.send("stuck", current=-1)
    fleet.send("born stuck", current=-1)
    fleet.send("fails", current=-2)
    fleet.send("newer")
    until(lambda: "estimator_failed" in states(daemon)["bus-fails"]["status"])
    count = states(daemon)["bus-sound"]["readings"]
    fleet.until_live(daemon, ["fails", "later"])
    until(lambda: fleet.send("sound") or states(daemon)["bus-sound"]["readings"] > count + 3)
    assert "'bus-newer' is left out" in daemon.get("health")["warnings"][0]
    assert daemon.stop() == 0


def test_followed_files_share_threads_and_descriptors(start, tmp_path):
    text = HTTP
    for number in range(120):
        (tmp_path / f"{number}.csv").write_text(f"{HEADER}\n0,3.7,-3\n1,3.7,-3\n")
        text += f"[[packs]]\nname = '{number}'\ncell = 'lg-hg2'\nsource = {{ type = 'file', path = '{number}.csv' }}\n"
    daemon = start(text)
    until(lambda: len(live(daemon)) == 120)
    until(lambda: max(held(daemon)) < 60)
    with (tmp_path / "119.csv").open("a") as file:
        file.write("2,3.69,-3\n")
    until(lambda: states(daemon)["119"]["voltage_v"] == 3.69)


class Rack(Device):
    def __init__(self, addresses):
        self._packs = [DEVICES["pace"](address) for address in addresses]

    def answer(self, request, state):
        return b"".join(pack.answer(request, state._replace(current_a=at)) for at, pack in enumerate(self._packs))


def test_packs_on_one_line_share_its_thread_and_return_with_it(start, stack, tmp_path):
    state = PackState(0, 14.8, 0, 21.0, (3.7,) * 4)
    rack = stack.enter_context(LiveDevice(tmp_path / "line", Rack(range(1, 15)), state))
    text = ""
    for address in range(1, 16):  # The last is not there.
        source = f"{{ type = 'pace', port = 'line', address = {address}, reply_timeout_s = 0.5 }}"
        text += f"[[packs]]\nname = '{address}'\ncell = 'samsung-30t'\nseries = 4\nparallel = 9\nsource = {source}\n"
    daemon = start(text + HTTP)
    until(lambda: len(live(daemon)) == 14)
    assert [state["current_a"] for state in states(daemon).values()] == [*range(14), None]
    until(lambda: held(daemon)[0] < MAX_SLOW + 3 + 15)  # HTTP has its own, and the rest are fewer than the packs.
    rack.unplug()
    until(lambda: all("Cannot open" in str(state["warnings"]) for state in states(daemon).values()))
    count = states(daemon)["14"]["readings"]
    rack.plug()
    until(lambda: states(daemon)["14"]["readings"] > count)


def test_a_stored_member_is_known(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/v2/fleet", tmp_path, dirs_exist_ok=True)
    assert [pack.name for pack in known_packs(read_config(tmp_path / "bms.toml"))] == ["bus-7"]


def test_inspect_shows_a_topic(fleet):
    flags = ["--source=mqtt", f"--set=port={fleet.broker.port}", "--set=topic=fleet/#", "--seconds=3"]
    with ThreadPoolExecutor() as pool:
        watching = pool.submit(bms, "inspect", "127.0.0.1", *flags)
        until(lambda: fleet.send("van") or watching.done())
    assert "14.800 V" in watching.result().stdout and "-3.000 A discharging" in watching.result().stdout


def test_a_file_that_is_renamed_while_it_has_no_descriptor_is_read_to_its_end(tmp_path, monkeypatch):
    monkeypatch.setattr(resting_file, "_KEPT_OPEN", threading.Semaphore(0))
    path = tmp_path / "log.csv"
    path.write_text(f"{HEADER}\n0,3.7,-3\n1,3.7,-3\n")
    with closing(new_source(source_table("file", path))) as source:
        times_s = [one.time_s for one in source.read(0)]
        with path.rename(tmp_path / "log.1").open("a") as file:
            file.write("2,3.7,-3\n")
        path.write_text(f"{HEADER}\n3,3.7,-3\n4,3.7,-3\n")
        times_s += [one.time_s for _ in range(4) for one in source.read(0)]
        path.unlink()
        assert times_s == [0, 1, 2, 3, 4] and source.read(0) + source.read(0) == [] and "Cannot read" in source.problem


def test_a_port_is_read_beyond_descriptor_1024(device, stack, tmp_path):
    device("jbd")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 2048), limits[1]))
    stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
    for _ in range(1030):
        stack.callback(os.close, os.open(os.devnull, os.O_RDONLY))
    source = stack.enter_context(closing(new_source(source_table("jbd", tmp_path / "jbd"))))
    assert until(lambda: source.read(0.2))[0].voltage_v == 14.8


def test_a_job_never_runs_beside_itself_and_none_is_missed():
    pool = Pool("test", 3)
    release = threading.Event()
    runs = []

    def job():
        runs.append("began")
        release.wait(30)
        runs.append("ended")

    pool.submit(job)
    until(lambda: runs)
    for _ in range(5):
        pool.submit(job)
    release.set()
    until(lambda: len(runs) == 4)
    assert runs == ["began", "ended"] * 2


def test_a_template_is_checked_before_any_pack_appears(config):
    text = "[[packs]]\nname = 'a{pack}'\ncell = 'lg-hg2'\nsource = { type = 'mqtt', host = 'h', topic = 'f/{pack}' }\n"
    assert check(config(text)).packs[0].is_template
    for changed, words in (
        (text.replace("a{pack}", "a"), "into the name"),
        (text.replace("lg-hg2", "none"), r"packs\[0\].cell: Unknown"),
        (text + "shunt = { type = 'vedirect', port = 'p' }", "shunt"),
    ):
        with pytest.raises(InputError, match=words):
            check(config(changed))
