"""The first walk and that from a cycler log run in test_install.py, on new installs."""

import re
import sys
from pathlib import Path
from xml.etree import ElementTree

from bms_hil.rig.devices import DEVICES, PackState
from bms_hil.rig.process import DaemonProcess
from bms_training.cli import app as train
from helpers import invoke, needs, rows_of, until
from live_device import LiveDevice
from walks import follow

TOOLS = Path(sys.executable).parent


def test_from_a_cells_logs_to_a_running_daemon(tmp_path):
    invoke(train, "simulate", "--chemistry", "nmc", "--capacity", 3, "--runs", 3, "--out", tmp_path / "logs")
    assert "is good" in follow("jetson.md", tmp_path, TOOLS, ("bms-train fit logs", "bms-train fit --effort 0.02 logs"))
    config = tmp_path / "bms.toml"
    text = config.read_text().replace("/dev/serial/by-id/", "").replace("/var/lib/bms-edge", "state")
    config.write_text(text + "port = 0\n")
    port, load = tmp_path / "usb-1a86_USB_Serial-if00-port0", PackState(0, 14.8, -3.0, 21.0, (3.7,) * 4)
    with LiveDevice(port, DEVICES["jbd"](), load), DaemonProcess(config) as daemon:
        until(lambda: daemon.get("api/packs/rover/state")["soc_method"] == "filter+network")
        assert 0.2 < daemon.get("api/state")["packs"][0]["soc"] < 0.8


def test_from_an_fmu_to_a_regression_bench(tmp_path):
    needs("cc")
    assert follow("fmu.md", tmp_path, TOOLS).count("1 passed, 0 failed") == 2
    cases = ElementTree.parse(tmp_path / "bench.xml").findall(".//testcase")
    assert [case.get("name") for case in cases] == ["my-cell"] and "<svg" in (tmp_path / "bench.html").read_text()


def test_from_a_fleets_logs_to_a_ranking(tmp_path):
    follow("fleet.md", tmp_path, TOOLS)
    ranking = {row["pack"]: row for row in rows_of((tmp_path / "fleet/ranking.csv").read_text())}
    assert list(ranking) == ["van2", "van3", "van1"] and ranking["van1"]["condition"] == "good"
    assert "<svg" in (tmp_path / "van2.html").read_text()


def test_from_a_cell_to_firmware(tmp_path):
    needs("make", "cc", "arm-none-eabi-gcc", "qemu-system-arm")
    printed = follow("microcontroller.md", tmp_path, TOOLS)
    low, soc, high = sorted(map(float, re.search(r"^(0\.\d+),(0\.\d+),(0\.\d+),", printed, re.M).groups()))
    assert 0.55 < low < soc < high < 0.8 and "1 passed, 0 failed" in printed
