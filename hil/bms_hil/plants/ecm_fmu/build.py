"""Building the FMU from a cell profile."""

import os
import shlex
import subprocess
import tempfile
import uuid
import zipfile
from dataclasses import fields
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from bms_bridge.errors import InputError, needs_extra
from bms_hil.plants.fmu import FmuMap
from bms_hil.plants.population import Spread, random_cells
from bms_hil.plants.thermal_ecm import TABLE_SOC, EcmCells
from bms_runtime.cell.profile import CellProfile

MAP = FmuMap("current_a", "voltage_v", "soc", "temperature_c", "ambient_c", "initial_soc", longest_step_s=3600)
_IDENTIFIER = "bms_ecm"
_HEADERS = ("fmi2Functions.h", "fmi2FunctionTypes.h", "fmi2TypesPlatform.h")
# In the order of the C file's references: name, causality, start, unit and description.
_VARIABLES = (
    ("current_a", "input", 0, "A", "Positive charges"),
    ("ambient_c", "input", 25, "degC", "The air around the cell"),
    ("initial_soc", "parameter", 1, None, "From 0 to 1"),
    ("capacity_ratio", "input", 1, None, "Wear: the capacity over the new cell's"),
    ("resistance_ratio", "input", 1, None, "Wear: the resistance over the new cell's"),
    ("voltage_v", "output", None, "V", "At the terminals"),
    ("soc", "output", None, None, "Of the slow-discharge capacity"),
    ("temperature_c", "output", None, "degC", "At the surface"),
)


def typical_cell(profile: CellProfile) -> EcmCells:
    """The profile's curve, capacity and resistances. What a profile lacks, such as heating, is one fixed draw."""
    return random_cells(profile, np.random.default_rng(0), 1, Spread(0, 0, 0, 0, 0))


def build_fmu(profile: CellProfile, out: Path) -> None:
    with needs_extra("hil", "Building an FMU"):
        import fmpy

    values = _c_values(profile)
    guid = str(uuid.uuid5(uuid.NAMESPACE_OID, values))
    files = {
        "modelDescription.xml": _description(profile, guid),
        "sources/ecm.c": Path(__file__).with_name("ecm.c").read_bytes(),
        "sources/cell.h": f'#define GUID "{guid}"\n{values}'.encode(),
        **{f"sources/{name}": (Path(fmpy.__file__).with_name("c-code") / name).read_bytes() for name in _HEADERS},
    }
    files[f"binaries/{fmpy.platform}/{_IDENTIFIER}{fmpy.sharedLibraryExtension}"] = _compile(files)
    with zipfile.ZipFile(out, "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)


def _c_values(profile: CellProfile) -> str:
    cells = typical_cell(profile)
    numbers = {"nominal_capacity_ah": profile.nominal_capacity_ah, "table_first_soc": TABLE_SOC[0]}
    numbers |= {"table_step_soc": TABLE_SOC[1] - TABLE_SOC[0], "table_points": len(TABLE_SOC)}
    lines = []
    for name, value in (numbers | {field.name: getattr(cells, field.name)[..., 0] for field in fields(cells)}).items():
        text = ", ".join(map(repr, np.ravel(value).tolist()))
        lines.append(f"static const double {name.upper()}{f'[] = {{{text}}}' if np.ndim(value) else f' = {text}'};\n")
    return "".join(lines)


def _description(profile: CellProfile, guid: str) -> bytes:
    about = {"modelName": profile.name, "description": f"Thermal equivalent circuit. {profile.credit}"}
    root = Element("fmiModelDescription", about, fmiVersion="2.0", guid=guid, generationTool="bms-edge")
    abilities = {"canHandleVariableCommunicationStepSize": "true", "canNotUseMemoryManagementFunctions": "true"}
    SubElement(
        SubElement(SubElement(root, "CoSimulation", abilities, modelIdentifier=_IDENTIFIER), "SourceFiles"),
        "File",
        name="ecm.c",
    )
    units = SubElement(root, "UnitDefinitions")
    for unit in ("A", "V", "degC"):
        SubElement(units, "Unit", name=unit)
    SubElement(root, "DefaultExperiment", startTime="0", stopTime="3600", stepSize="1")
    variables, structure = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")
    outputs, unknowns = SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")
    for reference, (name, causality, start, symbol, text) in enumerate(_VARIABLES):
        kind = {"causality": causality, "variability": "fixed" if causality == "parameter" else "continuous"}
        variable = SubElement(
            variables, "ScalarVariable", kind, name=name, valueReference=str(reference), description=text
        )
        SubElement(variable, "Real", {key: str(v) for key, v in (("start", start), ("unit", symbol)) if v is not None})
        if causality == "output":
            SubElement(outputs, "Unknown", index=str(reference + 1), dependencies="")
            SubElement(unknowns, "Unknown", index=str(reference + 1))
    indent(root)
    return tostring(root, "UTF-8", xml_declaration=True)


def _compile(files: dict[str, bytes]) -> bytes:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    with tempfile.TemporaryDirectory() as folder:
        for name, data in files.items():
            Path(folder, Path(name).name).write_bytes(data)
        command = [*compiler, "-std=c99", "-O2", "-shared", "-fPIC", "ecm.c", "-o", "library", "-lm"]
        try:
            result = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        except OSError as error:
            raise InputError(
                f"Building an FMU needs a C compiler, and {compiler[0]} is absent. Install gcc."
            ) from error
        if result.returncode:
            raise InputError(f"{compiler[0]} failed on the FMU: {result.stderr[-500:]} Set CC to a C99 compiler.")
        return Path(folder, "library").read_bytes()
