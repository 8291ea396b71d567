"""`bms fleet`, on a local cluster and on a scheduler with two workers."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack

import pytest

from bms_bridge import Sample
from bms_hil.rig.broker import free_port
from bms_runtime.fleet import cluster
from bms_runtime.fleet.manifest import read_manifest
from helpers import assert_refused, bms, rows_of, until, write_log

COLUMNS = "file,pack,cell,chemistry,series,capacity_ah\n"
BMS = [sys.executable, "-m", "bms_runtime"]


def test_a_local_cluster_gives_a_replay_s_rows_ranks_and_resumes(tmp_path, samples):
    (logs := tmp_path / "logs").mkdir()
    write_log(logs / "first.csv", samples[:700])
    write_log(logs / "second.csv", samples[700:1400])
    write_log(logs / "hot.csv", [Sample(at, 14.8, 0, 25 + 90 * (at > 30)) for at in range(60)])
    (logs / "bad.csv").write_bytes(bytes(range(256)))
    (table := tmp_path / "packs.csv").write_text(
        f"{COLUMNS}logs/first.csv,van,samsung-30t\nlogs/bad.csv,bad,,nmc,1,3\nlogs/hot.csv,summary,,nmc,4,3\n"
        'logs/second.csv,van,samsung-30t\nlogs/first.csv,"<b>, ../x",,nmc,9,3\n'
    )
    out = tmp_path / "out"
    command = [*BMS, "fleet", table, "--out", out, "--workers", "2"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert result.returncode == 1 and "[4/4]" in result.stderr and "Traceback" not in result.stderr
    replayed = bms("replay", logs / "first.csv", logs / "second.csv", "--cell", "samsung-30t").stdout
    assert (out / "van.csv").read_text() == replayed
    summary = rows_of((out / "summary.csv").read_text())
    assert summary[0] == {"pack": "van", **rows_of(replayed)[-1]} and next(iter(summary[0])) == "pack"
    assert (summary[1]["pack"], summary[1]["status"], summary[1]["soc"]) == ("bad", "replay_failed", "")
    ranking = rows_of((out / "ranking.csv").read_text())
    assert [row["pack"] for row in ranking] == ["summary", "<b>, ../x", "bad", "van"]
    assert ranking[0]["file"] == "summary.rows.csv" and "series count" in ranking[1]["failure"]
    page = (out / "report.html").read_text()
    assert "<b>" not in page and page.index("fire risk") < page.index("Not replayed") < page.index(">van<")

    written_ns = (out / "van.csv").stat().st_mtime_ns
    write_log(logs / "bad.csv", samples[:50])
    write_log(logs / "hot.csv", [Sample(at, 14.8, 0, 25) for at in range(70)])
    table.write_text(table.read_text().replace("nmc,9,3", "nmc,1,3"))
    result = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0 and "1 of 4 packs are in" in result.stderr and "Fire" not in result.stdout
    assert "4 of 4 packs are in" in bms(*command[3:]).stderr and (out / "van.csv").stat().st_mtime_ns == written_ns


def test_a_worker_is_killed_in_the_middle_of_a_pack(tmp_path, log):
    (table := tmp_path / "packs.csv").write_text(COLUMNS + "".join(f"{log},p{n},samsung-30t\n" for n in range(3)))
    address = f"tcp://127.0.0.1:{free_port()}"
    local = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def begin(*command):
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True, cwd=tmp_path))
            stack.callback(process.kill)
            return process

        dask = [sys.executable, "-m", "dask"]
        scheduler = begin(*dask, "scheduler", "--host", address, *local)
        worker = [*dask, "worker", address, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", *local]
        workers = [begin(*worker) for _ in range(2)]
        for _ in workers:
            next(line for line in scheduler.stderr if "Register worker" in line)
        run = begin(*BMS, "fleet", str(table), "--out", "out", "--scheduler", address)
        until(lambda: len(list(tmp_path.glob("out/.records/*.partial"))) == 2, 100)
        os.kill(workers[0].pid, signal.SIGKILL)
        assert run.wait(200) == 0, run.stderr.read()
    replayed = bms("replay", log, "--cell", "samsung-30t").stdout
    assert [(tmp_path / f"out/p{n}.csv").read_text() == replayed for n in range(3)] == [True] * 3
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no column 'file'"),
        (COLUMNS, "lists no pack"),
        (COLUMNS + "a.csv,,lg-hg2", "line 2: 'pack' is empty"),
        (COLUMNS + "a.csv,a", "names no cell"),
        (COLUMNS + "a.csv,a,,nmc,1.5,3", "whole number"),
        (COLUMNS + "a.csv,a,,nmc,1,3,5", "more values"),
        (COLUMNS + "a.csv,a,,nmc,1,3\nb.csv,a,,lfp,1,3", "line 3: an earlier row describes"),
        (COLUMNS + "a.csv,a,lg-hg2\na.csv,a,lg-hg2", "count twice"),
        (COLUMNS + "out/a.csv,a,lg-hg2", "would overwrite"),
        ("file,pack,chemistry,parallel,capacity_ah\na.csv,a,nmc,2,3", "leave parallel empty"),
        ("file,pack,cell,sign\na.csv,a,lg-hg2,up", "charge-positive"),
    ],
)
def test_a_bad_table_is_refused_before_any_work(tmp_path, text, words):
    (tmp_path / "packs.csv").write_text(text)
    assert_refused(bms("fleet", tmp_path / "packs.csv", "--out", tmp_path / "out"), words)


def test_a_spreadsheet_s_table_reads_alike(tmp_path):
    plain = f"{COLUMNS}ä.csv,a,,nmc,4,3.5\n"
    (tmp_path / "plain.csv").write_text(plain)
    other = plain.title().replace(",", " ;").replace("3.5", "3,5").replace("_", " ").replace("\n", "\r\n;;\r\n")
    (tmp_path / "other.csv").write_text(other, "utf-16")
    (pack,), unused = read_manifest(tmp_path / "other.csv")
    assert not unused and pack.cell == read_manifest(tmp_path / "plain.csv")[0][0].cell | {"chemistry": "Nmc"}


def test_a_scheduler_that_is_not_there_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.5)
    (tmp_path / "packs.csv").write_text(COLUMNS + "a.csv,a,lg-hg2")
    address = f"tcp://127.0.0.1:{free_port()}"
    assert_refused(bms("fleet", tmp_path / "packs.csv", "--out", tmp_path / "out", "--scheduler", address), address)
