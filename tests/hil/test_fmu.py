"""Real FMUs, compiled here from one small C file."""

import json
import re
import subprocess
import zipfile
from pathlib import Path
from types import SimpleNamespace

import fmpy
import msgspec
import pandas as pd
import pytest

from bms_bridge import InputError
from bms_hil.plants.fmu import FmuMap, open_fmu
from bms_hil.plants.fmu_binaries import check_binary
from bms_training.cli import app
from helpers import assert_refused, invoke, needs

VARIABLES = ("I", "U", "SOC", "T", "R")
MAP = {"current": "I", "voltage": "U", "soc": "SOC", "temperature": "T", "ambient": "T", "initial_soc": "SOC"}
MAP |= {"positive_current": "discharge", "temperature_unit": "K", "soc_unit": "percent", "longest_step_s": 10}
VARIABLE_XML = {
    2: '<ScalarVariable name="{}" valueReference="{}"><Real/></ScalarVariable>',
    3: '<Float64 name="{}" valueReference="{}"/>',
}


def build(folder, version, platform=None, abilities="", more=""):
    needs("cc")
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
            f'<CoSimulation modelIdentifier="cell" {abilities}/><ModelVariables>{variables}{more}</ModelVariables>'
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


@pytest.mark.parametrize("version", [2, 3])
def test_an_fmu_that_ends_itself_is_not_blamed_on_the_step(tmp_path, version):
    opened = open_fmu(build(tmp_path, version), FmuMap(**MAP), 2.0, 0.05, 25)
    with pytest.raises(InputError, match=r"ended its own simulation at 3\d\d s") as caught, opened as plant:
        plant.step(-11, 1000)
    assert "longest_step_s" not in str(caught.value)


def test_float32_variables_and_whole_start_values(tmp_path):
    path = build(tmp_path, 3, more='<Float32 name="U32" valueReference="1"/><Int32 name="OHMS" valueReference="4"/>')
    with open_fmu(path, FmuMap(**MAP | {"voltage": "U32"}, start_values={"OHMS": 1}), 2.0, 1.0, 25) as plant:
        assert plant.step(-0.1, 0) == pytest.approx(4.19 - 0.2)
    with pytest.raises(InputError, match="takes a whole number"):
        open_fmu(path, FmuMap(**MAP, start_values={"OHMS": 0.5}), 2.0, 1.0, 25).__enter__()


@pytest.mark.parametrize("variable, time_s", [("true", 36), ("false", 30)])
def test_an_fmu_that_needs_one_step_size_gets_it_and_loses_no_charge(tmp_path, variable, time_s):
    path = build(tmp_path, 2, abilities=f'canHandleVariableCommunicationStepSize="{variable}"')
    with open_fmu(path, FmuMap(**MAP), 2.0, 1.0, 25) as plant:
        for c_rate in (-1, -2, -3):
            plant.step(c_rate, 12)
        assert plant.time_s == pytest.approx(time_s)
        plant.step(0, 4)
        assert plant.soc == pytest.approx(0.98)


@pytest.mark.parametrize("version", [2, 3])
def test_on_arm_an_x86_binary_is_refused_and_an_arm_one_is_found(tmp_path, monkeypatch, version):
    monkeypatch.setattr("platform.machine", lambda: "aarch64")
    on_arm = SimpleNamespace(platform="linux64", platform_tuple="aarch64-linux")

    def check(folder, machine):
        with zipfile.ZipFile(tmp_path / "cell.fmu", "w") as archive:
            archive.writestr(f"binaries/{folder}/cell.so", b"\x7fELF".ljust(18, b"\0") + bytes([machine, 0]))
        check_binary(on_arm, tmp_path / "cell.fmu", version == 3)

    check("linux64" if version == 2 else "aarch64-linux", 183)
    with pytest.raises(InputError, match=r"no binary for this machine.*x86_64"):
        check("linux64" if version == 2 else "x86_64-linux", 62)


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
