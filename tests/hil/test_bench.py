"""The bench itself: that it passes what is right, fails what is wrong, and repeats itself."""

import hashlib
import json
import re
import shutil
import subprocess
import sys
import threading
import typing
from contextlib import ExitStack
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from bms_hil.bench import scenario as kinds
from bms_hil.bench.figures import FIGURES
from bms_hil.bench.results import Baseline, Result
from bms_hil.bench.runner import run_scenario
from bms_hil.bench.setup import Options
from bms_hil.cli import app
from bms_hil.rig.ports import VirtualPort
from bms_hil.rig.process import DaemonProcess
from bms_runtime.inference.bundle import SHIPPED
from helpers import ROOT, assert_refused, invoke, write_log

SHORT = """
description = "<b>short</b>"
settle_s = 20
link = { type = "jbd" }
load = [{ type = "rest", duration_s = 30 }, { type = "drive", c_rate = 1, duration_s = 600 }]
faults = [{ type = "noise", size = 0.1 }, { type = "drop", chance = 0.03 }]
pack = { cell = "samsung-30t", series = 4, limits = { max_discharge_a = 35, max_charge_a = 9 } }
plant = { type = "ecm", cell = "samsung-30t", soc = 0.8 }
expect = { may_alarm = ["link_lost", "time_to_go_low"] }
limits = { soc_error = 0.05 }
"""
PACED = """
step_s = 0.2
settle_s = 0
link = { type = "LINK" }
load = [{ type = "constant", c_rate = 0.5, duration_s = 4 }]
pack = { cell = "samsung-30t", series = 4 }
plant = { type = "ecm", cell = "samsung-30t", soc = 0.7 }
limits = { soc_error = 0.15, latency_s = 60 }
"""


@pytest.fixture
def scenario(tmp_path):
    def write(text=SHORT, name="short"):
        (tmp_path / f"{name}.toml").write_text(text)
        return tmp_path / f"{name}.toml"

    return write


def hil(*arguments):
    return invoke(app, *arguments)


def test_the_suite_covers_every_fault_and_protocol_mostly_on_unseen_cells():
    suite = [kinds.read_scenario(path) for path in kinds.find_scenarios([])]
    assert {type(fault) for one in suite for fault in one.faults} == set(typing.get_args(kinds.Fault))
    assert {one.link["type"] for one in suite} == set(typing.get_args(kinds.Protocol))
    assert len(suite) >= 20 and sum(isinstance(one.plant, kinds.ParticlesPlant) for one in suite) > len(suite) / 2
    page = (ROOT / "docs/bench.md").read_text()
    tags = [kind.__struct_config__.tag for kind in (*typing.get_args(kinds.Fault), *typing.get_args(kinds.Phase))]
    assert [name for name in (*FIGURES, *tags) if f"`{name}`" not in page] == []


def test_a_seed_fixes_every_figure_and_the_reports_agree(scenario, tmp_path):
    paths = [scenario(), scenario(SHORT.replace("0.05", "1e-6"), "strict")]
    files = {flag: tmp_path / flag for flag in ("--junit", "--report", "--save-baseline")}
    result = hil("run", *paths, "--jobs", 2, *(part for pair in files.items() for part in pair))
    assert result.exit_code == 1 and "strict: soc_error is" in result.stdout and "1 passed, 1 failed" in result.stdout
    figures = json.loads(files["--save-baseline"].read_text())["figures"]
    assert figures["short"] == figures["strict"] != run_scenario(paths[0], Options(seed=1)).figures
    cases = ElementTree.parse(files["--junit"]).findall(".//testcase")
    assert [(case.get("name"), case.find("failure") is None) for case in cases] == [("short", True), ("strict", False)]
    page = files["--report"].read_text()
    assert page.count('class="other"') == 2 and "<b>" not in page and not re.search(r"<script|src=|https?:", page)

    figures["short"]["soc_error"] -= 0.004
    files["--save-baseline"].write_text(json.dumps({"figures": figures, "format_version": 1}))
    worse = hil("run", paths[0], "--baseline", files["--save-baseline"])
    assert worse.exit_code == 1 and "soc_error has regressed" in worse.stdout


def test_a_port_gives_all_that_was_written_however_the_kernel_passes_it_on(tmp_path):
    port = VirtualPort(tmp_path / "port")
    with port.path.open("wb", buffering=0) as host:
        for _ in range(5000):
            host.write(b"first")
            host.write(b"second")
            assert port.read(0) == b"firstsecond"
    port.unplug()


def test_a_known_miss_is_shown_and_fails_only_when_it_grows(scenario):
    strict = SHORT.replace("0.05", "1e-6")
    known = hil("run", scenario(strict + "known_misses = { soc_error = 0.05 }"))
    assert known.exit_code == 0 and "0 passed, 0 failed, 1 with a known miss" in known.stdout
    assert hil("run", scenario(strict + "known_misses = { soc_error = 1e-5 }")).exit_code == 1


def test_a_version_1_scenario_and_baseline_open():
    folder = ROOT / "tests/fixtures/v1/bench"
    stored, baseline = kinds.read_scenario(folder / "scenario.toml"), Baseline.read(folder / "baseline.json")
    same = Result("scenario", baseline.figures["scenario"], [], limits=stored.limits)
    assert baseline.regressions(same) == []
    assert len(baseline.regressions(replace(same, figures={"soc_error": 0.5, "soc_known": 0.5, "stale_s": 1e3}))) == 2


def test_a_version_2_scenario_opens_and_forgives_no_alarm_that_it_does_not_list():
    old, new = (kinds.read_scenario(ROOT / f"tests/fixtures/v{at}/bench/scenario.toml") for at in (1, 2))
    assert new.expect.ends_barred and new.allowed_alarms == ("temperature_high", "sensor_fault")
    assert "thermal_event" in old.allowed_alarms


def test_a_bundle_with_the_wrong_capacity_fails(tmp_path):
    bundle = shutil.copytree(SHIPPED / "samsung-30t", tmp_path / "bundle")
    assert hil("run", "built-in-cell", "--bundle", bundle).exit_code == 0
    profile, manifest = (json.loads((bundle / name).read_text()) for name in ("cell.json", "manifest.json"))
    for key in ("nominal_capacity_ah", "slow_capacity_ah"):
        profile[key] *= 1.4
    (bundle / "cell.json").write_text(json.dumps(profile))
    manifest["sha256"]["cell.json"] = hashlib.sha256((bundle / "cell.json").read_bytes()).hexdigest()
    (bundle / "manifest.json").write_text(json.dumps(manifest))
    result = hil("run", "built-in-cell", "--bundle", bundle)
    assert result.exit_code == 1 and re.search(r"built-in-cell: soh_error is", result.stdout)


@pytest.mark.parametrize(
    ("sabotage", "words"),
    [
        ("pack.without_live_values = lambda state, why: state", "stale_s is"),
        ("pack.Pack.take = lambda *_: None", "soc_error could not be measured"),
        ("pack.Pack.take = lambda *_: __import__('os')._exit(9)", "the daemon stopped"),
    ],
    ids=["stale values as live", "silent", "crashing"],
)
def test_a_broken_runtime_fails(tmp_path, sabotage, words):
    program = tmp_path / "bms"
    program.write_text(
        f"#!{sys.executable}\nfrom bms_runtime.daemon import pack\n{sabotage}\nimport bms_runtime.__main__"
    )
    program.chmod(0o755)
    result = hil("run", "unplugged", "--bms", program)
    assert result.exit_code == 1 and words in result.stdout


def test_a_loop_that_cuts_too_late_or_too_early_fails(scenario):
    text = re.sub(r"limits = \{ soc_error.*", "limits = { under_cutoff_v = 0, unused_soc = 0.15 }", SHORT)
    text = text.replace(", duration_s = 600", "").replace("soc = 0.8", "soc = 0.4")
    blind = text.replace('{ type = "noise", size = 0.1 }', '{ type = "drop", start_s = 100 }')
    late = run_scenario(scenario("cut_at_eod_s = 60" + blind), Options())
    early = run_scenario(scenario("cut_at_eod_s = 900" + text), Options())
    assert "under_cutoff_v is" in late.failures[0] and [failure[:13] for failure in early.failures] == ["unused_soc is"]


def test_a_log_and_a_plan_drive_the_daemon(scenario, tmp_path, trips):
    write_log(tmp_path / "log.csv", [moment.sample for moment in trips[0] if moment.activity != "charging"])
    logged = re.sub(r"plant = .*", "plant = { type = 'log', path = 'log.csv', capacity_ah = 3, cutoff_v = 2.5 }", SHORT)
    result = run_scenario(scenario(re.sub(r"load = .*", "", logged)), Options())
    assert result.passed and result.table["true_soc"][-1] < 0.1
    (tmp_path / "plan.csv").write_text("Test Time / s,Current / A\n0,-3\n300,-6\n600,0\n")
    result = run_scenario(
        scenario(re.sub(r"load = .*", "load = [{ type = 'plan', path = 'plan.csv' }]", SHORT)), Options()
    )
    assert result.passed and result.table["true_cycles"][-1] == pytest.approx(0.25)


def test_a_silent_load_moves_the_pack_unheard(scenario):
    unheard = '{ type = "constant", c_rate = 1, duration_s = 360, step_s = 60, silent = true }, { type = "drive"'
    result = run_scenario(scenario(SHORT.replace('{ type = "drive"', unheard)), Options())
    table = result.table
    silent = (table["time_s"] > 30) & (table["time_s"] <= 390)
    assert not table["arrived"][silent].any() and table["true_soc"][silent][-1] < 0.72
    assert "link_lost" in result.alarms and result.figures["stale_s"] < 15 and result.figures["recovery_s"] < 30


def test_real_time_reports_latency(scenario):
    result = hil("run", scenario(PACED.replace("LINK", "jk")), "--real-time")
    assert result.exit_code == 0 and re.search(r"\d ms", result.stdout), result.output


@pytest.mark.parametrize("link", ["vedirect", "can"])
def test_it_attaches_to_a_daemon_at_the_other_end_of_a_cable(scenario, tmp_path, link):
    source = f"type = '{link}', port = 'far'"
    if link == "can":
        source = f"type = 'can', interface = 'slcan', channel = '{tmp_path}/far', protocol = 'pylontech'"
        source += ", bus_options = { sleep_after_open = 0 }"
    (tmp_path / "token").write_text(token := "0123456789abcdef")
    config = f"http = {{ port = 0, token = '{token}' }}\n[[packs]]\nname = 'a'\ncell = 'samsung-30t'\nseries = 4\n"
    (tmp_path / "bms.toml").write_text(f"{config}source = {{ {source}, period_s = 0.1 }}")
    near, far, done = VirtualPort(tmp_path / "near"), VirtualPort(tmp_path / "far"), threading.Event()

    def cable():
        while not done.is_set():
            far.write(near.read(0.05))

    with ExitStack() as stack:
        (thread := threading.Thread(target=cable)).start()
        for callback in (near.unplug, far.unplug, thread.join, done.set):
            stack.callback(callback)
        daemon = stack.enter_context(DaemonProcess(tmp_path / "bms.toml"))
        flags = ["--attach", daemon.address, "--port", near.path, *(["--can-interface", "slcan"] * (link == "can"))]
        path = scenario(PACED.replace("LINK", link))
        result = hil("run", path, *flags, "--token-file", tmp_path / "token")
        assert result.exit_code == 0 and "Latency" in result.stdout, result.output
        assert_refused(hil("run", "killed", *flags), "lock-step")
        if link != "can":
            assert_refused(hil("run", path, *flags), "401", "--token-file")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"noise"', '"nois"', "faults[0].type: Invalid value 'nois'; choose from noise, offset"),
        ("soc_error", "soc_eror", "'soc_eror' is not one of soc_error"),
        ("limits = { soc_error = 0.05 }", "", "`limits`"),
        ('"jbd" }', '"jbd", bad = 1 }', "link: contains unknown key `bad`"),
        ('"jbd"', '"modbus"', "link.type: choose from"),
        ("series = 4", "series = 200", "cannot carry"),
        ('"link_lost"', '"fire"', "'fire' is not one of link_lost"),
        ('type = "ecm", cell = "samsung-30t"', 'type = "ecm"', "either cell or bundle"),
        ('type = "ecm", cell = "samsung-30t"', 'type = "fmu", path = "x"', "needs variables"),
    ],
)
def test_a_wrong_scenario_names_its_key(scenario, old, new, words):
    assert_refused(hil("run", scenario(SHORT.replace(old, new))), "short.toml", words)


def test_unknown_names_and_careless_outputs_are_refused(scenario):
    assert_refused(hil("run", "whole-lief"), "whole-life")
    assert_refused(hil("run", scenario(), "--report", scenario()), "overwrite")
    assert "weak-cell" in hil("show").stdout and "weak_cell" in hil("show", "weak-cell").stdout


def test_the_fixture_serves_a_user_s_own_tests(tmp_path):
    page = (ROOT / "docs/bench.md").read_text()
    (tmp_path / "mine.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.S)[1])
    tests = re.search(r"```python\n(.*?)```", page, re.S)[1]
    (tmp_path / "test_mine.py").write_text(
        f"{tests}\n\ndef test_strict(bms_bench):\n    bms_bench({SHORT.replace('0.05', '0')!r})\n"
    )
    result = subprocess.run([sys.executable, "-m", "pytest", "-q"], cwd=tmp_path, capture_output=True, text=True)
    assert "1 failed, 1 passed" in result.stdout and "soc_error is" in result.stdout, result.stdout
