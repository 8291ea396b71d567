"""The time to full: at the present current until the highest cell is at its full voltage, and then tapering."""

from dataclasses import dataclass

import numpy as np

from bms_runtime.cell.ecm import EcmState
from bms_runtime.cell.profile import CellProfile
from bms_runtime.power import tuning
from bms_runtime.signals.live import Signals
from bms_runtime.soc.ekf import Ekf

_SHARES = np.linspace(0, 1, 48)[1:]
_TAPER = np.linspace(0, 1, 12)[:, None]


@dataclass(slots=True)
class ChargeForecast:
    """It is counted down until the current changes."""

    c_rate: float
    made_s: float
    left_s: float

    @staticmethod
    def of(profile: CellProfile, signals: Signals, ekf: Ekf) -> "ChargeForecast":
        c_rate = ekf.ecm_state.fast_c_rate
        soc = ekf.soc(profile)
        c_rates = c_rate * (min(tuning.FULL_TAPER_C_RATE, c_rate) / c_rate) ** _TAPER
        charging = EcmState(c_rates, c_rates, c_rates, c_rates, 1.0)
        cell_v = ekf.voltage_v(profile, soc + _SHARES * (1 - soc), charging, signals.cell_c)
        top_v = profile.full_v - (signals.highest_cell_v - signals.voltage_v)
        allowed_c_rates = (c_rates * (cell_v <= top_v)).max(axis=0)
        step_charge = (1 - soc) / len(_SHARES) * ekf.capacity(profile)
        left_s = float((step_charge * 3600 / allowed_c_rates[allowed_c_rates > 0]).sum())
        return ChargeForecast(c_rate, signals.elapsed_s, left_s)

    def serves(self, signals: Signals, ekf: Ekf) -> bool:
        return (
            signals.elapsed_s - self.made_s < tuning.CHARGE_RENEWAL_S
            and abs(ekf.ecm_state.fast_c_rate - self.c_rate)
            < tuning.SAME_CHARGE_SHARE * self.c_rate + tuning.SAME_C_RATE
        )

    def time_to_full_s(self, signals: Signals) -> float:
        return max(self.left_s - (signals.elapsed_s - self.made_s), 0.0)
