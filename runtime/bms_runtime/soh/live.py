"""The state of health of a pack, from sample to sample."""

from dataclasses import dataclass, field

import msgspec

from bms_runtime import status
from bms_runtime.cell.profile import CellProfile
from bms_runtime.estimate import Band
from bms_runtime.signals.live import Signals
from bms_runtime.signals.tuning import REST_C_RATE
from bms_runtime.soc.live import LiveSoc
from bms_runtime.soh import tuning
from bms_runtime.soh.capacity import Discharge
from bms_runtime.soh.charging import Charging
from bms_runtime.soh.health import Health
from bms_runtime.util.arrays import BAND_SIGMAS

_UNMEASURED = Band(note=status.NO_CAPACITY)


class FirstSoh(msgspec.Struct, frozen=True):
    """From the discharge under way, until the first one has ended."""

    soh: float
    sigma: float


@dataclass(slots=True)
class LiveSoh:
    health: Health = field(default_factory=Health)
    discharge: Discharge = field(default_factory=Discharge)
    charging: Charging = field(default_factory=Charging)
    first: FirstSoh | None = None

    @property
    def at_cutoff(self) -> bool:
        return self.discharge.cutoff is not None

    def pass_gap(self, profile: CellProfile, signals: Signals, soc: LiveSoc, gap_s: float, soc_stands: bool) -> None:
        if not soc_stands or self.at_cutoff:
            self.end_discharge(profile, signals, soc)
        self.health.clock_s += gap_s

    def pass_time(self, dt_s: float) -> None:
        self.health.clock_s += dt_s

    def add(self, profile: CellProfile, signals: Signals, soc: LiveSoc, dt_s: float, soc_now: float) -> None:
        discharge = self.discharge
        c_rate = soc.ekf.ecm_state.c_rate
        discharging = signals.load.mode == "discharge"
        if c_rate < -REST_C_RATE:
            self.health.cycles -= c_rate * dt_s / 3600.0
        discharge.add(profile, soc.ekf, signals, dt_s, soc_now)
        if not discharging:
            self.charging.add(c_rate, dt_s, signals.voltage_v)
        elif discharge.charged is None and discharge.drawn > tuning.SHALLOW_DEPTH_SOC / 2:
            discharge.charged = self.charging
            self.charging = Charging()
        elif not discharge.read_early and discharge.drawn > tuning.EARLY_CHARGE:
            discharge.read_early = True
            self.health.predict(profile, discharge)
        if (c_rate > REST_C_RATE and discharge.recharged) or (discharge.cutoff and not discharging):
            self.end_discharge(profile, signals, soc)

    def measure_first(self, profile: CellProfile, signals: Signals, soc: LiveSoc, since_s: float) -> None:
        """Renew the first SoH now and then. `since_s` is the time since the last call."""
        if self.health.soh is not None:
            return
        if signals.elapsed_s % tuning.FIRST_SOH_EVERY_S < since_s or self.at_cutoff or not self.first:
            measured = self.discharge.measure(profile, soc.ekf, None, tuning.MIN_DEPTH_SOC)
            self.first = FirstSoh(*measured) if measured else None

    def end_discharge(self, profile: CellProfile, signals: Signals, soc: LiveSoc) -> None:
        """Record its capacity, if it was deep enough."""
        discharge = self.discharge
        end = discharge.cutoff or discharge.deepest
        least_soc = tuning.SHALLOW_DEPTH_SOC if self.health.overdue else tuning.MIN_DEPTH_SOC
        measured = discharge.measure(profile, soc.ekf, self.health.usual, least_soc)
        if end and measured and not signals.reversed:
            temperature_c = None if signals.temperature_c is None else end.load.temperature_c
            self.health.add(*measured, end.load, soc.resistance_ohm(profile), temperature_c)
            self.health.describe(discharge)
            self.charging.from_empty = discharge.cutoff is not None
        self.discharge = Discharge()

    def drop_discharge(self, signals: Signals) -> None:
        """Part of the discharge under way went unseen. Short of that, it would pass for a loss of capacity."""
        if signals.load.mode == "discharge" and not self.at_cutoff:
            self.discharge = Discharge()

    def band(self, signals: Signals) -> Band:
        if self.health.soh is not None:
            return _normal_band(self.health.soh + self.health.rls.change, self.health.sigma(), "discharges")
        if self.first is not None and not signals.reversed:
            return _normal_band(self.first.soh, self.first.sigma, "filter")
        return _UNMEASURED


def _normal_band(soh: float, sigma: float, method: str) -> Band:
    half = BAND_SIGMAS * sigma
    return Band(soh - half if soh > half else 0.0, soh, soh + half, method)
