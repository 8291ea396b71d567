"""What an operator is told of lost state, failing outputs and reloads, by one real process."""

import json
import resource
import signal

from bms_runtime.daemon.cells import Cells
from bms_runtime.daemon.config import read_config
from bms_runtime.daemon.reload import reload
from bms_runtime.daemon.roster import Roster
from bms_runtime.daemon.secrets import Secrets
from helpers import pack_toml, until

OLD = "the-first-token-of-two"
NEW = "the-second-token-of-two"


def test_troubles_are_shown_while_they_last_and_a_new_token_is_applied(start, device, config, tmp_path):
    device("jbd")
    (tmp_path / "bms-state/a").mkdir(parents=True)
    (tmp_path / "bms-state/a/state.json.gz").write_bytes(b"")
    (tmp_path / "token").write_text(OLD)
    text = pack_toml("a", "jbd") + "[http]\nport = 0\ntoken_file = 'token'\n[jsonl]\npath = 'out.jsonl'\n"
    daemon = start(text)
    token = OLD

    def ask(route):
        code, body = daemon.ask(route, Authorization=f"Bearer {token}")
        return code, json.loads(body)

    def warnings():
        return " ".join(ask("health")[1]["packs"]["a"]["warnings"])

    def hang_up(new_text):
        config(new_text)
        daemon.process.send_signal(signal.SIGHUP)

    until(lambda: ask("health")[0] == 200)
    assert "started afresh" in warnings() and warnings() == ask("api/packs/a/state")[1]["warnings"][0]
    (tmp_path / "bms-state/a/state.json.gz.damaged-1").unlink()
    until(lambda: not warnings())

    lines = tmp_path / "out.jsonl"
    limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (lines.stat().st_size + 3000, limits[1]))
    until(lambda: "Cannot write JSON lines" in warnings())
    assert ask("health")[0] == 503
    until(lambda: lines.read_bytes().endswith(b"}\n"))
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
    until(lambda: ask("health")[0] == 200 and not warnings())

    (tmp_path / "token").write_text(NEW)
    changed = text.replace("port = 0", "port = 1").replace("port = 'jbd'", "port = 'other'") + "max_mb = 1\n"
    changed = changed.replace("series = 4", "series = 4\nlimits = { max_discharge_a = 1.5 }")
    hang_up(changed + f"[storage]\nhistory_mb = 1\n[mqtt]\nhost = '127.0.0.1'\n{pack_toml(NEW, 'jk')}")
    until(lambda: ask("health")[0] == 401)
    token = NEW
    keys = "packs[0].source.port, storage.history_mb, jsonl.max_mb, http.port, mqtt, packs ('***' was added)"
    assert until(warnings) == f"These changes are not applied until a restart: {keys}."
    until(lambda: ask("api/packs/a/state")[1]["max_discharge_a"] == 1.5)
    assert ask("health")[0] == 200

    for new_text, words in (
        (text + "[", "not valid TOML"),
        (text.replace("series = 4", "series = 5"), "Not applied: packs[0].series"),
        (text.replace("name = 'a'", "name = 'b'"), "'a' was removed"),
    ):
        hang_up(new_text)
        until(lambda words=words: words in warnings())
    hang_up(text)
    until(lambda: not warnings())
    assert daemon.stop() == 0 and OLD not in daemon.log and NEW not in daemon.log
    assert all(json.loads(line)["id"] == "a" for line in lines.read_text().splitlines())


def test_the_token_stays_while_the_daemon_listens_beyond_loopback(bench, tmp_path):
    pack = bench(f"cell = 'samsung-30t'\n[http]\nhost = '0.0.0.0'\ntoken = '{OLD}'").pack  # Nothing is opened.
    path = tmp_path / "bms.toml"
    running = read_config(path)
    path.write_text(path.read_text().partition("host")[0])
    reload(path, running, Roster([pack]), Secrets(), [], Cells())
    assert running.http.token == OLD and "http.host, http.token" in pack.state()["warnings"][0]
