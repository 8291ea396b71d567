"""Real FMUs, compiled here from one small C file."""

import json
import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import fmpy
import msgspec
import pandas as pd
import pytest

from bms_bridge import InputError
from bms_hil.plants.fmu import FmuMap, open_fmu
from bms_training.cli import app
from helpers import assert_refused, invoke

VARIABLES = ("I", "U", "SOC", "T", "R")
MAP = {"current": "I", "voltage": "U", "soc": "SOC", "temperature": "T", "ambient": "T", "initial_soc": "SOC"}
MAP |= {"positive_current": "discharge", "temperature_unit": "K", "soc_unit": "percent", "longest_step_s": 10}
VARIABLE_XML = {
    2: '<ScalarVariable name="{}" valueReference="{}"><Real/></ScalarVariable>',
    3: '<Float64 name="{}" valueReference="{}"/>',
}


def build(folder, version, platform=None):
    if not shutil.which("cc"):
        pytest.skip("building an FMU needs a C compiler")
    source, binary = Path(__file__).parent / "fmu/cell.c", folder / "cell.so"
    # An FMU must have every function of its standard, so the others fail.
    names = set(re.findall(rf"\bfmi{version}[A-Z]\w+", Path(fmpy.__file__).with_name(f"fmi{version}.py").read_text()))
    unused = [f"int {name}(void) {{ return 3; }}" for name in names if f"{name}(" not in source.read_text()]
    (others := folder / "others.c").write_text("\n".join(unused))
    subprocess.run(["cc", "-shared", "-fPIC", f"-DFMI={version}", source, others, "-o", binary], check=True)
    variables = "".join(VARIABLE_XML[version].format(name, at) for at, name in enumerate(VARIABLES))
    platform = platform or (fmpy.platform if version == 2 else fmpy.platform_tuple)
    with zipfile.ZipFile(folder / "cell.fmu", "w") as archive:
        archive.write(binary, f"binaries/{platform}/cell{fmpy.sharedLibraryExtension}")
        archive.writestr(
            "modelDescription.xml",
            f'<fmiModelDescription fmiVersion="{version}.0" modelName="cell" guid="1" instantiationToken="1">'
            f'<CoSimulation modelIdentifier="cell"/><ModelVariables>{variables}</ModelVariables>'
            "<ModelStructure/></fmiModelDescription>",
        )
    return folder / "cell.fmu"


@pytest.mark.parametrize("version", [2, 3])
def test_an_fmu_is_stepped_in_our_units_and_sign(tmp_path, version):
    names = FmuMap(**MAP, start_values={"R": 0.1})
    with open_fmu(build(tmp_path, version), names, 2.0, soc=0.8, ambient_c=10) as plant:
        assert plant.step(-1.0, 360) == pytest.approx(2.8 + 1.39 * 0.7 - 0.2)
        assert (plant.soc, plant.temperature_c) == pytest.approx((0.7, 10))


def test_what_cannot_be_simulated_is_named(tmp_path):
    def run(path, **changes):
        with open_fmu(path, msgspec.structs.replace(FmuMap(**MAP), **changes), 2.0, 1.0, 25) as plant:
            plant.step(-1, 100)

    with pytest.raises(InputError, match=r"no real variable 'V'. Choose from: I, U, SOC, T, R"):
        run(build(tmp_path, 2), voltage="V")
    with pytest.raises(InputError, match=r"stopped.*longest_step_s"):
        run(build(tmp_path, 2), longest_step_s=100)
    with pytest.raises(InputError, match=r"no binary for this machine.*it has win32"):
        (folder := tmp_path / "foreign").mkdir()
        foreign = build(folder, 2, "elsewhere")
        with zipfile.ZipFile(foreign, "a") as archive:
            archive.writestr("binaries/win32/cell.dll", "")
        run(foreign)
    with pytest.raises(InputError, match="as an FMU"):
        run(tmp_path / "cell.so")


def test_logs_are_simulated_from_an_fmu(tmp_path):
    (tmp_path / "map.json").write_text(json.dumps(MAP))
    cell = ("--chemistry", "nmc", "--capacity", 2, "--runs", 1, "--out", tmp_path / "logs")
    command = ("simulate", *cell, "--fmu", build(tmp_path, 2), "--map", tmp_path / "map.json")
    assert_refused(invoke(app, *command[:-2]), "--fmu and --map go together")
    result = invoke(app, *command)
    assert result.exit_code == 0, result.output
    slow, use = map(pd.read_csv, result.stdout.split())
    assert slow["Reference SoC / 1"].iloc[[0, -1]].tolist() == pytest.approx([1, 0], abs=0.01)
    line_v = 2.8 + 1.39 * use["Reference SoC / 1"] + 0.05 * use["Current / A"]
    assert use["Current / A"].std() > 0.1 and (use["Voltage / V"] - line_v).abs().max() < 0.003
    assert_refused(invoke(app, *command), "not empty")
    (tmp_path / "map.json").write_text(json.dumps(MAP | {"voltge": "U"}))
    assert_refused(invoke(app, *command), "voltge")
