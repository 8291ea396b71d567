"""Two CPU processes under torchrun, on loopback."""

import os
import shutil
import socket
import subprocess
import sys

import pytest

from bms_training.cli import app
from bms_training.runs import RunFolder
from helpers import assert_refused, invoke

COMMAND = ("soc", "--effort", "0.0005")

# Stops every process after the fifth checkpoint, as a crash would.
CRASHING = """
import os
from bms_training import loop
save = loop._Progress.save
loop._Progress.save = lambda self, step, loss: save(self, step, loss) or step < 5 or os._exit(3)
import bms_training.__main__
"""


def torchrun(*arguments):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    where = ["--nproc-per-node", "2", "--master-addr", "127.0.0.1", "--master-port", str(port)]
    command = [sys.executable, "-m", "torch.distributed.run", *where, *map(str, arguments)]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "CUDA_VISIBLE_DEVICES": ""}
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)


def test_two_processes_that_crash_and_resume_learn_what_one_does(tmp_path):
    one, two = tmp_path / "one", tmp_path / "two"
    assert invoke(app, *COMMAND, "--out", one).exit_code == 0
    shutil.copytree(one, two, ignore=lambda _, names: [name for name in names if "examples-" not in name])
    (tmp_path / "crashing.py").write_text(CRASHING)
    assert torchrun(tmp_path / "crashing.py", *COMMAND, "--out", two).returncode
    assert (two / "resume-simulated.safetensors").exists() and not (two / "best.safetensors").exists()
    resumed = torchrun("-m", "bms_training", *COMMAND, "--out", two)
    assert resumed.returncode == 0 and resumed.stdout.count("validation soc_mae") == 1, resumed.stderr
    alone, together = (RunFolder(path).network()[0].state_dict() for path in (one, two))
    untrained = RunFolder(one).config().build().state_dict()
    assert (alone["embed.0.weight"] - untrained["embed.0.weight"]).abs().max() > 0.01
    for name, weights in alone.items():
        assert together[name].numpy() == pytest.approx(weights.numpy(), abs=1e-4), name


def test_a_search_refuses_torchrun(tmp_path, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert_refused(invoke(app, "tune", "soc", "--out", tmp_path), "without torchrun")
