"""What a forecast starts from. Charges are shares of the nominal capacity, and C-rates are magnitudes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bms_runtime.cell.profile import CellProfile
from bms_runtime.eod import tuning
from bms_runtime.eod.discharge_log import C_RATE, VOLTAGE_V, DischargeLog, DischargeRecord, ecm_state_of, load_c_rates
from bms_runtime.signals.live import Signals
from bms_runtime.soc.ekf import Ekf
from bms_runtime.soc.live import LiveSoc, Residual
from bms_runtime.util.arrays import Array, deviation


@dataclass(frozen=True)
class ForecastState:
    """A view of the parts before EoD, which holds until the next sample. Nothing writes through it."""

    profile: CellProfile
    signals: Signals
    ekf: Ekf
    residuals: list[Residual]
    network_leads: bool
    log: DischargeLog
    soc: float
    capacity: float
    c_rates: Array  # The current, and those of the circuit's branches.
    drawn: float  # Since this discharge began.
    now: DischargeRecord
    earlier: list[DischargeRecord]  # The latest first.

    @staticmethod
    def of(profile: CellProfile, signals: Signals, soc: LiveSoc, log: DischargeLog) -> "ForecastState":
        capacity = soc.ekf.capacity(profile)
        now, earlier = log.present(capacity, signals.time_s, signals.cell_c)
        return ForecastState(
            profile=profile,
            signals=signals,
            ekf=soc.ekf,
            residuals=soc.residuals,
            network_leads=soc.fusion.network_leads,
            log=log,
            soc=soc.ekf.soc(profile),
            capacity=capacity,
            c_rates=np.array(load_c_rates(soc.ekf.ecm_state)),
            drawn=0.0 if log.over else log.drawn,
            now=now,
            earlier=earlier,
        )

    @property
    def depth(self) -> float:
        """The charge that would fill the cell."""
        return (1 - self.soc) * self.capacity

    @cached_property
    def ended(self) -> list[DischargeRecord]:
        """The earlier discharges that ended at this cut-off, which a stored state's need not have."""
        ended = [one for one in self.earlier if one.end and abs(one.end[VOLTAGE_V] - self.profile.cutoff_v) < 0.005]
        return ended[: tuning.DYNAMIC_ENDS] if self.dynamic_before else ended

    @cached_property
    def dynamic_before(self) -> bool:
        """Whether the load varied widely in one of the last three discharges that reached a cut-off."""
        return any(one.dynamic for one in [one for one in self.earlier if one.end and len(one.blocks) > 8][:3])

    @cached_property
    def power_like(self) -> float:
        """The logarithm of how much steadier the power has been than the current."""
        if len(self.now.blocks) <= 4:
            return 0.0
        log_current, log_voltage = np.log(np.maximum(self.now.blocks[:, [C_RATE, VOLTAGE_V]], 0.003)).T
        return math.log((deviation(log_current) + 1e-3) / (deviation(log_current + log_voltage) + 1e-3))

    def reached(self, one: DischargeRecord) -> float:
        """What that discharge had drawn at the present depth. Starts that the EKF cannot tell apart are one."""
        offset = self.now.start_depth - one.start_depth
        return self.drawn + math.copysign(min(max(2 * (abs(offset) - tuning.SAME_START), 0), abs(offset)), offset)

    def latest_block(self) -> list[float]:
        """The last sample, as a block of no length."""
        return [0.0, 0.0, 0.0, self.drawn, self.signals.voltage_v, self.signals.cell_c, *self.c_rates.tolist()]

    def circuit_v(self, soc: Array, c_rates: Array, temperature_c: Array | float | None = None) -> Array:
        """The voltage of the EKF's circuit under a load; by default at the present temperature."""
        cell_c = self.signals.cell_c if temperature_c is None else temperature_c
        return self.ekf.voltage_v(self.profile, soc, ecm_state_of(c_rates), cell_c)
