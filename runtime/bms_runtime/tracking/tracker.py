"""Everything about one cell that follows from its samples without a network."""

from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from bms_runtime.circuit import ROOM_C
from bms_runtime.profile import CellProfile
from bms_runtime.tracking.cycling import Charging
from bms_runtime.tracking.discharge import MIN_DEPTH_SOC, SHALLOW_DEPTH_SOC, Discharge
from bms_runtime.tracking.filter import ChargeFilter
from bms_runtime.tracking.gate import Gate
from bms_runtime.tracking.health import GLIMPSE_CHARGE, Health
from bms_runtime.tracking.idle import IdleWatch
from bms_runtime.tracking.kalman import OFFSET, RESISTANCE
from bms_runtime.tracking.offset import OffsetWatch
from bms_runtime.tracking.trace import Trace
from bms_runtime.tracking.usage import REST_C, Usage
from bms_runtime.work import Work

CONTEXT_S = 400.0
# Charge is counted at every sample; a faster correction would only repeat itself. The second is for when it
# teaches only the circuit, as the network leads.
_UPDATE_S = (5.0, 10.0)
_TAPER_C, _TAPER_V = 0.08, 0.03
_KNOWN_RESISTANCE_SIGMA = 0.2
_GIVEN_SOC_SIGMA = 0.01
_FIRST_SOH_EVERY_S = 60.0


class Step(msgspec.Struct):
    """An accepted sample. `dt_s` is 0 at the start and after a gap."""

    dt_s: float
    restarted: bool
    guessed: bool = False  # The SoC rests on this one voltage.


class Observation(NamedTuple):
    elapsed_s: float
    voltage_v: float
    rate_c: float
    error_v: float


@dataclass(slots=True)
class Tracker:
    """Holds state only, so that it can be stored; the profile is passed in."""

    charge: ChargeFilter
    initial_soc: float | None = None
    gate: Gate = field(default_factory=Gate)
    usage: Usage = field(default_factory=Usage)
    discharge: Discharge = field(default_factory=Discharge)
    charging: Charging = field(default_factory=Charging)
    health: Health = field(default_factory=Health)
    offset: OffsetWatch = field(default_factory=OffsetWatch)
    idle: IdleWatch = field(default_factory=IdleWatch)
    trace: Trace = field(default_factory=Trace)
    recent: list[Observation] = field(default_factory=list)
    elapsed_s: float = 0.0
    temperature_c: float | None = None
    topped_up: bool = False
    # SoH and its standard deviation from the discharge under way, until the first one has ended.
    first_soh: tuple[float, float] | None = None

    @staticmethod
    def new(profile: CellProfile, initial_soc: float | None = None) -> "Tracker":
        return Tracker(ChargeFilter.new(profile), initial_soc)

    @property
    def cell_c(self) -> float:
        return ROOM_C if self.temperature_c is None else self.temperature_c

    def resistance_ohm(self, profile: CellProfile) -> float | None:
        if self.charge.sigma(RESISTANCE) > _KNOWN_RESISTANCE_SIGMA:
            return None
        return self.charge.resistance_scale() * profile.circuit.pulse_v_per_c / profile.nominal_capacity_ah

    def step(
        self,
        profile: CellProfile,
        time_s: float,
        voltage_v: float,
        current_a: float,
        temperature_c: float | None,
    ) -> Work[Step | str]:
        """Take one cell's sample, in finite numbers, or return why it was left out."""
        measured_c = current_a / profile.nominal_capacity_ah
        if fault := self.gate.fault(profile, time_s, voltage_v, measured_c):
            return fault
        dt_s, gap = self.gate.accept(time_s, voltage_v, measured_c)
        rate_c = measured_c - self.charge.mean[OFFSET]
        if temperature_c is not None or gap:
            self.temperature_c = temperature_c
        guessed = gap and self._restart(profile, voltage_v, rate_c, dt_s)
        self.health.clock_s += dt_s
        dt_s = 0.0 if gap else dt_s
        self.elapsed_s += dt_s
        self.charge.count(rate_c, dt_s)
        self.usage.add(rate_c, dt_s)
        self.offset.add(measured_c, dt_s)
        self.idle.add(self.charge, measured_c, dt_s, near_full=voltage_v > profile.full_v - _TAPER_V)
        if gap or self.charge.pending_s >= _UPDATE_S[self.charge.network_leads] - 1e-3:
            yield from self._correct(profile, voltage_v, rate_c)
        soc, cell_c = self.charge.soc(profile), self.cell_c
        self.trace.add(profile, self.charge, self.usage, self.gate, dt_s, soc, cell_c)
        if rate_c < -REST_C:
            self.health.cycles -= rate_c * dt_s / 3600.0
        self.discharge.add(profile, self.charge, self.usage, dt_s, voltage_v, soc, cell_c)
        if self.usage.mode != "discharge":
            self.charging.add(rate_c, dt_s, voltage_v)
        elif self.discharge.charged is None and self.discharge.drawn > SHALLOW_DEPTH_SOC / 2:
            self.discharge.charged, self.charging = self.charging, Charging()
        elif not self.discharge.glimpsed and self.discharge.drawn > GLIMPSE_CHARGE:
            self.discharge.glimpsed = True
            self.health.glimpse(profile, self.discharge)
        if (rate_c > REST_C and self.discharge.recharged) or (self.discharge.cutoff and self.usage.mode != "discharge"):
            self._close_discharge(profile)
        return Step(dt_s, gap, guessed)

    def _restart(self, profile: CellProfile, voltage_v: float, rate_c: float, gap_s: float) -> bool:
        """Return whether the SoC had to be guessed."""
        known = self.charge.restart(profile, voltage_v, rate_c, self.cell_c, gap_s if self.recent else None)
        guessed = not known and self.initial_soc is None
        if self.initial_soc is not None:
            self.charge.set_soc(self.initial_soc, _GIVEN_SOC_SIGMA)
            self.initial_soc, known = None, False
        if not known or self.discharge.cutoff:
            self._close_discharge(profile)
        self.topped_up &= known
        self.offset = OffsetWatch()
        self.usage.forget()
        self.recent.clear()
        return guessed

    def _correct(self, profile: CellProfile, voltage_v: float, rate_c: float) -> Work[None]:
        charge, new_minute = self.charge, self.elapsed_s % _FIRST_SOH_EVERY_S < self.charge.pending_s
        yield from charge.predict(profile)
        tapered = voltage_v > profile.full_v - _TAPER_V and 0 < rate_c < _TAPER_C and charge.lags.slow_c > 0.8 * rate_c
        if tapered and not self.topped_up and charge.lags.slow_c > REST_C:
            self.offset.at_full(charge)
            charge.observe_full(1 - 0.2 * rate_c)  # Less what a constant-voltage tail still takes.
            self._close_discharge(profile)
            self.topped_up = True
        self.topped_up &= self.discharge.drawn < 0.02
        error_v = yield from charge.observe_voltage(profile, voltage_v, self.cell_c)
        if self.health.soh is None and (new_minute or self.discharge.cutoff or not self.first_soh):
            self.first_soh = self.discharge.measure(profile, charge, None)
        self.recent.append(Observation(self.elapsed_s, voltage_v, rate_c, error_v))
        while len(self.recent) > 1 and self.recent[1].elapsed_s < self.elapsed_s - CONTEXT_S:
            del self.recent[0]

    def _close_discharge(self, profile: CellProfile) -> None:
        end = self.discharge.cutoff or self.discharge.deepest
        least_soc = SHALLOW_DEPTH_SOC if self.health.overdue else MIN_DEPTH_SOC
        measured = self.discharge.measure(profile, self.charge, self.health.usual, least_soc)
        if end and measured and not self.gate.reversed:
            temperature_c = None if self.temperature_c is None else end.duty.temperature_c
            self.health.add(*measured, end.duty, self.resistance_ohm(profile), temperature_c)
            self.health.describe(self.discharge)
            self.charging.from_empty = self.discharge.cutoff is not None
        self.discharge = Discharge()
