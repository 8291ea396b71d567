import json
import os
import threading
from contextlib import closing

import pytest

from bms_runtime.daemon.config import JsonLinesConfig
from bms_runtime.daemon.outputs.json_lines import JsonLines
from helpers import until

STATE = {"id": "a", "alarms": [], "soc": 0.5}


@pytest.mark.parametrize("max_mb", [50, 1e-6], ids=["kept", "rotated"])
@pytest.mark.parametrize(
    ("end", "kept"),
    [(b'{"id": "a", "so', []), (bytes(9000), []), (b'{"id": "b"}', [b'{"id": "b"}']), (b"a note", [b"a note"])],
    ids=["torn", "zeros", "whole", "another's"],
)
def test_what_a_crash_left_of_a_line_is_removed_and_nothing_else(tmp_path, end, kept, max_mb):
    path = tmp_path / "out"
    path.write_bytes(b"{}\n" + end)
    with closing(JsonLines(JsonLinesConfig(path=path, max_mb=max_mb))) as output:
        output.start()
        output.publish(STATE)
    until(lambda: path.exists() and b"0.5" in path.read_bytes())
    *old, new = b"".join(file.read_bytes() for file in sorted(tmp_path.glob("out*"), reverse=True)).splitlines()
    assert old == [b"{}", *kept] and json.loads(new) == STATE


def test_a_reader_that_falls_behind_is_a_problem_until_it_catches_up(tmp_path, stack):
    os.mkfifo(path := tmp_path / "pipe")
    output = stack.enter_context(closing(JsonLines(JsonLinesConfig(path=path))))
    output.start()
    for _ in range(6000):
        output.publish(STATE)
    assert "not taken as fast" in output.problem
    threading.Thread(target=path.read_bytes, daemon=True).start()
    until(lambda: output.problem is None)
    output._drop_handle()
