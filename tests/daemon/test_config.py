import re
import subprocess

import pytest

from bms_runtime.alarms.names import ALARMS
from helpers import ROOT, assert_refused, bms, pack_toml

PACK = pack_toml("van", "jbd")


@pytest.mark.parametrize("name", ["can-pack", "serial-bms", "rs485-rack", "cycler"])
def test_the_examples_pass_the_check_which_writes_nothing(config, tmp_path, name):
    path = config((ROOT / f"runtime/deploy/{name}.toml").read_text().replace("/var/lib/", ""))
    assert "is good" in bms("run", path, "--check").stdout
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "`packs`"),
        ("[[packs]\n", "not valid TOML"),
        ("version = 2\n" + PACK, "Upgrade"),
        (PACK + "serie = 3", "packs[0]: contains unknown key `serie`; choose from name, source"),
        (PACK.replace("series = 4", "series = 0"), "packs[0].series"),
        (PACK.replace("'jbd', port", "'jdb', port"), "packs[0].source.type: choose from can, daly"),
        (PACK.replace("period_s = 0.1", "baud = 'fast'"), "packs[0].source.baud"),
        (PACK.replace("period_s = 0.1", "period_s = 5"), "stale_s must be longer"),
        (PACK.replace("samsung", "sony"), "packs[0].cell: Unknown cell"),
        (PACK + pack_toml("VAN", "jk"), "packs[1].name"),
        (PACK + pack_toml("boat", "jbd"), "given to two sources"),
        (pack_toml("van", "jbd", "bundle = 'absent'"), "packs[0].bundle: Cannot read"),
        (PACK + "shunt = { type = 'file', path = 'x' }", "packs[0].shunt"),
        (PACK + "limits = { min_cell_v = 12 }", "limits.min_cell_v"),
        (PACK + "limits = { max_charge_a = nan }", "packs[0].limits.max_charge_a"),
        (PACK + "[http]\nhost = '0.0.0.0'", "http.token"),
        (PACK + "[http]\ntoken = 'hunter2'", "http.token: give 16"),
        (PACK + "[http]\ntoken_file = 'absent'", "http.token_file"),
        (PACK + "[http]\ntoken_file = '/dev/zero'", "has over 65,535 characters"),
        (PACK + "[jsonl]\npath = 'absent/out'", "jsonl.path"),
        (PACK + "[mqtt]\nhost = 'localhost'\nprefix = 'a/#'", "mqtt.prefix"),
        (PACK + "[mqtt]\nhost = 'localhost'\ntls = true\nca_file = 'absent'", "mqtt.ca_file"),
        (PACK + "[mqtt]\nhost = 'localhost'\npassword = 'hunter2'", "mqtt.username"),
        (PACK + "[storage]\nsave_every_s = 0", "storage.save_every_s"),
    ],
    ids=lambda value: value[:24] if "\n" not in value else "",
)
def test_an_error_names_its_key_and_no_secret(config, text, words):
    result = bms("run", config(text), "--check")
    assert_refused(result, words)
    assert "hunter2" not in result.output


def test_the_unit_is_valid(tool, tmp_path):
    unit = (ROOT / "runtime/deploy/bms-edge.service").read_text()
    (tmp_path / "bms-edge.service").write_text(
        unit.replace("/opt/bms-edge/bin/bms", "/bin/true").replace("/bin/kill", "/bin/true")
    )
    result = subprocess.run(
        [tool("systemd-analyze"), "verify", tmp_path / "bms-edge.service"], capture_output=True, text=True
    )
    assert result.returncode == 0 and "bms-edge.service" not in result.stderr


def test_the_alarm_bits_are_the_same_everywhere():
    header = (ROOT / "firmware_bridge/c/bms_link.h").read_text()
    bits = {name.lower(): int(value, 16) for name, value in re.findall(r"BMS_LINK_ALARM_(\w+) 0x(\w{4})", header)}
    assert bits == {name: 1 << bit for bit, name in enumerate(ALARMS)}
    assert ", ".join(ALARMS) in (ROOT / "firmware_bridge/bms_bridge/can/bms_edge.dbc").read_text()


def test_every_field_and_alarm_is_in_the_manual(bench):
    pages = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("outputs", "replay", "daemon", "alarms"))
    assert [name for name in (*bench().pack.state(), *ALARMS) if f"`{name}`" not in pages] == []
