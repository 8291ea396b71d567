import base64
import json
import socket

from prometheus_client.parser import text_string_to_metric_families

from bms_runtime.util.names import safe_id
from helpers import pack_toml, until

NAME = '<img src=x onerror="document.title=1">/../#+\\'
TOKEN = "a-token-of-some-length"
JSON = {"Content_Type": "application/json"}
PLAN = json.dumps({"time_s": [0, 600], "current_a": [-3, 0]}).encode()


def test_routes_plans_and_their_guards(start, device, stack, tmp_path):
    device("jbd")
    daemon = start(pack_toml(NAME, "jbd") + "[http]\nport = 0\n[storage]\nhistory_every_s = 0.1")
    pack, port = f"api/packs/{safe_id(NAME)}", int(daemon.address.rsplit(":", 1)[1].strip("/"))
    assert daemon.address.startswith("http://127.0.0.1:")
    for _ in range(10):  # Clients that never finish their request.
        stack.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(b"GET / HTTP/1.1\r\n")
    until(lambda: len(daemon.get(f"{pack}/history?seconds=60")["soc"]) > 2)
    assert daemon.get("health")["ok"] and daemon.get("api/state")["packs"][0]["pack"] == NAME
    families = text_string_to_metric_families(daemon.ask("metrics")[1].decode())
    assert {sample.labels["pack"] for family in families for sample in family.samples if sample.labels} == {NAME}

    code, body = daemon.ask(f"{pack}/plan", PLAN, **JSON)
    answer = json.loads(body)
    assert code == 200 and answer["finishes"] == "yes" and 0 < answer["margin_lo_s"] < answer["margin_hi_s"] < 3000
    table = b"Test Time / s,Power / W\n0,-45\n7200,0\n"
    assert json.loads(daemon.ask(f"{pack}/plan", table, Content_Type="text/csv")[1])["finishes"] == "no"

    refusals = [
        (400, "plan.time_s", (f"{pack}/plan", b'{"time_s": "now"}'), JSON),
        (400, "never discharges", (f"{pack}/plan", b'{"time_s": [0, 9], "current_a": [1, 1]}'), JSON),
        (400, "needs an end", (f"{pack}/plan", b'{"time_s": [0], "current_a": [-1]}'), JSON),
        (400, "not valid JSON", (f"{pack}/plan", b"[" * 100_000), JSON),
        (400, "The plan", (f"{pack}/plan", b"PAR1"), {"Content_Type": "text/csv"}),
        (400, "points", (f"{pack}/history?points=nan",), {}),
        (403, "origins", (f"{pack}/plan", PLAN), JSON | {"Origin": "http://elsewhere.example"}),
        (403, "localhost", ("api/state",), {"Host": "elsewhere.example"}),
        (404, safe_id(NAME), ("api/packs/other/state",), {}),
        (404, "routes", ("%2e%2e/config.py",), {}),
        (405, "POST", (f"{pack}/plan",), {}),
        (413, "", (f"{pack}/plan", b""), JSON | {"Content_Length": "2000000"}),
        (415, "application/json", (f"{pack}/plan", PLAN), {"Content_Type": "text/plain"}),
    ]
    for code, words, request, headers in refusals:
        got, body = daemon.ask(*request, **headers)
        assert got == code and words in body.decode(), body


def test_a_token_guards_every_route_and_stays_out_of_the_log(start, tmp_path):
    (tmp_path / "token").write_text(TOKEN + "\n")
    daemon = start(
        pack_toml("a", "jbd").replace("port = 'jbd'", f"port = '{TOKEN}'") + "[http]\nport = 0\ntoken_file = 'token'"
    )
    for route in ("", "app.js", "health", "metrics", "api/state", "api/packs/a/history"):
        assert daemon.ask(route)[0] == daemon.ask(route, Authorization=f"Bearer {TOKEN}é")[0] == 401
    basic = base64.b64encode(f"anyone:{TOKEN}".encode()).decode()
    assert (
        daemon.ask("", Authorization=f"Bearer {TOKEN}")[0] == daemon.ask("", Authorization=f"Basic {basic}")[0] == 200
    )
    until(lambda: "Cannot open" in daemon.log)
    assert TOKEN not in daemon.log
