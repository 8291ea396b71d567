"""Any FMI 2 or 3 co-simulation FMU as a plant, through FMPy."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from bms_bridge.errors import InputError, needs_extra
from bms_hil.plants.fmu_binaries import check_binary
from bms_runtime.util.storage import read_bytes

_KELVIN = 273.15
_REALS = ("Real", "Float64", "Float32")
_WHOLES = ("Integer", "Boolean", "Enumeration", *(f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)))
_DISCARD = 2


class _Ended(Exception):
    """The FMU has ended its own simulation."""


class FmuMap(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Which of an FMU's variables are which. Current and voltage are in amperes and volts."""

    current: str
    voltage: str
    soc: str
    temperature: str | None = None
    ambient: str | None = None
    initial_soc: str | None = None
    positive_current: Literal["charge", "discharge"] = "charge"
    temperature_unit: Literal["degC", "K"] = "degC"
    soc_unit: Literal["fraction", "percent"] = "fraction"
    longest_step_s: Annotated[float, msgspec.Meta(gt=0)] = 1.0
    start_values: dict[str, float] = {}
    version: Literal[1] = 1

    @staticmethod
    def read(path: Path) -> "FmuMap":
        fix = 'Write it as JSON, such as {"current": "I", "voltage": "V", "soc": "SOC"}.'
        try:
            return msgspec.json.decode(read_bytes(path, fix), type=FmuMap)
        except (msgspec.MsgspecError, UnicodeDecodeError) as error:
            raise InputError(f"{path} is no variable map ({error}). {fix}") from error


@dataclass
class FmuPlant:
    """A running FMU, from `open_fmu`. C-rates are of `capacity_ah`."""

    instance: Any
    variables: dict[str, tuple[int, str]]  # The reference of each, and the type that names its getter and setter.
    names: FmuMap
    capacity_ah: float
    fixed_step: bool = False  # It takes steps of `longest_step_s` alone.
    time_s: float = 0.0
    owed_s: float = 0.0  # Less than such a step, and its charge, wait for the next.
    owed_a_s: float = 0.0

    @property
    def soc(self) -> float:
        return self.get(self.names.soc) / _soc_scale(self.names)

    @property
    def temperature_c(self) -> float:
        name = self.names.temperature
        return math.nan if name is None else self.get(name) - _zero_c(self.names)

    def step(self, c_rate: float, dt_s: float) -> float:
        sign = 1 if self.names.positive_current == "charge" else -1
        current_a = sign * float(c_rate) * self.capacity_ah
        mean_a = current_a
        part_s = self.names.longest_step_s
        if self.fixed_step:
            self.owed_s += dt_s
            self.owed_a_s += current_a * dt_s
            parts = math.floor(self.owed_s / part_s + 1e-9)
            self.owed_s -= parts * part_s
            if parts:
                left_a_s = current_a * self.owed_s
                mean_a = (self.owed_a_s - left_a_s) / (parts * part_s)
                self.owed_a_s = left_a_s
        else:
            parts = math.ceil(dt_s / part_s)
            part_s = dt_s / max(parts, 1)
        self.set(self.names.current, mean_a)
        for _ in range(parts):
            told = self.instance.doStep(self.time_s, part_s)
            self.time_s += part_s
            if isinstance(told, tuple) and told[1]:  # FMI 3's terminateSimulation.
                raise _Ended
        if mean_a != current_a:
            self.set(self.names.current, current_a)
        return self.get(self.names.voltage)

    def get(self, name: str) -> float:
        reference, kind = self.variables[name]
        return float(getattr(self.instance, f"get{kind}")([reference])[0])

    def set(self, name: str, value: float) -> None:
        reference, kind = self.variables[name]
        getattr(self.instance, f"set{kind}")([reference], [value if kind in _REALS else int(value)])


@contextmanager
def open_fmu(path: Path, names: FmuMap, capacity_ah: float, soc: float, ambient_c: float) -> Iterator[FmuPlant]:
    """Start an FMU as a plant.

    `soc` and `ambient_c` take effect where the map names them. An FMU is native code, which this runs.
    """
    with needs_extra("hil", "Simulating an FMU"):
        import fmpy
        from fmpy.fmi1 import FMICallException

    description = _described(fmpy, path)
    variables = _variables(description)
    starts = {names.initial_soc: soc * _soc_scale(names), names.ambient: ambient_c + _zero_c(names)}
    values = names.start_values | {name: value for name, value in starts.items() if name}
    reals = [name for name, (_, kind) in variables.items() if kind in _REALS]
    for name in (names.current, names.voltage, names.soc, names.temperature, names.ambient, names.initial_soc):
        if name and name not in reals:
            raise InputError(f"{path} has no real variable '{name}'. Choose from: {', '.join(reals)}.")
    for name, value in names.start_values.items():
        if name not in variables:
            raise InputError(f"{path} has no numeric variable '{name}'. Choose from: {', '.join(variables)}.")
        if name not in reals and value % 1:
            raise InputError(f"{path}: '{name}' takes a whole number, not {value:g}. Mend the map's start_values.")
    with tempfile.TemporaryDirectory() as folder:
        fmpy.extract(path, folder)
        try:
            instance = fmpy.instantiate_fmu(folder, description, "CoSimulation", require_functions=False)
        except Exception as error:  # FMPy raises nothing narrower.
            raise InputError(f"Cannot start {path}: {error}. Export it again for this machine.") from error
        fixed_step = not description.coSimulation.canHandleVariableCommunicationStepSize
        plant = FmuPlant(instance, variables, names, capacity_ah, fixed_step)
        try:
            if description.fmiVersion == "2.0":
                instance.setupExperiment(startTime=0.0)
            for name, value in values.items():
                plant.set(name, value)
            instance.enterInitializationMode()
            instance.exitInitializationMode()
            yield plant
            instance.terminate()
        except (_Ended, FMICallException) as error:
            if isinstance(error, _Ended) or _has_ended(instance, error):
                raise InputError(
                    f"{path} ended its own simulation at {plant.time_s:g} s. Raise its stop time or its limits with "
                    "start_values, or shorten the run."
                ) from error
            raise InputError(f"{path} stopped: {error} Check its map, and lower longest_step_s.") from error
        finally:
            instance.freeInstance()


def _described(fmpy: Any, path: Path) -> Any:
    try:
        description = fmpy.read_model_description(path, validate=False)
    except Exception as error:  # From the file system, the archive or the XML.
        raise InputError(f"Cannot read {path} as an FMU ({error}). Export it again.") from error
    if description.coSimulation is None or description.fmiVersion.startswith("1"):
        raise InputError(f"{path} is not an FMI 2 or 3 co-simulation FMU. Export it as one.")
    check_binary(fmpy, path, description.fmiVersion.startswith("3"))
    return description


def _variables(description: Any) -> dict[str, tuple[int, str]]:
    enumeration = "Integer" if description.fmiVersion == "2.0" else "Int64"
    return {
        one.name: (one.valueReference, enumeration if one.type == "Enumeration" else one.type)
        for one in description.modelVariables
        if one.type in (*_REALS, *_WHOLES)
    }


def _has_ended(instance: Any, error: Any) -> bool:
    """FMI 2 says so by discarding a step, which may also mean that the step was too long."""
    from fmpy.fmi1 import FMICallException
    from fmpy.fmi2 import fmi2Terminated

    try:
        return (
            error.status == _DISCARD
            and hasattr(instance, "getBooleanStatus")
            and bool(instance.getBooleanStatus(fmi2Terminated))
        )
    except FMICallException:
        return False


def _soc_scale(names: FmuMap) -> float:
    return 100.0 if names.soc_unit == "percent" else 1.0


def _zero_c(names: FmuMap) -> float:
    return _KELVIN if names.temperature_unit == "K" else 0.0
