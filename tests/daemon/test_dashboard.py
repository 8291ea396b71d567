"""The dashboard in Chromium, at a phone's width, and the routes behind it."""

import re
import time
from contextlib import closing

import pytest
from prometheus_client.parser import text_string_to_metric_families

from bms_bridge import read_log
from bms_runtime.alarms.names import ALARMS
from bms_runtime.daemon.outputs.metrics import HELP, metrics_text
from bms_runtime.ranking import rank, worst_first
from browser import Browser
from helpers import ROOT, pack_toml, rows_of, until

NAME = '<img src=x onerror="document.title=1">/../#+\\'


@pytest.fixture
def browser(stack, tool, tmp_path):
    browser = stack.enter_context(closing(Browser(tool("chromium"), tmp_path / "browser")))
    yield browser
    assert browser.errors == []
    assert [one for one in browser.addresses if not re.match(r"(blob:)?http://127\.0\.0\.1:|data:", one)] == []


def test_one_pack_and_its_lost_link(start, device, browser):
    pack = device("jbd")
    daemon = start(pack_toml(NAME, "jbd") + "[http]\nport = 0\n[storage]\nhistory_every_s = 0.1")
    state = until(lambda: (state := daemon.get("api/state")["packs"][0])["eod_s"] and state)
    browser.open(daemon.address)
    until(lambda: "cut-off" in browser.run("document.getElementById('voltage').textContent"))
    assert browser.text("#name") == NAME and browser.run("[document.title, document.images.length]") == ["bms-edge", 0]
    assert float(browser.texts("#tiles strong")[0].strip(" %")) == pytest.approx(100 * state["soc"], abs=3)
    assert "Cell 2, lowest: 3.670 V" in browser.text("#cells") and len(browser.texts(".bars > span")) == 4
    assert "No charge or discharge of 30 %" in browser.text("#status") and browser.fits_its_width()

    for load, verdict in ((3, "Yes, it finishes"), (90, "No, it does not")):
        browser.fill("[name=load]", load)
        browser.fill("[name=minutes]", 2)
        browser.click("#mission button:not([type])")
        until(lambda verdict=verdict: verdict in browser.text("#verdict"))
    assert "max_discharge_a" in browser.text("#verdict")

    pack.unplug()
    until(lambda: "No voltage and current are arriving" in browser.text("#alarms"))
    assert browser.texts("#tiles strong") == ["unknown"] * 4 and not browser.texts(".bars")
    assert "14.80 V" not in browser.text("#facts")
    daemon.stop()
    until(lambda: browser.texts("#alarms li") == ["The daemon does not answer"])


def test_a_fleet_its_history_and_an_acknowledgement(start, fleet, browser, tmp_path):
    daemon = start(fleet.toml() + "[http]\nport = 0\n")
    fleet.until_live(daemon, [str(number) for number in range(110)])
    began_s = round(time.time()) - 7200
    for second in range(0, 7200, 10):
        fleet.send("old", ts=began_s + second, voltage=15.6 - second / 9000, current=-0.6, soc=80 - second / 300)
    until(lambda: fleet.send("42", temp=120) or daemon.get("api/fleet")["packs"]["condition"][0] == "danger")
    fleet.send("9", voltage=16.4, current=0)
    browser.open(daemon.address)
    until(lambda: browser.text("#shown").startswith("100 of 111"))
    assert browser.texts("#rows a")[0] == "bus-42" and "Fire risk" in browser.texts("#rows tr")[0]
    assert browser.fits_its_width() and rows_of(daemon.ask("api/fleet.csv")[1].decode())[0]["pack"] == "bus-42"
    browser.click("#more")
    browser.click("#columns [data-key=pack]")
    assert browser.texts("#rows a") == [f"bus-{key}" for key in (*range(110), "old")]
    browser.click("#columns [data-key=pack]")
    browser.fill("#search", "thermal")
    assert browser.texts("#rows a") == ["bus-42"]

    for _ in range(3):
        fleet.send("42")
    browser.click("#rows a")
    until(lambda: "Raised: A fast rise" in browser.text("#events") and browser.texts("#acknowledge"))
    browser.click("#acknowledge")
    until(lambda: "Acknowledged: A fast rise" in browser.text("#events"))

    until(lambda: fleet.send("old", current=-0.6, soc=56) or daemon.get("api/packs/bus-old/state")["soc"])
    browser.run("location.hash = 'bus-old'")
    until(lambda: "The BMS says 56.0 %" in browser.text("#tiles") and " to " in browser.text("#history-note"))
    assert len(browser.texts("#history canvas")) == 5 and browser.fits_its_width()
    whole = browser.text("#history-note")
    browser.fill("#range", "dates")
    for field, unix_s in (("#from", began_s + 1800), ("#to", began_s + 3600)):
        browser.fill(field, time.strftime("%Y-%m-%dT%H:%M", time.localtime(unix_s)))
    until(lambda: browser.text("#history-note") != whole)
    browser.click("#export")
    path = until(lambda: next(tmp_path.glob("browser/bus-old.csv"), None))
    samples = list(read_log(path))
    assert 180 <= len(samples) <= 187 and samples[0].bms_soc == pytest.approx(0.74, abs=0.003)
    first = rows_of(path.read_text())[0]
    assert float(first["Power / W"]) == pytest.approx(-0.6 * samples[0].voltage_v, rel=1e-4)
    assert 1740 <= int(first["Unix Time / s"]) - began_s <= 1810


def test_a_pack_is_worn_out_only_if_its_whole_band_says_so():
    cases = {
        "danger": (["cell_imbalance", "thermal_event"], False, 1.0, 1.1),
        "alarm": (["cell_drifting"], True, 1.0, 1.1),
        "worn": (["link_lost"], False, 0.7, 0.75),
        "unseen": ([], False, 1.0, 1.1),
        "watch": ([], True, 0.7, 0.9),
        "unrated": ([], True, None, None),
        "good": ([], True, 0.9, 0.95),
    }
    assert [one.condition for one in sorted(rank(*case, 0.8) for case in cases.values())] == list(cases)
    assert rank(["cell_drifting"], True, 1.0, 1.1, 0.8) < rank(["discharge_current_high"], True, 0.9, 1.0, 0.8)
    assert worst_first(ALARMS)[0] == "thermal_event"


def test_every_number_is_a_gauge_with_its_own_help_and_the_rules_use_only_those(bench):
    state = bench().feed(0, 3.7, -1)
    words = ("time_s", "unix_s", "soc_method", "eod_method", "soh_method", "rul_method", "suspect_cause")
    numbers = {name for name, value in state.items() if not isinstance(value, str | list) and name not in words}
    assert numbers == HELP.keys() - {"link_up", "warnings"}
    families = list(text_string_to_metric_families(metrics_text([state | dict.fromkeys(numbers, 1)], 0).decode()))
    assert len({family.documentation for family in families}) == len(families)
    rules = (ROOT / "runtime/deploy/alerts.yml").read_text()
    assert set(re.findall(r"\bbms_\w+(?![\w|])", rules)) <= {family.name for family in families}
    patterns = re.findall(r'alarm=~?"(.*?)"', rules)
    assert [name for name in ALARMS if not any(re.fullmatch(one, name) for one in patterns)] == ["link_lost"]
