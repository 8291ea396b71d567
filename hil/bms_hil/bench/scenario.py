"""A scenario's TOML file."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, field

from bms_bridge import InputError
from bms_bridge.flags import Condition
from bms_bridge.settings import Finite, Positive, Settings, Text, convert, read_toml
from bms_hil.plants.fmu import FmuMap

SCENARIO_VERSION = 2
# A scenario of version 1 could not list these, so there they are no false alarms.
LATER_ALARMS = ("sensor_fault", "bms_protection", "switch_open", "cell_imbalance", "cell_drifting", "thermal_event")
SHIPPED = Path(__file__).parent.parent / "scenarios"
Protocol = Literal["can", "daly", "jbd", "jk", "lines", "link", "vedirect"]
Signal = Literal["current", "voltage", "temperature"]
_Share = Annotated[float, Meta(ge=0, le=1)]
_Time = Annotated[float, Meta(ge=0, lt=1e10)]
_Step = Annotated[float, Meta(ge=0.01, le=3600)]
_Temperature = Annotated[float, Meta(ge=-40, le=80)]


class _Plant(Settings, kw_only=True, tag_field="type"):
    soc: _Share = 1.0
    ambient_c: _Temperature = 25.0


class _AgeingPlant(_Plant, kw_only=True):
    spread: Annotated[float, Meta(ge=0, le=0.1)] = 0.0
    life_cycles: Annotated[float, Meta(ge=5)] = math.inf


class ParticlesPlant(_AgeingPlant, kw_only=True, tag="particles"):
    chemistry: Literal["nmc", "lfp"]
    capacity_ah: Positive


class EcmPlant(_AgeingPlant, kw_only=True, tag="ecm"):
    cell: Text | None = None
    bundle: Path | None = None
    differs: Literal["not", "batch", "maker"] = "batch"


class ProgPyPlant(_Plant, kw_only=True, tag="progpy"):
    model: Literal["electrochemical", "circuit"] = "electrochemical"


class FmuPlant(_Plant, kw_only=True, tag="fmu"):
    """Either ours, built from `cell` or `bundle`; or the one at `path`, with the rest."""

    cell: Text | None = None
    bundle: Path | None = None
    path: Path | None = None
    variables: FmuMap | None = None
    capacity_ah: Positive | None = None
    cutoff_v: Positive | None = None
    full_v: Positive | None = None

    def __post_init__(self) -> None:
        if self.path and not (self.variables and self.capacity_ah and self.cutoff_v and self.full_v):
            raise ValueError("an FMU at a path needs variables, capacity_ah, cutoff_v and full_v")


class LogPlant(_Plant, kw_only=True, tag="log"):
    path: Path
    capacity_ah: Positive
    cutoff_v: Positive


class _Phase(Settings, kw_only=True, tag_field="type"):
    duration_s: Positive = math.inf
    step_s: _Step | None = None
    silent: bool = False


class Rest(_Phase, kw_only=True, tag="rest"):
    duration_s: Positive


class _Flow(_Phase, kw_only=True):
    c_rate: Annotated[float, Meta(ge=0.001, le=30)]
    until_soc: _Share | None = None


class Charge(_Flow, kw_only=True, tag="charge"):
    pass


class Constant(_Flow, kw_only=True, tag="constant"):
    pass


class Pulses(_Flow, kw_only=True, tag="pulses"):
    period_s: Positive = 60.0
    duty: Annotated[float, Meta(gt=0, lt=1)] = 0.5


class Drive(_Flow, kw_only=True, tag="drive"):
    lap_s: Annotated[float, Meta(gt=0, le=1e5)] = 600.0
    load_step_s: _Step | None = None


class Plan(_Phase, kw_only=True, tag="plan"):
    path: Path


Phase = Rest | Charge | Constant | Pulses | Drive | Plan


class _Fault(Settings, kw_only=True, tag_field="type"):
    start_s: _Time = 0.0
    duration_s: Positive = math.inf

    def active(self, time_s: float) -> bool:
        return self.start_s <= time_s < self.start_s + self.duration_s


class SensorFault(_Fault, kw_only=True):
    signal: Signal = "current"


class Noise(SensorFault, kw_only=True, tag="noise"):
    size: Positive


class Offset(SensorFault, kw_only=True, tag="offset"):
    size: Finite


class Gain(SensorFault, kw_only=True, tag="gain"):
    factor: Finite


class DeadBand(SensorFault, kw_only=True, tag="dead_band"):
    size: Positive


class Quantisation(SensorFault, kw_only=True, tag="quantisation"):
    size: Positive


class Ramp(SensorFault, kw_only=True, tag="ramp"):
    per_s: Finite


class Stuck(SensorFault, kw_only=True, tag="stuck"):
    pass


class Reversed(SensorFault, kw_only=True, tag="reversed"):
    pass


class Wild(SensorFault, kw_only=True, tag="wild"):
    value: Finite
    chance: _Share = 1.0


class Drop(_Fault, kw_only=True, tag="drop"):
    chance: _Share = 1.0


class Corrupt(_Fault, kw_only=True, tag="corrupt"):
    chance: _Share


class Delay(_Fault, kw_only=True, tag="delay"):
    delay_s: Positive
    chance: _Share = 1.0


class Unplug(_Fault, kw_only=True, tag="unplug"):
    pass


class ClockJump(_Fault, kw_only=True, tag="clock_jump"):
    jump_s: Finite


class Kill(_Fault, kw_only=True, tag="kill"):
    duration_s: Positive = 5.0
    power_cut: bool = False


class WeakCell(_Fault, kw_only=True, tag="weak_cell"):
    capacity_ratio: Annotated[float, Meta(ge=0.1, le=1)] = 1.0
    resistance_ratio: Annotated[float, Meta(ge=1, le=20)] = 1.0


class Leak(_Fault, kw_only=True, tag="leak"):
    soc_per_day: Annotated[float, Meta(gt=0, le=10)]


class Protection(_Fault, kw_only=True, tag="protection"):
    name: Condition = "short_circuit"


class Cold(_Fault, kw_only=True, tag="cold"):
    ambient_c: _Temperature


class Knee(_Fault, kw_only=True, tag="knee"):
    loss_per_cycle: Annotated[float, Meta(gt=0, le=0.2)]


Fault = (
    (Noise | Offset | Gain | DeadBand | Quantisation | Ramp | Stuck | Reversed | Wild)
    | (Drop | Corrupt | Delay | Unplug | ClockJump | Kill)
    | (WeakCell | Leak | Protection | Cold | Knee)
)


class Charger(Settings):
    """Where it stops is the pack's own full, and so the top of every SoC in the scenario."""

    limit_v: Positive
    taper: bool = True


class Expect(Settings):
    """Any alarm that is in neither list is a false one."""

    alarms: tuple[str, ...] = ()
    may_alarm: tuple[str, ...] = ("time_to_go_low", "voltage_low")
    statuses: tuple[str, ...] = ()
    ends_barred: bool = False  # At the end `alarms` are still raised, and both safe currents are 0.


class Scenario(Settings, kw_only=True):
    version: int = 1
    description: str = ""
    seed: Annotated[int, Meta(ge=0)] = 0
    step_s: _Step = 5.0
    settle_s: _Time = 300.0
    repeat: Annotated[int, Meta(ge=1)] = 1
    until_soh: _Share = 0.0
    cut_at_eod_s: _Time | None = None
    real_time: bool = False
    pack: dict[str, Any]
    give_ocv: bool = False
    plant: ParticlesPlant | EcmPlant | ProgPyPlant | FmuPlant | LogPlant
    charger: Charger | None = None
    load: list[Phase] = field(default_factory=list)
    link: dict[str, Any] = field(default_factory=lambda: {"type": "link"})
    faults: list[Fault] = field(default_factory=list)
    expect: Expect = field(default_factory=Expect)
    limits: Annotated[dict[str, Finite], Meta(min_length=1)]
    known_misses: dict[str, Finite] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if stray := set(self.known_misses) - set(self.limits):
            raise ValueError(f"known_misses: {min(stray)} has no limit to miss")
        if bool(self.load) == isinstance(self.plant, LogPlant):
            raise ValueError("a log brings its own load, and any other plant needs a [[load]]")
        if self.charger and not isinstance(self.plant, ParticlesPlant | EcmPlant):
            raise ValueError("charger: it needs a plant of type particles or ecm")
        if self.charger and not any(isinstance(phase, Charge) for phase in self.load):
            raise ValueError("charger: it needs a charge in the load")

    @property
    def allowed_alarms(self) -> tuple[str, ...]:
        return self.expect.alarms + self.expect.may_alarm + LATER_ALARMS * (self.version < 2)

    @property
    def steps_s(self) -> list[float]:
        """Between the frames that are sent."""
        return [phase.step_s or self.step_s for phase in self.load if not phase.silent] or [self.step_s]


def read_scenario(path: Path) -> Scenario:
    table = read_toml(path)
    if isinstance(version := table.get("version"), int) and version > SCENARIO_VERSION:
        raise InputError(f"{path} is of version {version}, and this reads {SCENARIO_VERSION}. Upgrade bms-edge.")
    try:
        return convert(table, Scenario, "", path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def shipped_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in (*sorted(SHIPPED.glob("*.toml")), *sorted(SHIPPED.glob("firmware/*.toml")))}


def find_scenarios(names: list[str], firmware: bool = False) -> list[Path]:
    """Files, folders of them, or the names of shipped ones. With no names, the suite for the daemon or for firmware."""
    shipped = shipped_scenarios()
    if not names:
        suite = [path for path in shipped.values() if (path.parent != SHIPPED) == firmware]
        return [path for path in suite if not read_scenario(path).real_time]
    paths: list[Path] = []
    for name in names:
        path = Path(name)
        found = [path] if path.is_file() else [shipped[name]] if name in shipped else sorted(path.glob("*.toml"))
        if not found:
            raise InputError(f"'{name}' is no scenario file, folder of them, or one of: {', '.join(shipped)}.")
        paths += found
    paths = list(dict.fromkeys(paths))
    if twice := next((path.stem for path in paths if [other.stem for other in paths].count(path.stem) > 1), None):
        raise InputError(f"Two scenarios are called '{twice}', and results go by name. Rename one.")
    return paths
