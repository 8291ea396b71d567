"""Every TOML file is read by `read_toml`."""

import pytest

from bms_bridge import InputError
from bms_bridge.settings import parse_toml, read_toml, tomllib
from bms_runtime.daemon.config import read_config
from helpers import pack_toml

DEEP = ".".join("a" * 17)
TOO_MUCH = {
    "line 2: a key has over 16 parts": f"b = 1\n{DEEP} = 1",
    "line 1: a key has": "[" + " . ".join(['"a"', "'='"] * 9) + "]",
    "line 3: a key has": f"b = '''\n'''\nc = {{ d = 'C:\\', e = \"\\\"#\\\\\", {DEEP} = 1 }}",
    "nested over 16 deep": "a = " + "[{b = " * 9 + "1" + "}]" * 9,
    "1,000 characters": "a = " + "1" * 5000,
    "250,000 lines": "\n" * 250_001,
    "250,000 values": "a = [" + "1," * 250_000 + "]",
    "250,000 texts": "'a' " * 250_001,
    "100,000 tables": "".join(f"[t{number}.1.1.1.1.1.1.1.1.1.1]\n" for number in range(10_000)),
}


@pytest.mark.parametrize("words", TOO_MUCH)
def test_too_much_is_refused_before_it_is_parsed(config, monkeypatch, words):
    monkeypatch.setattr(tomllib, "loads", lambda _: pytest.fail("It was parsed."))
    with pytest.raises(InputError, match=words):
        read_toml(config(TOO_MUCH[words]))


def test_what_is_in_texts_and_comments_does_not_count():
    noise = DEEP + "[{" * 20
    quoted = [f"'{noise}'", f'"\\"{noise}"', f"'''\n'{noise}''''", f'"""\n""{noise}"""']
    assert len(parse_toml(f"# {noise}\na = [{', '.join(quoted + ['1.5'] * 30)}]", "it")["a"]) == 34


def test_thousands_of_packs_fit(config):
    limits = "limits.min_cell_v = 2.9\nlimits.max_cell_v = 4.2\nlimits.max_charge_a = 1.5  # From the datasheet."
    assert len(read_config(config("".join(pack_toml(n, "can", limits) for n in range(5000)))).packs) == 5000
