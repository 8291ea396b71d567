"""Running a page of docs/walks as its reader would."""

import os
import re
import subprocess

from helpers import ROOT, simulate


def follow(page, folder, tools, change=("", "")):
    """Its TOML blocks become the files that they name, and its `sh` blocks run. Returns what they print."""
    printed, text = "", (ROOT / "docs/walks" / page).read_text()
    for kind, block in re.findall(r"```(sh|toml)\n(.*?)```", text.replace(*change), re.S):
        if kind == "toml":
            (folder / block.split()[1]).write_text(block)
            continue
        environment = os.environ | {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}
        result = subprocess.run(["bash", "-ec", block], cwd=folder, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        printed += result.stdout
    return printed


def from_a_cycler_log(cell, folder, tools):
    moments = [moment for trip in simulate(cell, 7) for moment in trip]
    rows = [f"{at},{m.sample.time_s},{m.sample.current_a:.4f},{m.sample.voltage_v:.4f}" for at, m in enumerate(moments)]
    (folder / "channel_7.csv").write_text("\n".join(["Data_Point,Test_Time(s),Current(A),Voltage(V)", *rows, ""]))
    assert "No warnings" in follow("log.md", folder, tools)
    soc = [float(row.split(",")[3]) for row in (folder / "est.csv").read_text().splitlines()[1:]]
    assert sum(abs(one - moment.soc) for one, moment in zip(soc, moments, strict=True)) < 0.04 * len(soc)
    assert all((folder / name).read_bytes().startswith(b"\x89PNG") for name in ("est.png", "life.png"))
