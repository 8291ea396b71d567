import subprocess
import zipfile
from itertools import islice

import numpy as np
import pytest
from fmpy.validation import validate_fmu

from bms_hil.cli import app
from bms_hil.loads.profiles import drive
from bms_hil.plants.ecm_fmu.build import MAP, typical_cell
from bms_hil.plants.fmu import open_fmu
from bms_hil.plants.thermal_ecm import ThermalEcm
from bms_runtime import load_cell
from helpers import assert_refused, invoke, needs

SCENARIO = """
load = [{ type = "constant", c_rate = 0.5, duration_s = 400 }]
pack = { cell = "lg-hg2" }
limits = { soc_error = 0.05 }
[plant]
type = "fmu"
path = "cell.fmu"
capacity_ah = 3
cutoff_v = 2.8
full_v = 4.2
variables = { current = "current_a", voltage = "voltage_v", soc = "soc", start_values = { resistance_ratio = 1.1 } }
"""


def build(folder, name="lg-hg2"):
    needs("cc")
    assert invoke(app, "fmu", "--cell", name, "--out", folder / "cell.fmu").exit_code == 0
    return folder / "cell.fmu"


@pytest.mark.parametrize(("name", "ambient_c"), [("lg-hg2", 25), ("a123-26650", -5)])
def test_it_is_valid_and_within_a_millivolt_of_the_python_plant(tmp_path, name, ambient_c):
    path, profile = build(tmp_path, name), load_cell(name).profile
    assert validate_fmu(path) == []
    python = ThermalEcm(typical_cell(profile), np.array([0.9]), ambient_c)
    load = [*islice(drive(np.random.default_rng(0), 1.0, 2.0, 600), 1550), *[0.0] * 100, *[1.0] * 1400]
    with open_fmu(path, MAP, profile.nominal_capacity_ah, 0.9, ambient_c) as compiled:
        errors_v = [compiled.step(c_rate, 2.0) - python.step(c_rate, 2.0)[0] for c_rate in load]
        assert (compiled.soc, compiled.temperature_c) == pytest.approx((python.soc[0], python.temperature_c[0]))
    assert np.abs(errors_v).max() < 1e-3


def test_without_its_binary_it_says_what_it_has_and_rebuilds_from_its_own_sources(tmp_path):
    with zipfile.ZipFile(build(tmp_path)) as archive:
        archive.extractall(folder := tmp_path / "unzipped")
    (tmp_path / "scenario.toml").write_text(SCENARIO)

    def run_as(platform):
        with zipfile.ZipFile(tmp_path / "cell.fmu", "w") as archive:
            for path in filter(lambda path: path.is_file(), folder.rglob("*")):
                archive.write(path, str(path.relative_to(folder)).replace("linux64/bms_ecm.so", platform))
        return invoke(app, "run", tmp_path / "scenario.toml")

    assert_refused(run_as("win64/bms_ecm.dll"), "no binary for this machine", "win64")
    (folder / "binaries/linux64/bms_ecm.so").unlink()
    command = next(line for line in (folder / "sources/ecm.c").read_text().splitlines() if " cc " in line)
    subprocess.run(command.strip(" *").split(), cwd=folder, check=True)
    assert run_as("linux64/bms_ecm.so").exit_code == 0
    (tmp_path / "scenario.toml").write_text(SCENARIO.replace('"voltage_v"', '"U"'))
    assert_refused(invoke(app, "run", tmp_path / "scenario.toml"), "'U'", "voltage_v, soc, temperature_c")


def test_a_missing_compiler_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    assert_refused(invoke(app, "fmu", "--cell", "lg-hg2", "--out", tmp_path / "x.fmu"), "no-such-compiler", "gcc")
    assert list(tmp_path.iterdir()) == []
