"""Clients that misbehave, against servers of the test's own on loopback."""

import gzip
import json
import logging
import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path

import pytest

from bms_bridge import InputError
from bms_bridge.cyclers.plans import read_plan
from bms_runtime.daemon.config import HttpConfig
from bms_runtime.daemon.outputs import connections
from bms_runtime.daemon.outputs.http import Http
from bms_runtime.daemon.roster import Roster
from helpers import pack_toml, until

HEADER = b"Test Time / s,Current / A\n0,-1\n"
WORDS = b"".join(b"w%d,x%d\n" % (number, number) for number in range(60_000))


def ask(port, route, body=None, kind="text/csv"):
    with closing(HTTPConnection("127.0.0.1", port, timeout=15)) as client:
        client.request("POST" if body else "GET", route, body, {"Content-Type": kind})
        answer = client.getresponse()
        return answer.status, answer.read().decode()


def connect(stack, port, data):
    client = stack.enter_context(socket.socket())
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
    client.settimeout(15)
    client.connect(("127.0.0.1", port))
    with suppress(ConnectionError):
        client.sendall(data)
    return client


def is_dropped(client):
    return client.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1) != b"\1"  # The state ESTABLISHED.


def test_health_answers_whatever_other_clients_do_and_plans_have_limits(start, device, stack):
    device("jbd")
    daemon = start(pack_toml("a", "jbd") + "[http]\nport = 0")
    port = int(daemon.address.rsplit(":", 1)[1].strip("/"))
    until(lambda: ask(port, "/health")[0] == 200)
    for data in (
        b"",
        b"GET /health HTTP/1.1\r\nHo",
        b"POST /api/packs/a/plan HTTP/1.1\r\nContent-Length: 9999\r\n\r\n0",
        b"GET /app.js HTTP/1.1\r\n\r\n" * 300,
    ):
        for _ in range(130):
            connect(stack, port, data)
        assert ask(port, "/health")[0] == 200
        assert len(list(Path(f"/proc/{daemon.process.pid}/fd").iterdir())) < 160

    for body, words in (
        (WORDS, "too much text"),
        (HEADER + WORDS, "too much text"),
        (b"w," * 9000, "1,000 bytes"),
        (HEADER + b"1,-1\r" * 100_002, "100,000 rows"),
        (gzip.compress(HEADER), "compressed"),
    ):
        code, text = ask(port, "/api/packs/a/plan", body)
        assert code == 400 and words in text
    huge = json.dumps({"time_s": [0] * 100_001, "current_a": [-1] * 100_001, "duration_s": 9})
    assert "100,000 rows" in ask(port, "/api/packs/a/plan", huge, "application/json")[1]
    day = HEADER + b"".join(b"%d,-1\n" % second for second in range(1, 86_400))
    assert json.loads(ask(port, "/api/packs/a/plan", day)[1])["finishes"] == "no"


def test_a_plan_file_of_junk_is_given_up_on(tmp_path):
    (tmp_path / "plan.csv").write_bytes(WORDS.replace(b"\n", b",", 2000))
    with pytest.raises(InputError, match="too much text"):
        read_plan(tmp_path / "plan.csv")


def test_held_bytes_and_age_are_bounded(stack, monkeypatch):
    def large(_, start):
        start("200 OK", [])
        return [bytes(900_000)]

    monkeypatch.setattr(connections, "MAX_HELD_BYTES", 2_000_000)
    server = connections.Server(large, "127.0.0.1:0", 1)
    threading.Thread(target=server.run, daemon=True).start()
    port = int(server.port)
    dripping = connect(stack, port, b"GET /")
    for data in (b"GET / HTTP/1.1\r\n\r\n", b"POST / HTTP/1.1\r\nContent-Length: 999999\r\n\r\n" + bytes(900_000)):
        clients = [connect(stack, port, data) for _ in range(6)]
        until(lambda clients=clients: sum(map(is_dropped, clients)) == 4)
    assert not is_dropped(dripping) and len(ask(port, "/")[1]) == 900_000

    monkeypatch.setattr(connections, "MAX_AGE_S", 0.2)
    with pytest.raises(ConnectionError):
        until(lambda: not dripping.send(b"a"))


def test_slow_routes_leave_workers_for_health(bench, caplog, monkeypatch):
    pack = bench().pack
    release = threading.Event()
    monkeypatch.setattr(pack.store, "cycles", lambda: release.wait(30) and [])
    with caplog.at_level(logging.INFO):
        Http(HttpConfig(port=0), Roster([pack])).start()
    port = int(re.search(r"127.0.0.1:(\d+)", caplog.text)[1])
    with ThreadPoolExecutor(20) as pool:
        try:
            asked = [pool.submit(ask, port, "/api/packs/p/cycles") for _ in range(20)]
            until(lambda: sum(one.done() for one in asked) >= 8)
            assert "estimating" in ask(port, "/health")[1]
        finally:
            release.set()
    assert sorted(one.result()[0] for one in asked) == [200] * 12 + [503] * 8
