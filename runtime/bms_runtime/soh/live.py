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
from bms_runtime.soh.capacity import Discharge, OperatingPoint, usable_share
from bms_runtime.soh.charging import Charging
from bms_runtime.soh.health import Health
from bms_runtime.soh.pooled import PooledSoh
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
    pooled: PooledSoh | None = None
    measured_cycles: float | None = None  # When a discharge last gave the SoH by itself.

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
        health = self.health
        if c_rate < -REST_C_RATE:
            health.cycles -= c_rate * dt_s / 3600.0
        if health.clock_s >= health.exposure.due_s:
            health.expose(soc_now, signals.temperature_c)
        discharge.add(profile, soc.ekf, signals, dt_s, soc_now)
        if not discharging:
            self.charging.add(c_rate, dt_s, signals.voltage_v)
        elif discharge.charged is None and discharge.drawn > tuning.SHALLOW_DEPTH_SOC / 2:
            discharge.charged = self.charging
            self.charging = Charging()
        elif not discharge.read_early and discharge.drawn > tuning.EARLY_CHARGE:
            discharge.read_early = True
            health.predict(profile, discharge)
        if (c_rate > REST_C_RATE and discharge.recharged) or (discharge.cutoff and not discharging):
            self.end_discharge(profile, signals, soc)

    def measure_first(self, profile: CellProfile, signals: Signals, soc: LiveSoc, since_s: float) -> None:
        """Renew the first SoH now and then. `since_s` is the time since the last call."""
        if self.health.soh is not None:
            return
        if not self._stands_alone(soc):
            self.first = None
        elif signals.elapsed_s % tuning.FIRST_SOH_EVERY_S < since_s or self.at_cutoff or not self.first:
            measured = self.discharge.measure(profile, soc.ekf, None, tuning.MIN_DEPTH_SOC)
            self.first = FirstSoh(*measured) if measured else None

    def pool(self, profile: CellProfile, signals: Signals, soc: LiveSoc, found: tuple[float, float] | None) -> None:
        """Take the learner's slow-discharge capacity and its sigma, if it has one."""
        if found is None or signals.reversed:
            return
        capacity, sigma = found
        usual = self.health.usual
        soh = capacity * usable_share(profile, soc.ekf, usual) if usual else capacity
        if self.pooled is None:
            self.pooled = PooledSoh(soh, soh, sigma, sigma, self.health.cycles)
            if self.health.soh is not None and abs(self.health.soh - soh) < tuning.CREDIBLE_SIGMAS * sigma:
                self.pooled.start_at(self.health.soh, self.health.sigma())
        self.pooled.add(soh, sigma, self.health.cycles)

    def end_discharge(self, profile: CellProfile, signals: Signals, soc: LiveSoc) -> None:
        """Record its capacity, if it was deep enough."""
        discharge = self.discharge
        end = discharge.cutoff or discharge.deepest
        least_soc = tuning.SHALLOW_DEPTH_SOC if self.health.overdue else tuning.MIN_DEPTH_SOC
        measured = discharge.measure(profile, soc.ekf, self.health.usual, least_soc)
        pooled = self.pooled
        alone = self._stands_alone(soc)
        if end and measured and not signals.reversed and (alone or pooled):
            temperature_c = None if signals.temperature_c is None else end.load.temperature_c
            conditions = (end.load, soc.resistance_ohm(profile), temperature_c)
            if alone:
                self._add_measured(measured, conditions)
            elif pooled:
                self.health.add_pooled(pooled.soh, pooled.sigma, *conditions)
            self.health.describe(discharge)
            self.charging.from_empty = discharge.cutoff is not None
        self.discharge = Discharge()
        self.first = None if self.health.soh is not None else self.first

    def drop_discharge(self, signals: Signals) -> None:
        """Part of the discharge under way went unseen. Short of that, it would pass for a loss of capacity."""
        if signals.load.mode == "discharge" and not self.at_cutoff:
            self.discharge = Discharge()

    def band(self, signals: Signals) -> Band:
        health = self.health
        pooled = self.pooled
        if health.soh is not None and (pooled is None or self._measured_lately):
            return _normal_band(health.soh + health.rls.change, health.sigma(), "discharges")
        if signals.reversed and health.soh is None:
            return _UNMEASURED
        if self.first is not None and health.soh is None:
            return _normal_band(self.first.soh, self.first.sigma, "filter")
        return _UNMEASURED if pooled is None else _normal_band(pooled.soh, pooled.sigma, "pooled")

    @property
    def _measured_lately(self) -> bool:
        return self.measured_cycles is not None and self.health.cycles - self.measured_cycles < tuning.MEASURED_CYCLES

    def _stands_alone(self, soc: LiveSoc) -> bool:
        """Whether the discharge under way says more than the pooled capacity. It leans on the circuit for the rest."""
        return not soc.learner_leads or (self.discharge.emptied and self.discharge.from_full)

    def _add_measured(
        self, measured: tuple[float, float], conditions: tuple[OperatingPoint, float | None, float | None]
    ) -> None:
        health = self.health
        health.add(measured[0], measured[1], *conditions)
        self.measured_cycles = health.cycles
        if self.pooled and health.soh and self.discharge.emptied:
            self.pooled.calibrate(health.soh)


def _normal_band(soh: float, sigma: float, method: str) -> Band:
    half = BAND_SIGMAS * sigma
    return Band(soh - half if soh > half else 0.0, soh, soh + half, method)
