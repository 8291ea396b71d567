"""What goes wrong between the cell and the wire, and on the wire."""

import numpy as np

from bms_hil.bench import scenario as kinds
from bms_hil.bench.duty import Moment
from bms_hil.rig.devices import PackState

# No sensor is perfect, and a perfectly steady one would look stuck.
_NOISE_C_RATE, _NOISE_V = 0.001, 0.0005


class Sensors:
    """Faults apply in the order of the file. Those of the voltage leave the cells' own readings alone."""

    def __init__(self, scenario: kinds.Scenario, one_c_a: float) -> None:
        self._faults = [fault for fault in scenario.faults if isinstance(fault, kinds.SensorFault)]
        self._rng, self._one_c_a = np.random.default_rng([scenario.seed, 1]), one_c_a
        self._protections = [fault for fault in scenario.faults if isinstance(fault, kinds.Protection)]
        self._held: dict[int, float] = {}

    def read(self, moment: Moment) -> PackState:
        truth, noise = moment.truth, self._rng.standard_normal(2 + len(moment.truth.cells_v))
        values = {
            "current": (truth.c_rate + _NOISE_C_RATE * noise[0]) * self._one_c_a,
            "voltage": truth.cells_v.sum() + _NOISE_V * noise[1],
            "temperature": truth.temperature_c,
        }
        for number, fault in enumerate(self._faults):
            if fault.active(moment.time_s):
                values[fault.signal] = self._distort(number, fault, values[fault.signal], moment.time_s)
        voltage_v, current_a, temperature_c = (float(values[name]) for name in ("voltage", "current", "temperature"))
        cells_v = tuple((truth.cells_v + _NOISE_V * noise[2:]).tolist())
        tripped = tuple(fault.name for fault in self._protections if fault.active(moment.time_s))
        return PackState(moment.time_s, voltage_v, current_a, temperature_c, cells_v, tripped, not tripped, not tripped)

    def _distort(self, number: int, fault: kinds.SensorFault, value: float, time_s: float) -> float:
        match fault:
            case kinds.Noise():
                return value + fault.size * self._rng.standard_normal()
            case kinds.Offset():
                return value + fault.size
            case kinds.Ramp():
                return value + fault.per_s * (time_s - fault.start_s)
            case kinds.Gain():
                return value * fault.factor
            case kinds.DeadBand():
                return value * (abs(value) >= fault.size)
            case kinds.Quantisation():
                return round(value / fault.size) * fault.size
            case kinds.Stuck():
                return self._held.setdefault(number, value)
            case kinds.Wild():
                return fault.value if self._rng.random() < fault.chance else value
        return -value  # Reversed.


class Line:
    """Drops, garbles and delays what the device sends. Order is kept, as on a wire."""

    def __init__(self, scenario: kinds.Scenario) -> None:
        self._faults, self._rng = scenario.faults, np.random.default_rng([scenario.seed, 2])
        self._waiting: list[tuple[float, bytes]] = []

    def carry(self, time_s: float, data: bytes) -> bytes:
        """Return what arrives now."""
        due_s = time_s
        for fault in self._faults:
            struck = isinstance(fault, kinds.Drop | kinds.Corrupt | kinds.Delay) and data and fault.active(time_s)
            if not struck or self._rng.random() >= fault.chance:  # type: ignore[union-attr]
                continue
            if isinstance(fault, kinds.Delay):
                due_s += fault.delay_s
            elif isinstance(fault, kinds.Corrupt):
                at = int(self._rng.integers(len(data)))
                data = data[:at] + self._rng.bytes(int(self._rng.integers(1, 4))) + data[at + 1 :]
            else:
                data = b""
        self._waiting += [(due_s, data)] * bool(data)
        arrived = b""
        while self._waiting and self._waiting[0][0] <= time_s:
            arrived += self._waiting.pop(0)[1]
        return arrived
