"""The state of charge of a pack, from sample to sample."""

import math
from dataclasses import dataclass, field

import msgspec

from bms_runtime import status
from bms_runtime.cell.cell import Cell
from bms_runtime.cell.profile import CellProfile
from bms_runtime.estimate import Band
from bms_runtime.signals.live import Signals, Step
from bms_runtime.signals.tuning import REST_C_RATE, SURE_STEP_S
from bms_runtime.soc import tuning
from bms_runtime.soc.current_offset import FullToFull, IdleWatch
from bms_runtime.soc.ekf import Ekf, idle_drift_soc
from bms_runtime.soc.fusion import Fusion
from bms_runtime.soc.kalman import OFFSET, RESISTANCE, SOC
from bms_runtime.soc.mixture import soc_shifts
from bms_runtime.util.arrays import BAND_SIGMAS

CONTEXT_S = 400.0  # How far back the residuals are kept, for the EoD network.


class Residual(msgspec.Struct, gc=False):
    """A voltage that the EKF observed, and that voltage less the circuit's."""

    elapsed_s: float
    voltage_v: float
    c_rate: float
    error_v: float


@dataclass(slots=True)
class LiveSoc:
    ekf: Ekf
    initial_soc: float | None = None  # As the user gave it, until the next sample.
    idle: IdleWatch = field(default_factory=IdleWatch)
    full_to_full: FullToFull = field(default_factory=FullToFull)
    fusion: Fusion = field(default_factory=Fusion)
    at_full: bool = False  # A charge has tapered off, and next to nothing has been drawn since.
    residuals: list[Residual] = field(default_factory=list)
    shifts: tuple[float, float, float] = (0.0, 0.0, 0.0)  # The mixture's quantiles, less the EKF's mean.

    @property
    def started(self) -> bool:
        return bool(self.residuals)

    @property
    def offset_c_rate(self) -> float:
        return self.ekf.mean[OFFSET]

    def resistance_ohm(self, profile: CellProfile) -> float | None:
        """One cell's, for a 10 s pulse at 25 °C and half charge. None until the current has varied enough."""
        if self.ekf.sigma(RESISTANCE) > tuning.KNOWN_RESISTANCE_SIGMA:
            return None
        return self.ekf.resistance_scale() * profile.circuit.pulse_v_per_c / profile.nominal_capacity_ah

    def start_at(self, soc: float) -> None:
        """Take this SoC at the next restart."""
        self.initial_soc = soc

    def restart(self, profile: CellProfile, signals: Signals, c_rate: float, gap_s: float) -> bool:
        """At the first sample, or the first after a gap. Return whether the SoC before it still stands."""
        stands = self.ekf.restart(profile, signals.voltage_v, c_rate, signals.cell_c, gap_s if self.started else None)
        if self.initial_soc is not None:
            self.ekf.set_soc(self.initial_soc, tuning.GIVEN_SOC_SIGMA)
            self.initial_soc = None
            stands = False
        self.at_full &= stands
        self.full_to_full = FullToFull()
        self.residuals.clear()
        return stands

    def count(self, profile: CellProfile, signals: Signals, c_rate: float, step: Step) -> bool:
        """Count a sample's charge, and return whether a correction from the voltage is due."""
        self.ekf.count(c_rate, step.dt_s)
        self.full_to_full.add(signals.c_rate, step.dt_s)
        self.idle.add(self.ekf, signals.c_rate, step.dt_s, signals.voltage_v > profile.full_v - tuning.TAPER_V)
        wait_s = tuning.UPDATE_UNDER_NETWORK_S if self.fusion.network_leads else tuning.UPDATE_S
        return step.gap_s is not None or self.ekf.pending_s >= wait_s - 1e-3

    def anchor(self, profile: CellProfile, signals: Signals) -> bool:
        """Predict, and set the SoC to full if a charge has just tapered off. Return whether one has."""
        self.ekf.predict(profile)
        if self.at_full or signals.voltage_v <= profile.full_v - tuning.TAPER_V:
            return False
        c_rate = self.ekf.ecm_state.c_rate
        if not (0 < c_rate < tuning.TAPER_C_RATE and self.ekf.ecm_state.slow_c_rate > max(0.8 * c_rate, REST_C_RATE)):
            return False
        self.full_to_full.at_full(self.ekf)
        self.ekf.observe_full(1 - 0.2 * c_rate)  # Less what a constant-voltage tail still takes.
        self.at_full = True
        return True

    def correct(self, profile: CellProfile, signals: Signals, drawn: float) -> None:
        """Observe the voltage. `drawn` is the charge of the discharge under way."""
        self.at_full &= drawn < 0.02
        error_v = self.ekf.observe_voltage(profile, signals.voltage_v, signals.cell_c, self.fusion.network_leads)
        residuals = self.residuals
        residuals.append(Residual(signals.elapsed_s, signals.voltage_v, self.ekf.ecm_state.c_rate, error_v))
        while len(residuals) > 1 and residuals[1].elapsed_s < signals.elapsed_s - CONTEXT_S:
            del residuals[0]

    def fuse(self, cell: Cell, signals: Signals, step: Step, guessed: bool) -> None:
        """Ask the network if that is due, and read the quantiles out."""
        ekf = self.ekf
        asked = self.fusion.update(cell.profile, cell.networks.get("soc"), ekf, signals, step, self.at_full, guessed)
        # While the network leads, the voltage moves none of the states that these depend on.
        if not ekf.pending_s and (asked or not self.fusion.network_leads or signals.load.mode != "discharge"):
            self.shifts = soc_shifts(cell.profile, ekf, self.idle.usual)
        if step.drain_variance:  # The voltage then leads.
            ekf.widen_soc(min(step.drain_variance, max(tuning.UNKNOWN_SOC_SIGMA**2 - ekf.sigma(SOC) ** 2, 0.0)))

    def note_weak_cell(self, signals: Signals, capacity_measured: bool) -> None:
        """Until its capacity has been measured, a cell that sags under the rest need not have the profile's."""
        self.ekf.set_weak_cell(not capacity_measured and (self.ekf.weak_cell or signals.weak_cell))

    def note_silence(self, signals: Signals, silence_s: float) -> None:
        """Widen the SoC by the charge that may have moved unmeasured."""
        c_rate = max(abs(signals.c_rate), signals.load.mean_c_rate, tuning.SILENT_C_RATE)
        sigma = math.hypot(c_rate * min(silence_s, SURE_STEP_S) / 7200, idle_drift_soc(silence_s))
        self.ekf.widen_soc(sigma**2)

    def rebase(self, capacity_ratio: float, resistance_ratio: float) -> None:
        """For another profile of the same cell, through which the network must read anew."""
        self.ekf.rebase(capacity_ratio, resistance_ratio)
        self.fusion = Fusion(network_leads=self.fusion.network_leads)
        self.shifts = (0.0, 0.0, 0.0)

    def band(self, cell: Cell, signals: Signals) -> Band:
        if signals.reversed:
            return Band(note=status.REVERSED)
        misfit = self.ekf.misfit
        if misfit > tuning.NO_FIT:
            return Band(note=status.MISMATCH)
        fusion = self.fusion
        low_shift, shift, high_shift = self.shifts
        soc = self.ekf.soc(cell.profile) + shift
        soc = 0.0 if soc < 0.0 else 1.0 if soc > 1.0 else soc
        network = cell.networks.get("soc")
        note = None
        scale = 1.0
        unseen_sigma = fusion.extra_sigma
        if network and fusion.network_leads:
            scale = network.card.estimator_band_scale
        else:
            unseen_sigma = math.hypot(unseen_sigma, _circuit_sigma(cell.profile, soc))
            if network:
                note = status.SOC_NETWORK_UNSURE if fusion.fused else status.SOC_NETWORK_RANGE
        widening = misfit if misfit > 1.0 else 1.0
        low = soc - math.hypot(scale * (shift - low_shift), BAND_SIGMAS * unseen_sigma) * widening
        high = soc + math.hypot(scale * (high_shift - shift), BAND_SIGMAS * unseen_sigma) * widening
        return Band(
            low if low > 0.0 else 0.0,
            soc,
            high if high < 1.0 else 1.0,
            "filter+network" if fusion.fused else "filter",
            status.MISMATCH if misfit > tuning.POOR_FIT else note,
        )


def _circuit_sigma(profile: CellProfile, soc: float) -> float:
    """The error that the EKF cannot see in its own variance. It is least near full, the surest point."""
    sigma = profile.traits.fitted_soc_sigma if profile.fitted else profile.traits.borrowed_soc_sigma
    return tuning.LEAST_CIRCUIT_SIGMA + sigma * min(0.2 + 3 * (1 - soc), 1.0)
