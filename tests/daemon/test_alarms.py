"""Alarms in the daemon: over restarts, on bad clocks, in the history and in /health."""

import gzip
import json
import shutil
import sqlite3

import pytest

from bms_bridge import Reading
from bms_hil.rig.devices import PackState
from bms_runtime.daemon.outputs.health import health
from bms_runtime.daemon.roster import Roster
from helpers import ROOT, assert_refused, bms, rows_of, until


def health_of(bench):
    return health(Roster([bench.pack]))["packs"]["p"]


def test_a_thermal_event_is_saved_at_once_and_kept_in_the_history(bench, tmp_path):
    first = bench()
    for second in range(40):
        state = first.feed(second, 3.7, 0, 25.0 + 84 * (second >= 20))
    assert state["temperature_max_c"] == 109 and state["soc"] is None and not health_of(first)["safe"]
    first.pack.store.settle()
    second = bench()  # As after a crash: the first has not been stopped.
    assert "thermal_event" in second.pack.state()["alarms"] and second.pack.state()["max_discharge_a"] == 0
    assert [second.feed(time_s, 3.7, 0) for time_s in range(50, 80)][-1]["alarms"] == ["thermal_event"]
    assert second.pack.acknowledge()["alarms"] == [] and health_of(second)["safe"]
    events = [(one.change, one.temperature_max_c) for one in second.pack.store.events() if one.alarm == "thermal_event"]
    assert events == [("raised", 109), ("acknowledged", 25), ("cleared", 25)]
    second.close()
    exported = bms("history", tmp_path / "bms.toml", "--alarms", "-")
    assert [row["change"] for row in rows_of(exported.stdout)] == ["raised", "acknowledged", "cleared"]


@pytest.mark.parametrize("wild_s", [1.8e18, 1.8e9, float("inf")])
@pytest.mark.parametrize("at", [0, 10])
def test_one_wild_timestamp_does_not_stop_the_clock(bench, wild_s, at):
    pack = bench()
    for second in range(20):
        pack.feed(wild_s if second == at else 10.0 * second, 3.9, -3)
    before = pack.pack.state()
    pack.close()
    pack = bench()
    after = [pack.feed(10.0 * second, 3.9 - 0.002 * (second - 20), -3) for second in range(20, 60)][-1]
    assert after["time_s"] - before["time_s"] == 400 and after["soc"] < before["soc"] - 0.05
    assert at == 0 or after["time_s"] == 590


def test_a_released_state_whose_clock_was_stopped_goes_on(bench, tmp_path):
    text = (ROOT / "tests/fixtures/v1/daemon/stored.toml").read_text()
    stored = next((ROOT / "tests/fixtures/v1/daemon").rglob("state.json.gz"))
    folder = shutil.copytree(stored.parent, tmp_path / "bms-state/p")
    checkpoint = json.loads(gzip.decompress(stored.read_bytes()))
    checkpoint["timeline"]["time_s"] = 1.8e18
    checkpoint["estimator"]["tracker"]["gate"]["time_s"] = 1.8e18
    checkpoint["estimator"]["tracker"]["health"]["clock_s"] = 1.8e18
    (folder / "state.json.gz").write_bytes(gzip.compress(json.dumps(checkpoint).encode()))
    with sqlite3.connect(folder / "history.sqlite") as database:
        database.execute("INSERT INTO history VALUES (1.8e18, 0, 15, 0, 25, 0.5, 0.4, 0.6)")
    pack = bench("\n".join(line for line in text.splitlines() if line.startswith(("cell", "series", "parallel"))))
    cell_v = 3.8 * pack.pack.config.series
    states = [pack.feed(second, cell_v - 0.001 * second, -3) for second in range(20)]
    assert states[-1]["time_s"] - states[-2]["time_s"] == pytest.approx(1) and "time_" not in states[-1]["status"]
    assert max(row.time_s for row in pack.pack.store.rows(1e10, pack.pack.time_s, 100)) < 1e9


def test_a_pack_whose_samples_are_all_left_out_is_not_healthy(bench):
    pack = bench()
    pack.feed(0, 3.7, 0)
    assert health_of(pack)["estimating"]
    for second in range(1, 8):
        pack.feed(second, 37.0, 0)
    assert not health_of(pack)["estimating"]


@pytest.mark.parametrize(("time_s", "voltage_v", "age_s"), [(0.0, 3.7, 0.0), (1.8e18, 3.7, 0.0), (5.0, None, None)])
def test_a_reading_with_no_use_but_for_the_alarms_reaches_them(bench, time_s, voltage_v, age_s):
    pack = bench()
    pack.feed(0, 3.7, 0)
    signals = {"temperature_c.1": 120.0, "protection.short_circuit": 1.0}
    for _ in range(5):
        pack.pack.take(Reading(time_s, voltage_v, 0.0, signals, clock="device"), age_s)
    state = pack.pack.state()
    assert {"thermal_event", "bms_protection"} <= set(state["alarms"]) and state["max_discharge_a"] == 0


def test_an_operator_sees_a_fire_behind_a_silent_shunt_and_acknowledges_it(start, device, tmp_path):
    board = device("jbd")
    shunt = device("vedirect")
    fast = "period_s = 0.1, stale_s = 1"
    daemon = start(
        "http = { port = 0 }\n[[packs]]\nname = 'a'\ncell = 'samsung-30t'\nseries = 4\n"
        "limits = { alarm_after_s = 0, clear_after_s = 0 }\n"
        f"source = {{ type = 'jbd', port = 'jbd', {fast} }}\nshunt = {{ type = 'vedirect', port = 'vedirect', {fast} }}"
    )

    def alarms():
        return daemon.get("api/packs/a/state")["alarms"]

    until(lambda: daemon.ask("health")[0] == 200)
    calm = board.state
    for acknowledge in (
        lambda: daemon.ask("api/packs/a/acknowledge", b"")[0] == 200,
        lambda: bms("acknowledge", tmp_path / "bms.toml").exit_code == 0,
    ):
        shunt.state = None
        board.state = PackState(0, 14.8, -3.0, 110.0, calm.cells_v)
        until(lambda: {"thermal_event", "link_lost"} <= set(alarms()))
        board.state = shunt.state = calm
        until(lambda: alarms() == ["thermal_event"])
        assert daemon.ask("health")[0] == 503 and acknowledge()
        until(lambda: daemon.ask("health")[0] == 200)
    history = daemon.get("api/packs/a/alarms")
    changes = [change for name, change in zip(history["alarm"], history["change"], strict=True) if "thermal" in name]
    assert changes == ["raised", "acknowledged", "cleared"] * 2 and "link_lost" in history["alarm"]
    assert daemon.get("api/packs/a/cells")["cell"] == [1, 2, 3, 4]
    assert daemon.ask("api/packs/a/acknowledge")[0] == 405
    assert_refused(bms("acknowledge", tmp_path / "bms.toml", "--pack", "b"), "--pack")
