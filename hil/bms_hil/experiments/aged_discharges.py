"""The simulated discharges of the Dynaformer paper: full 18650 cells of any age, under loads in steps."""

from dataclasses import dataclass

import numpy as np

from bms_bridge.errors import needs_extra
from bms_hil.loads.generator import log_uniforms
from bms_hil.plants.electrochemistry import ElectrochemicalCells
from bms_hil.plants.worn_cells import Wear, WornCells
from bms_runtime.util.arrays import Array

SAMPLE_S = 2.0
SHORTEST_S = 500.0
_MOBILE_CHARGE_A_S = (5000.0, 8000.0)
_RESISTANCE_OHM = (0.017215, 0.45)
_LOAD_A = (0.5, 3.0)
_WORN_LOAD_A = (0.4, 4.3)
_BEYOND = 0.1
_MOST_TRANSITIONS = 11


@dataclass(frozen=True)
class Trials:
    """Cells and their loads. A row per discharge. Each load, a magnitude, holds until its time in `until_s`."""

    mobile_charge_a_s: Array
    resistance_ohm: Array
    load_a: Array
    until_s: Array

    def take(self, rows: slice | Array) -> "Trials":
        return Trials(*(values[rows] for values in vars(self).values()))

    def load_after_a(self, time_s: float) -> Array:
        return self.load_a[np.arange(len(self.load_a)), (self.until_s <= time_s).sum(axis=1)]


def random_trials(rng: np.random.Generator, transitions: Array, outside: bool = False) -> Trials:
    """Draw a cell and a load for each count of `transitions`.

    With `outside`, charge or resistance or both lie up to 10 % beyond the limits of the paper's range.
    """
    count = len(transitions)
    low, high = np.array([_MOBILE_CHARGE_A_S, _RESISTANCE_OHM]).T
    ageing = rng.uniform(low, high, (count, 2))
    if outside:
        wider = rng.uniform(low * (1 - _BEYOND), high * (1 + _BEYOND), (20 * count + 100, 2))
        ageing = wider[((wider < low) | (wider > high)).any(axis=1)][:count]
    return _loaded(rng, ageing, rng.uniform(*_LOAD_A, (count, _MOST_TRANSITIONS + 1)), transitions)


def worn_trials(rng: np.random.Generator, transitions: Array, wear: Wear) -> Trials:
    """Their resistance includes the polarisation."""
    ageing = np.c_[wear.mobile_charge_a_s, wear.resistance_ohm + wear.polarisation_ohm]
    load_a = log_uniforms(rng, *_WORN_LOAD_A, (len(transitions), _MOST_TRANSITIONS + 1))
    return _loaded(rng, ageing, load_a, transitions)


def _loaded(rng: np.random.Generator, ageing: Array, load_a: Array, transitions: Array) -> Trials:
    # Spread over the charge that such a cell gives, roughly, so that most steps come before its end.
    usable_a_s = ageing[:, :1] * np.clip(1.25 - 1.6 * ageing[:, 1:], 0.2, 0.9)
    shares = np.where(np.arange(load_a.shape[1]) < transitions[:, None], rng.random(load_a.shape), 1e6)
    held_s = np.diff(np.sort(shares), prepend=0) * usable_a_s / load_a
    return Trials(ageing[:, 0], ageing[:, 1], load_a, SAMPLE_S * np.ceil(held_s.cumsum(axis=1) / SAMPLE_S))


def simulate(
    trials: Trials, lowest_v: float, euler_s: Array | float = SAMPLE_S, wear: Wear | None = None
) -> tuple[Array, Array]:
    """Loads and voltages, a column per sample from `SAMPLE_S` on, until every cell has fallen to `lowest_v`."""
    cells = WornCells(wear) if wear else ElectrochemicalCells(trials.mobile_charge_a_s, trials.resistance_ohm, euler_s)
    loads_a: list[Array] = []
    voltages_v: list[Array] = []
    ended = np.zeros(len(trials.load_a), bool)
    while not ended.all():
        loads_a.append(trials.load_after_a(len(loads_a) * SAMPLE_S))
        voltages_v.append(cells.step(-loads_a[-1], SAMPLE_S))
        ended |= voltages_v[-1] <= lowest_v
    return np.array(loads_a, np.float32).T, np.array(voltages_v, np.float32).T


def simulate_with_progpy(trials: Trials, row: int, lowest_v: float, euler_s: float = SAMPLE_S) -> tuple[Array, Array]:
    """One row of what `simulate` gives, from ProgPy itself."""
    with needs_extra("hil", "Simulating with ProgPy"):
        from progpy.models import BatteryElectroChemEOD

    model = BatteryElectroChemEOD(qMobile=trials.mobile_charge_a_s[row], Ro=trials.resistance_ohm[row])
    state = model.initialize()
    voltage_v = np.inf
    samples: list[tuple[float, float]] = []
    for load_a, until_s in zip(trials.load_a[row], trials.until_s[row], strict=True):
        load = model.InputContainer({"i": load_a})
        while len(samples) * SAMPLE_S < until_s and voltage_v > lowest_v:
            for _ in range(round(SAMPLE_S / euler_s)):
                state = model.next_state(state, load, euler_s)
            voltage_v = float(model.output(state)["v"])
            samples.append((load_a, voltage_v))
    loads_a, voltages_v = np.array(samples).T
    return loads_a, voltages_v
