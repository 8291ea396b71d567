"""The usable energy, the time to full and the safe currents of a pack, from sample to sample."""

from dataclasses import dataclass

from bms_runtime.cell.cell import Cell
from bms_runtime.estimate import Band
from bms_runtime.power.energy import EnergyCurve, expected_load
from bms_runtime.power.ratings import Ratings
from bms_runtime.power.sop import SafeShares
from bms_runtime.power.time_to_full import ChargeForecast
from bms_runtime.signals.live import Signals
from bms_runtime.signals.measurement import Measurement
from bms_runtime.signals.tuning import REST_C_RATE
from bms_runtime.soc.ekf import Ekf
from bms_runtime.soh.health import Health


@dataclass(slots=True)
class LivePower:
    curve: EnergyCurve | None = None
    charge: ChargeForecast | None = None
    shares: SafeShares | None = None

    def expire(self) -> None:
        self.curve = None
        self.charge = None
        self.shares = None

    def usable(
        self, cell: Cell, signals: Signals, ekf: Ekf, health: Health, soc: Band, working_eod: Band | None
    ) -> tuple[float, float, float, float, float, float]:
        """The pack's Ah and then its Wh, each as the median, the low and the high quantile.

        `soc` must be known. `working_eod` is the EoD of a discharge with no pauses, which then gives the charge.
        """
        assert soc.low is not None and soc.value is not None and soc.high is not None
        profile = cell.profile
        mean_c_rate, peak_c_rate = expected_load(signals.load, health)
        curve = self.curve
        if curve is None or not curve.serves(ekf, mean_c_rate, signals.cell_c):
            curve = EnergyCurve.of(profile, ekf, mean_c_rate, signals.cell_c)
            self.curve = curve
        capacity = ekf.capacity(profile)
        eod = working_eod
        if eod is not None and eod.low is not None and eod.value is not None and eod.high is not None:
            soc_per_s = mean_c_rate / 3600 / capacity
            least = eod.low * soc_per_s
            left = eod.value * soc_per_s
            most = eod.high * soc_per_s
        else:
            least, left, most = curve.usable_soc(cell, ekf, peak_c_rate, soc.low, soc.value, soc.high)
        capacity_ah = capacity * cell.pack_capacity_ah
        wh_per_v = capacity_ah * cell.series
        now_v = curve.up_to_v(soc.value)
        return (
            left * capacity_ah,
            least * capacity_ah,
            most * capacity_ah,
            (now_v - curve.up_to_v(soc.value - left)) * wh_per_v,
            (now_v - curve.up_to_v(soc.value - least)) * wh_per_v,
            (now_v - curve.up_to_v(soc.value - most)) * wh_per_v,
        )

    def time_to_full_s(self, cell: Cell, signals: Signals, ekf: Ekf) -> float | None:
        """None unless the pack is on charge."""
        if signals.load.mode != "charge" or ekf.ecm_state.fast_c_rate <= REST_C_RATE:
            self.charge = None
            return None
        if self.charge is None or not self.charge.serves(signals, ekf):
            self.charge = ChargeForecast.of(cell.profile, signals, ekf)
        return self.charge.time_to_full_s(signals)

    def safe_currents_a(
        self, cell: Cell, ratings: Ratings, signals: Signals, ekf: Ekf, measured: Measurement, soc: Band
    ) -> tuple[float, float]:
        """The charge and discharge currents that the voltage limits and the ratings allow. `soc` must be known."""
        shares = self.shares
        # The spread of the cells can change at any reading, and the weakest one's voltage does not show it.
        if shares is None or measured.cells or not shares.serves(ratings, signals):
            assert soc.low is not None and soc.high is not None
            shares = SafeShares.of(cell, ratings, signals, ekf, soc.low, soc.high)
            self.shares = shares
        return shares.charge * ratings.max_charge_a, shares.discharge * ratings.max_discharge_a
