import os
import random
import subprocess
import tty
from contextlib import closing

import pytest

from bms_bridge import new_source
from helpers import ROOT, needs, until

C = ROOT / "firmware_bridge/c"
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Werror"]


def tool(name):
    needs(name)
    return name


def test_the_c_library_talks_to_the_host_over_a_terminal(tmp_path):
    checked = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    subprocess.run(
        [tool("gcc"), *STRICT, *checked, C / "bms_link.c", C / "example.c", "-o", tmp_path / "fw"], check=True
    )
    board, host = os.openpty()
    tty.setraw(host)
    table = {"type": "link", "port": os.ttyname(host), "send_estimates": True}
    with (
        subprocess.Popen([tmp_path / "fw"], stdin=board, stdout=board, stderr=subprocess.PIPE, text=True) as firmware,
        closing(new_source(table)) as source,
    ):
        try:
            reading = until(lambda: source.read(0.1))[0]
            assert reading[1:3] == (15.2, -2.5) and reading.temperatures_c == [21.5, -3.2]
            assert list(reading.cells_v.values()) == [3.801, 3.799, 3.79, 3.81]
            good = source.new_decoder().estimate_frame({"soc": 0.1}, 0)
            os.write(host, random.Random(5).randbytes(1000) + good[:-1] + b"\0" + good[:20])
            source.send({"soc": 0.5, "soc_lo": 0.45, "soc_hi": None, "eod_s": 3600.4, "max_discharge_a": 12.5}, 130)
            assert firmware.stderr.readline() == "soc 5000 4500 65535, eod 3600, discharge 12500, alarms 130\n"
        finally:
            firmware.kill()
    os.close(board), os.close(host)


@pytest.mark.parametrize("core", ["cortex-m0", "cortex-m4"])
def test_it_builds_for_cortex_m_and_needs_no_library(tmp_path, core):
    target = [f"-mcpu={core}", "-mthumb", "-Os", "-ffreestanding", "-c", "-o", tmp_path / "link.o"]
    subprocess.run([tool("arm-none-eabi-gcc"), *STRICT, *target, C / "bms_link.c"], check=True)
    symbols = subprocess.run([tool("arm-none-eabi-nm"), tmp_path / "link.o"], capture_output=True, text=True).stdout
    assert "T bms_link_encode" in symbols and {line.split()[-2] for line in symbols.splitlines()} <= {"T", "t"}
