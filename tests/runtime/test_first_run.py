"""What a new user meets first: the sample log, a suggested cell, the report and a configuration."""

import json
import re
from importlib.metadata import version

import numpy as np
import pytest

from bms_bridge.batch import Batch
from bms_bridge.sources.registry import source_names
from bms_export.cli import app as export
from bms_hil.cli import app as hil
from bms_hil.experiments.service import random_service
from bms_runtime import Sample
from bms_runtime.commands.main import app
from bms_runtime.daemon.config import read_config
from bms_runtime.suggestion import suggest_cell
from bms_training.cli import app as train
from helpers import ROOT, assert_refused, bms, invoke, rows_of, write_log


@pytest.mark.parametrize("command", [app, hil, train, export])
def test_each_program_tells_its_version(command):
    assert invoke(command, "--version").stdout == f"bms-edge {version('bms-edge')}\n"


def test_the_sample_replays_with_the_flags_that_it_names(tmp_path):
    path, page = tmp_path / "sample.csv", tmp_path / "report.html"
    flags = re.search(r"--chemistry.*(?= --report)", bms("sample", path).stdout)[0].split()
    assert_refused(bms("sample", path), "exists")
    assert_refused(bms("replay", path), "suggests: --chemistry nmc --series 96 --capacity 130.")
    assert bms("replay", path, *flags, "--report", page).stdout.startswith("6,165 samples")
    text = page.read_text()
    soh = [float(one) / 100 for one in re.search(r"holds (\S+) % \((\S+) % to (\S+) %", text).groups()]
    assert soh[1] < float(rows_of(path.read_text())[-1]["Reference SoH / 1"]) < soh[2]
    assert text.count("<svg") == 6 and "No fade stands out" in text and "nan" not in text
    assert not re.search(r"<script|src=|href=|url\(", text)


def test_the_report_warns_in_words_and_escapes_the_logs_name(tmp_path, trips):
    samples = [moment.sample._replace(current_a=-moment.sample.current_a) for moment in trips[0]]
    log = write_log(tmp_path / "<b>.csv", [*samples[:600], samples[600]._replace(voltage_v=None)])
    assert bms("replay", log, "--cell", "samsung-30t", "--report", tmp_path / "r.html").exit_code == 0
    text = (tmp_path / "r.html").read_text()
    warnings = text.partition("<h2>Warnings")[2].partition("<h2>")[0]
    assert "flip its sign" in warnings and "--sign discharge-positive" in warnings and "sample_unreadable" in warnings
    assert "Its health is unknown: no charge or discharge" in text and "<b>" not in text
    assert_refused(bms("replay", log, "--cell", "samsung-30t", "--report", log), "overwrite")


def test_a_report_of_one_sample(tmp_path):
    log = write_log(tmp_path / "log.csv", [Sample(0, 3.7, 0)])
    assert bms("replay", log, "--cell", "lg-hg2", "--report", tmp_path / "r.html").exit_code == 0
    assert "SoH / %: unknown throughout" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(("chemistry", "series"), [("nmc", 14), ("lfp", 16), ("nca", 7), ("lfp", 4)])
def test_a_cell_is_suggested_from_voltage_and_current_alone(chemistry, series):
    choices = {"use": "home", "series": series, "capacity_ah": 100, "wear": 0, "habit_soc": 1, "daily_charge": 0.8}
    log = random_service(np.random.default_rng(1), chemistry, 4, **choices, resolution_v=0.01)
    found = suggest_cell([Batch(log.time_s, log.voltage_v, log.current_a, log.temperature_c)])
    assert (found.chemistry, found.series) == (chemistry.replace("nca", "nmc"), series)
    assert 60 < found.capacity_ah < 150


def test_a_log_at_rest_suggests_nothing(tmp_path):
    log = write_log(tmp_path / "log.csv", [Sample(at, 13.2, 0) for at in range(50)])
    assert json.loads(bms("inspect", log, "--json").stdout)["suggested"] is None
    assert_refused(bms("replay", log), "does not show what it is")


@pytest.mark.parametrize("source", source_names())
def test_init_writes_a_configuration_for_each_source(tmp_path, source):
    registers = re.search(r"### Register maps.*?```toml\n(.*?)```", (ROOT / "docs/sources.md").read_text(), re.S)[1]
    (tmp_path / "map.toml").write_text(registers)
    more = ["protocol=pylontech"] * (source == "can") + [f"map={tmp_path}/map.toml"] * source.startswith("modbus")
    flags = ("--source", source, *(word for pair in more for word in ("--set", pair)))
    assert bms("init", tmp_path / "bms.toml", "--cell", "lg-hg2", "--series", 13, *flags).exit_code == 0
    pack = read_config(tmp_path / "bms.toml").packs[0]
    assert (pack.cell, pack.series, pack.source["type"]) == ("lg-hg2", 13, source)


def test_every_commented_key_of_init_is_a_real_one(tmp_path):
    path = tmp_path / "bms.toml"
    assert "Fill in the cell and the source" in bms("init", path).stdout
    assert_refused(bms("run", path, "--check"), "Choose the cell")
    assert_refused(bms("init", path), "exists")
    path.write_text(re.sub(r"^# (\w+ = |\[)", r"\1", path.read_text(), flags=re.M))
    for name in ("token.txt", "mqtt-password.txt"):
        (tmp_path / name).write_text("0123456789abcdef")
    config = read_config(path)
    assert config.packs[0].limits.max_charge_a == 50 and config.mqtt.username == "bms"


def test_init_follows_a_log_from_another_folder_and_takes_its_suggestion(tmp_path, log, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "etc").mkdir()
    assert (
        "suggests --chemistry nmc --series 1" in bms("init", "etc/a.toml", "--log", log.name, "--name", 'a "b"').stdout
    )
    assert 'packs: a "b"' in bms("run", "etc/a.toml", "--check").stdout
    assert read_config(tmp_path / "etc/a.toml").packs[0].source["path"] == "../log.csv"
    assert_refused(bms("init", "b.toml", "--log", log, "--source", "jk"), "not both")
    assert_refused(bms("init", "b.toml", "--source", "can"), "protocol")
    assert_refused(bms("init", "b.toml", "--chemistry", "lfp"), "needs a capacity")
    assert not (tmp_path / "b.toml").exists()
