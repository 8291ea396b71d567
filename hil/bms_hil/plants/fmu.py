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
from bms_runtime.util.storage import read_bytes

_KELVIN = 273.15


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
    references: dict[str, int]
    names: FmuMap
    capacity_ah: float
    time_s: float = 0.0

    @property
    def soc(self) -> float:
        return self.get(self.names.soc) / _soc_scale(self.names)

    @property
    def temperature_c(self) -> float:
        name = self.names.temperature
        return math.nan if name is None else self.get(name) - _zero_c(self.names)

    def step(self, c_rate: float, dt_s: float) -> float:
        sign = 1 if self.names.positive_current == "charge" else -1
        self.set(self.names.current, sign * float(c_rate) * self.capacity_ah)
        parts = math.ceil(dt_s / self.names.longest_step_s)
        for _ in range(parts):
            self.instance.doStep(self.time_s, dt_s / parts)
            self.time_s += dt_s / parts
        return self.get(self.names.voltage)

    def get(self, name: str) -> float:
        read = getattr(self.instance, "getFloat64", None) or self.instance.getReal
        return float(read([self.references[name]])[0])

    def set(self, name: str, value: float) -> None:
        write = getattr(self.instance, "setFloat64", None) or self.instance.setReal
        write([self.references[name]], [value])


@contextmanager
def open_fmu(path: Path, names: FmuMap, capacity_ah: float, soc: float, ambient_c: float) -> Iterator[FmuPlant]:
    """Start an FMU as a plant.

    `soc` and `ambient_c` take effect where the map names them. An FMU is native code, which this runs.
    """
    with needs_extra("hil", "Simulating an FMU"):
        import fmpy
        from fmpy.fmi1 import FMICallException

    description = _described(fmpy, path)
    references = {v.name: v.valueReference for v in description.modelVariables if v.type in ("Real", "Float64")}
    starts = {names.initial_soc: soc * _soc_scale(names), names.ambient: ambient_c + _zero_c(names)}
    values = names.start_values | {name: value for name, value in starts.items() if name}
    for name in (names.current, names.voltage, names.soc, names.temperature, *values):
        if name and name not in references:
            raise InputError(f"{path} has no real variable '{name}'. Choose from: {', '.join(references)}.")
    with tempfile.TemporaryDirectory() as folder:
        fmpy.extract(path, folder)
        try:
            instance = fmpy.instantiate_fmu(folder, description, "CoSimulation", require_functions=False)
        except Exception as error:  # FMPy raises nothing narrower.
            raise InputError(f"Cannot start {path}: {error}. Export it again for this machine.") from error
        try:
            plant = FmuPlant(instance, references, names, capacity_ah)
            if description.fmiVersion == "2.0":
                instance.setupExperiment(startTime=0.0)
            for name, value in values.items():
                plant.set(name, value)
            instance.enterInitializationMode()
            instance.exitInitializationMode()
            yield plant
            instance.terminate()
        except FMICallException as error:
            raise InputError(f"{path} stopped: {error} Check its map, and lower longest_step_s.") from error
        finally:
            instance.freeInstance()


def _described(fmpy: Any, path: Path) -> Any:
    try:
        description = fmpy.read_model_description(path, validate=False)
        platforms = fmpy.supported_platforms(path)
    except Exception as error:  # From the file system, the archive or the XML.
        raise InputError(f"Cannot read {path} as an FMU ({error}). Export it again.") from error
    if description.coSimulation is None or description.fmiVersion.startswith("1"):
        raise InputError(f"{path} is not an FMI 2 or 3 co-simulation FMU. Export it as one.")
    if fmpy.platform not in platforms:
        raise InputError(
            f"{path} has no binary for this machine ({fmpy.platform}); it has {', '.join(platforms) or 'none'}. "
            "Export or compile it for this machine."
        )
    return description


def _soc_scale(names: FmuMap) -> float:
    return 100.0 if names.soc_unit == "percent" else 1.0


def _zero_c(names: FmuMap) -> float:
    return _KELVIN if names.temperature_unit == "K" else 0.0
