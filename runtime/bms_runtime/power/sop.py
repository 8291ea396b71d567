"""State of power: the largest currents that keep every cell inside its voltage limits through a pulse."""

import math
from dataclasses import dataclass

from bms_runtime.cell.cell import Cell
from bms_runtime.cell.ecm import DIFFUSION_TAU_S, FAST_TAU_S, HYSTERESIS_PER_CYCLE, SLOW_TAU_S
from bms_runtime.cell.profile import CellProfile
from bms_runtime.power import tuning
from bms_runtime.power.ratings import Ratings
from bms_runtime.signals.live import Signals
from bms_runtime.soc.ekf import Ekf
from bms_runtime.soc.kalman import DIFFUSION, RESISTANCE, TILT
from bms_runtime.util.arrays import BAND_SIGMAS

_TOLERANCE_V = 0.001
_MOST_ITERATIONS = 12
_PULSE_H = tuning.PULSE_S / 3600
# How far each branch current moves towards that of the pulse.
_FAST_SHARE = -math.expm1(-tuning.PULSE_S / FAST_TAU_S)
_SLOW_SHARE = -math.expm1(-tuning.PULSE_S / SLOW_TAU_S)
_DIFFUSION_SHARE = -math.expm1(-tuning.PULSE_S / DIFFUSION_TAU_S)


class Pulse:
    """The EKF's circuit at the end of a pulse that starts now.

    It is `Ekf.voltage_v` with all that does not depend on the pulse worked out once, as it may run at every sample.
    """

    __slots__ = (
        *("_caution", "_circuit", "_fast_v", "_fast_v_per_c", "_hysteresis", "_lag", "_lag_per_c"),
        *("_now_drop_v", "_scale", "_slow_v", "_slow_v_per_c", "_soc_per_c", "_tilt_v"),
    )

    def __init__(self, profile: CellProfile, ekf: Ekf, temperature_c: float) -> None:
        circuit = profile.circuit
        state = ekf.ecm_state
        ohmic_v_per_c, fast_v_per_c, slow_v_per_c, lag_per_c = circuit.gains(temperature_c)
        lag_per_c *= math.exp(ekf.mean[DIFFUSION])
        fast_v = fast_v_per_c * state.fast_c_rate
        slow_v = slow_v_per_c * state.slow_c_rate
        transfer_v = ohmic_v_per_c * state.c_rate + fast_v
        self._circuit = circuit
        self._now_drop_v = circuit.saturation_v * math.asinh(transfer_v / circuit.saturation_v) + slow_v
        self._fast_v = fast_v * (1 - _FAST_SHARE)
        self._fast_v_per_c = ohmic_v_per_c + fast_v_per_c * _FAST_SHARE
        self._slow_v = slow_v * (1 - _SLOW_SHARE)
        self._slow_v_per_c = slow_v_per_c * _SLOW_SHARE
        self._lag = lag_per_c * state.diffusion_c_rate
        self._lag_per_c = lag_per_c * _DIFFUSION_SHARE
        self._soc_per_c = _PULSE_H / ekf.capacity(profile)
        self._hysteresis = state.hysteresis
        self._tilt_v = ekf.mean[TILT]
        self._scale = ekf.resistance_scale()
        self._caution = (1 + tuning.CIRCUIT_MARGIN) * math.exp(BAND_SIGMAS * ekf.sigma(RESISTANCE))

    def start_v(self, soc: float) -> float:
        """The voltage now, less the terms that `step_v` takes as changes."""
        ocv_v, shape = self._circuit.at_surface(soc + self._lag)
        return ocv_v + shape * self._now_drop_v * self._scale

    def step_v(self, soc: float, start_v: float, c_rate: float) -> float:
        """By how much the pulse changes the voltage."""
        circuit = self._circuit
        moved_soc = self._soc_per_c * c_rate
        lag = self._lag * (1 - _DIFFUSION_SHARE) + self._lag_per_c * c_rate
        ocv_v, shape = circuit.at_surface(soc + moved_soc + lag)
        transfer_v = self._fast_v + self._fast_v_per_c * c_rate
        drop_v = circuit.saturation_v * math.asinh(transfer_v / circuit.saturation_v)
        drop_v += self._slow_v + self._slow_v_per_c * c_rate
        hysteresis = self._hysteresis + HYSTERESIS_PER_CYCLE * _PULSE_H * c_rate
        hysteresis = -1.0 if hysteresis < -1.0 else 1.0 if hysteresis > 1.0 else hysteresis
        added_v = circuit.hysteresis_v * (hysteresis - self._hysteresis) - self._tilt_v * moved_soc
        return ocv_v + added_v + shape * drop_v * self._scale - start_v

    def safe_share(self, soc: float, rated_c_rate: float, room_v: float) -> tuple[float, float]:
        """The share of this signed C-rate that moves the voltage towards its limit by no more than `room_v`.

        Also the volts to spare, if that is all of it.
        """
        # A step towards the limit is taken as larger than the circuit says, and a recovery as smaller.
        allowed_v = room_v / self._caution if room_v > 0 else room_v * self._caution
        direction = 1.0 if rated_c_rate > 0 else -1.0
        start_v = self.start_v(soc)
        high_margin_v = allowed_v - direction * self.step_v(soc, start_v, rated_c_rate)
        if high_margin_v > 0:
            return 1.0, high_margin_v
        low_margin_v = allowed_v - direction * self.step_v(soc, start_v, 0.0)
        if low_margin_v <= 0:
            return 0.0, 0.0
        low = 0.0
        high = 1.0
        for _ in range(_MOST_ITERATIONS):  # False position, which keeps the root between its two ends.
            share = low + (high - low) * low_margin_v / (low_margin_v - high_margin_v)
            margin_v = allowed_v - direction * self.step_v(soc, start_v, share * rated_c_rate)
            if margin_v > 0:
                low = share
                low_margin_v = margin_v
            else:
                high = share
                high_margin_v = margin_v
            if abs(margin_v) < _TOLERANCE_V:
                return low + (high - low) * low_margin_v / (low_margin_v - high_margin_v), 0.0
        return low, 0.0


@dataclass(slots=True)
class SafeShares:
    """The shares of the rated currents that the voltage limits allow. They serve until the conditions change."""

    charge: float
    discharge: float
    ratings: tuple[float, float, float, float]  # A restored pack may have others.
    made_s: float
    cell_v: float
    c_rate: float
    slack_v: float  # Where both are 1, how far the voltage may move before either could fall.

    @staticmethod
    def of(cell: Cell, ratings: Ratings, signals: Signals, ekf: Ekf, low_soc: float, high_soc: float) -> "SafeShares":
        """Each is judged at the end of the SoC band that is nearer its limit."""
        pulse = Pulse(cell.profile, ekf, signals.cell_c)
        one_c_a = cell.pack_capacity_ah
        low_v = signals.lowest_cell_v
        high_v = signals.highest_cell_v
        top_v = min(ratings.max_cell_v, max(cell.profile.full_v, high_v))
        charge, charge_spare_v = pulse.safe_share(high_soc, ratings.max_charge_a / one_c_a, top_v - high_v)
        discharge, spare_v = pulse.safe_share(low_soc, -ratings.max_discharge_a / one_c_a, low_v - ratings.min_cell_v)
        slack_v = tuning.SLACK_SHARE * min(charge_spare_v, spare_v)
        return SafeShares(
            charge, discharge, ratings.electrical, signals.elapsed_s, signals.voltage_v, signals.c_rate, slack_v
        )

    def serves(self, ratings: Ratings, signals: Signals) -> bool:
        moved_v = abs(signals.voltage_v - self.cell_v)
        steady = moved_v < tuning.SAME_V and abs(signals.c_rate - self.c_rate) < tuning.SAME_C_RATE
        steady &= abs(self.c_rate) * (signals.elapsed_s - self.made_s) / 3600 < tuning.SAME_CHARGE
        return (
            (steady or moved_v < self.slack_v)
            and signals.elapsed_s - self.made_s < tuning.POWER_RENEWAL_S
            and self.ratings == ratings.electrical
        )
