import errno
import gzip
import json
import os
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from bms_bridge import InputError, clock, read_log
from bms_runtime.daemon.cells import load_pack_cell
from bms_runtime.daemon.storage import checkpoints
from bms_runtime.daemon.storage.pack_state import restore_pack
from helpers import ROOT, assert_refused, bms, near, rows_of, stored_json

LEARNED = ("soh", "capacity_ah", "resistance_ohm", "sensor_offset_a", "cycles", "finished_cycles")


def learned(state):
    return [state[name] for name in LEARNED]


@pytest.fixture
def worn(bench, trips):
    """A pack that has stopped after two cycles, and its last state."""
    pack = bench()
    states = [pack.feed(*moment.sample) for trip in trips[:2] for moment in trip]
    pack.close()
    assert states[-1]["finished_cycles"] == 2
    return pack.folder, states[-1]


def test_a_restart_knows_all_that_was_learned_and_nothing_live(bench, worn):
    state = bench().pack.state()
    assert learned(state) == learned(worn[1]) and state["soc"] is None and "waiting_for_data" in state["status"]


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:999] + bytes(4) + data[1003:]]
)
def test_a_damaged_state_is_set_aside_and_the_one_before_is_used(bench, worn, damage):
    path = worn[0] / "state.json.gz"
    path.write_bytes(damaged := damage(path.read_bytes()))
    state = bench().pack.state()
    assert (state["finished_cycles"], state["soh"]) == (2, worn[1]["soh"])
    assert (worn[0] / "state.json.gz.damaged-1").read_bytes() == damaged


def test_with_no_good_state_the_history_is_still_not_written_over(bench, worn, trips):
    for path in worn[0].glob("state*"):
        path.write_bytes(b"")
    pack = bench()
    states = [pack.feed(*moment.sample) for moment in trips[0]]
    assert states[0]["time_s"] > worn[1]["time_s"] and [cycle.cycle for cycle in pack.pack.store.cycles()] == [1, 2, 3]


def test_a_damaged_database_is_set_aside_and_the_latest_cycles_return(bench, worn):
    (worn[0] / "history.sqlite").write_bytes(b"rubbish" * 999)
    pack = bench()
    pack.feed(1e6, 4.1, 0)
    pack.close()
    assert (worn[0] / "history.sqlite.damaged-1").exists() and len(bench().pack.store.cycles()) == 2
    (loss,) = pack.pack.store.losses
    assert loss.is_news and "history.sqlite.damaged-1" in loss.warning


def test_whatever_is_lost_is_told_for_a_day(bench, worn, tmp_path, monkeypatch):
    config = bench().pack.config
    cell = load_pack_cell(config)
    latest, previous = "state.json.gz", "state.previous.json.gz"
    cases = [
        ([], [], None),
        ([], [latest, previous, "history.sqlite"], None),
        ([latest], [], "damaged, so the one before"),
        ([], [latest], "missing, so the one before"),
        ([latest, previous], [], "damaged, so what was learned is lost"),
        ([], [latest, previous], "missing, so what was learned is lost"),
        ([], ["history.sqlite"], "missing, so a new one"),
    ]
    for number, (damaged, missing, words) in enumerate(cases):
        folder = shutil.copytree(worn[0], tmp_path / str(number), ignore=shutil.ignore_patterns(*missing))
        for name in damaged:
            (folder / name).write_bytes(b"")
        losses = restore_pack(config, cell, folder, repair=True).losses
        assert [loss.is_news and words in loss.warning for loss in losses] == [True] * bool(words)
    monkeypatch.setattr(clock, "monotonic_s", lambda: losses[0].found_s + 86_401)
    assert not losses[0].is_news


def test_a_newer_format_or_another_pack_is_refused_and_left_alone(bench, worn):
    with pytest.raises(InputError, match=r"1s1p nmc.*not 2s1p"):
        bench("cell = 'samsung-30t'\nseries = 2")
    with closing(sqlite3.connect(worn[0] / "history.sqlite")) as database:
        database.execute("PRAGMA user_version = 3")
    with pytest.raises(InputError, match=r"history\.sqlite has format version 3"):
        bench()
    (worn[0] / "state.json.gz").write_bytes(gzip.compress(b'{"format_version": 3}'))
    with pytest.raises(InputError, match=r"state\.json\.gz has format version 3"):
        bench()
    assert not list(worn[0].glob("*damaged*"))


def test_a_power_cut_at_any_step_of_a_save_leaves_a_good_state(worn, monkeypatch, tmp_path):
    data, pictures = (worn[0] / "state.json.gz").read_bytes(), []

    def photographed(call):
        def calling(*arguments):
            pictures.append(shutil.copytree(worn[0], tmp_path / f"cut-{len(pictures)}"))
            return call(*arguments)

        return calling

    for owner, name in ((os, "fsync"), (type(worn[0]), "replace")):
        monkeypatch.setattr(owner, name, photographed(getattr(owner, name)))
    checkpoints.write_checkpoint(worn[0], data)
    assert [len(next(checkpoints.read_checkpoints(folder))[1].cycles) for folder in pictures] == [2] * 4


def test_time_switched_off_widens_the_band(bench, jump_date):
    def width_after(days):
        text = "chemistry = 'lfp'\ncapacity_ah = 100\ninitial_soc = 0.6"
        pack = bench(text, f"{days}.toml")
        before = pack.feed(10, 3.3, 0, clock="one boot")
        pack.close()
        jump_date(days * 86_400)
        after = bench(text, f"{days}.toml").feed(5, 3.3, 0, clock="the next")
        assert after["soc"] == pytest.approx(before["soc"], abs=0.1)
        return after["soc_hi"] - after["soc_lo"] - (before["soc_hi"] - before["soc_lo"])

    assert 0.005 < width_after(-400) < width_after(60)  # The date runs backwards on a board with no clock chip.


def test_a_full_disk_costs_storage_only_and_is_caught_up_with(bench, trips, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    pack = bench()
    with monkeypatch.context() as patch:
        patch.setattr(type(pack.folder), "mkdir", full)
        state = [pack.feed(*moment.sample) for moment in trips[0]][-1]
    assert state["soc"] > 0.9 and "No space left" in state["warnings"][0]
    state = [pack.feed(*moment.sample) for moment in trips[1]][-1]
    pack.close()
    assert state["warnings"] == [] and bench().pack.store.rows(1e9, state["time_s"], 10)[0].time_s < 100
    assert len(bench().pack.store.cycles()) == 2


def test_the_history_is_bounded_and_keeps_the_latest(bench):
    pack = bench("chemistry = 'nmc'\ncapacity_ah = 3\n[storage]\nhistory_mb = 0.1")
    for step in range(5000):
        pack.feed(10.0 * step, 3.7 + 1e-4 * (step % 7), 0.001)
    pack.close()
    rows = pack.pack.store.rows(1e9, 50_000, 10_000)
    assert rows[0].time_s > 20_000 and rows[-1].time_s == 49_990
    assert sum(path.stat().st_size for path in pack.folder.glob("history*")) < 400_000


def test_the_exports_are_one_cell_s_and_feed_the_other_commands(bench, samples, tmp_path):
    pack = bench("cell = 'samsung-30t'\nseries = 13\nparallel = 4\nlife_model = 'accept'")
    assert_refused(bms("history", tmp_path / "bms.toml"), "no ", "yet")
    for time_s, voltage_v, current_a, temperature_c in samples:
        state = pack.feed(time_s, 13 * voltage_v, 4 * current_a, temperature_c)
    pack.close()
    log, cycles, qv = (tmp_path / f"{name}.csv" for name in ("log", "cycles", "qv"))
    assert_refused(bms("history", tmp_path / "bms.toml", "--pack", "q"), "--pack")
    assert bms("history", tmp_path / "bms.toml", "--out", log, "--cycles", cycles, "--qv", qv).exit_code == 0
    assert float(rows_of(cycles.read_text())[-1]["charge_c_rate"]) == pytest.approx(0.9, abs=0.1)
    assert {"1", "8"} <= {row["cycle"] for row in rows_of(qv.read_text())} <= set("12345678")
    stored, fed = np.array(list(read_log(log))), np.array(samples)
    assert len(stored) < len(fed) and np.diff(stored[:, 0]) @ stored[1:, 2] == pytest.approx(
        np.diff(fed[:, 0]) @ fed[1:, 2]
    )
    forecast = json.loads(bms("forecast", cycles, "--chemistry", "nmc", "--capacity", 3, "--json").stdout)
    assert forecast["eol_cycle"] > state["finished_cycles"] == 8 and state["rul_method"] == "accept"
    assert forecast["trajectory"]["capacity_ah"][0] == pytest.approx(state["capacity_ah"] / 4, rel=0.03)


def test_a_version_1_folder_and_configuration_open(bench, tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/v1/daemon", tmp_path, dirs_exist_ok=True)
    assert bms("run", tmp_path / "stored.toml", "--check").exit_code == 0
    pack = bench(name="stored.toml")
    state = pack.feed(1e6, 4.15, 0)
    assert state["finished_cycles"] == len(pack.pack.store.cycles()) == 2 and 0.9 < state["soh"] < 1.05
    assert len(pack.pack.store.rows(1e9, state["time_s"], 10_000)) > 100 and not list(tmp_path.rglob("*damaged*"))


def test_a_version_1_folder_in_use_goes_on_as_its_release_did(bench, tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/v1/daemon-in-use", tmp_path, dirs_exist_ok=True)
    sequel = stored_json(tmp_path / "sequel.json.gz")
    settings = "bundle = 'bms-state/p/last-good-bundle'\nseries = 4\nlimits = { max_discharge_a = 20 }"
    pack = bench(settings)
    stored_rows = pack.pack.store.rows(1e9, sequel["last"]["time_s"], 10_000)
    assert learned(pack.pack.state()) == pytest.approx([sequel["last"][name] for name in LEARNED], rel=1e-4)
    # Life is forecast anew from the record, and now with the calendar.
    assert sequel["last"]["rul_lo_cycles"] < pack.pack.state()["rul_cycles"] < sequel["last"]["rul_hi_cycles"]
    states = [pack.feed(*sample) for sample in sequel["samples"]]
    for row, then in sequel["states"].items():
        now = states[int(row)]
        changed = ("rul_",)
        if now["eod_with_pauses_s"] != now["eod_s"]:  # The drive has long stops, which `eod_s` no longer counts.
            assert now["eod_with_pauses_s"] == pytest.approx(then["eod_s"], rel=0.15)
            changed += ("eod_", "usable_", "energy_", "alarms")
        then = {name: value for name, value in then.items() if not name.startswith(changed)}
        assert "cell_voltages_stale" in now["status"]  # The weak cell's place in the pack was remembered.
        # Energy and the time to full are now worked out less often than at every sample.
        rough = {name: then[name] for name in then if name.startswith(("usable_", "energy_", "max_"))}
        wanted = near(then, rel=1e-3) | near(rough, rel=0.01, abs=0.05)
        assert {name: now[name] for name in then} == wanted | near({"time_to_full_s": then["time_to_full_s"]}, abs=120)
    pack.close()
    again = bench(settings).pack
    assert [cycle.cycle for cycle in again.store.cycles()] == [*range(1, 8)] and not list(tmp_path.rglob("*damaged*"))
    assert len(again.store.rows(1e9, states[-1]["time_s"], 10_000)) > len(stored_rows) > 500
    assert learned(again.state()) == learned(states[-1])


def test_a_checkpoint_that_lacks_a_field_is_named_and_not_filled_in(bench, worn, caplog):
    path = worn[0] / "state.json.gz"
    document = stored_json(path)
    del document["estimator"]["learned"]["health_record"]
    path.write_bytes(gzip.compress(json.dumps(document).encode()))
    assert bench().pack.state()["soh"] == worn[1]["soh"]
    assert "health_record" in caplog.text and (worn[0] / "state.json.gz.damaged-1").exists()


def test_a_version_2_folder_opens_with_its_alarms_and_cells(bench, tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/v2/daemon", tmp_path, dirs_exist_ok=True)
    pack = bench("cell = 'samsung-30t'\nseries = 4").pack
    assert {"thermal_event", "cell_drifting"} <= set(pack.state()["alarms"]) and pack.state()["suspect_cell"] == 3
    assert [one.temperature_max_c for one in pack.store.events() if one.alarm == "thermal_event"] == [109]
    assert pack.cell_report()[2].soc_offset < -0.05
