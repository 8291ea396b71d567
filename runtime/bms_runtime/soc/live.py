"""The state of charge of a pack, from sample to sample."""

import math
from dataclasses import dataclass, field

import msgspec

from bms_runtime import status
from bms_runtime.cell.profile import CellProfile
from bms_runtime.estimate import Band
from bms_runtime.signals.clock import UNKNOWN_GAP_S
from bms_runtime.signals.live import Signals, Step
from bms_runtime.signals.tuning import REST_C_RATE, SURE_STEP_S
from bms_runtime.soc import tuning
from bms_runtime.soc.bms_drift import BmsDrift
from bms_runtime.soc.count_check import CountCheck
from bms_runtime.soc.current_offset import FullToFull, IdleWatch
from bms_runtime.soc.ekf import Ekf, idle_drift_soc
from bms_runtime.soc.fusion import Fusion
from bms_runtime.soc.kalman import OFFSET, RESISTANCE, SOC
from bms_runtime.soc.learning.gaps import KnownSoc
from bms_runtime.soc.learning.learned_cell import LearnedCell
from bms_runtime.soc.learning.learner import Learner, Setting
from bms_runtime.soc.mixture import soc_shifts
from bms_runtime.soc.readout import blended, down_to_lowest_cell, ekf_band, learned_band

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
    learner: Learner
    # The learner gives SoC, capacity and offset, and the EKF follows it. Otherwise the EKF and the network do.
    learner_leads: bool
    initial_soc: float | None = None  # As the user gave it, until the next sample.
    idle: IdleWatch = field(default_factory=IdleWatch)
    full_to_full: FullToFull = field(default_factory=FullToFull)
    fusion: Fusion = field(default_factory=Fusion)
    count_check: CountCheck = field(default_factory=CountCheck)
    bms_drift: BmsDrift = field(default_factory=BmsDrift)
    unshown_soc: float = 0.0  # A small correction on a plateau is shown over some minutes, and not as a jump.
    at_full: bool = False  # A charge has tapered off, and next to nothing has been drawn since.
    residuals: list[Residual] = field(default_factory=list)
    shifts: tuple[float, float, float] = (0.0, 0.0, 0.0)  # The mixture's quantiles, less the EKF's mean.

    @staticmethod
    def new(cell: LearnedCell, initial_soc: float | None) -> "LiveSoc":
        return LiveSoc(Ekf.new(cell.given.profile), Learner.new(cell.prior), cell.prior.learns_circuit, initial_soc)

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

    def restart(self, cell: LearnedCell, signals: Signals, c_rate: float, gap_s: float) -> bool:
        """At the first sample, or the first after a gap. Return whether the SoC before it still stands.

        Where the learner leads, it is taken to stand until the keyframes that follow say otherwise.
        """
        profile = cell.now.profile
        ekf = self.ekf
        before = ekf.ecm_state
        given = None if self.initial_soc is None else KnownSoc(self.initial_soc, tuning.GIVEN_SOC_SIGMA)
        if len(self.learner.frames) and profile.traits.flat_ocv:  # One voltage on a plateau says nothing of a gap.
            self._hand_over(profile)
        if self.learner_leads and len(self.learner.frames):
            ekf.pass_gap(profile, c_rate, gap_s)
            stands = True
        else:
            stands = ekf.restart(profile, signals.voltage_v, c_rate, signals.cell_c, gap_s if self.started else None)
        if given:
            ekf.set_soc(*given)
            self.initial_soc = None
            stands = False
        elif stands and not len(self.learner.frames):
            given = KnownSoc(ekf.soc(profile), ekf.sigma(SOC))
        self.learner.pass_gap(cell.prior, signals, before, gap_s, given)
        if gap_s == UNKNOWN_GAP_S and self.started and self.learner_leads:  # Another clock may mean another logger.
            self.learner.change_sensor()
            self.idle.loosen()
        self.at_full &= stands
        self.full_to_full = FullToFull()
        self.residuals.clear()
        self.count_check = CountCheck()
        self.unshown_soc = 0.0
        return stands

    def learn(self, cell: LearnedCell, signals: Signals, step: Step, bms_soc: float | None) -> bool:
        """Give the counted sample to the learner, and return whether it has a new solution."""
        learner = self.learner
        ekf = self.ekf
        old = cell.now.profile
        if step.gap_s is None and not len(learner.frames):  # The state is from a release that had no learner.
            learner.pass_gap(cell.prior, signals, ekf.ecm_state, 0.0, KnownSoc(ekf.soc(old), ekf.sigma(SOC)))
        counted_soc = learner.soc if self.fusion.advice_sigma else 0.0
        if not learner.add(cell.prior, signals, ekf.ecm_state, step.dt_s, bms_soc, self._setting()):
            return False
        shown_soc = ekf.soc(old) + (0.0 if self.learner_leads else self.shifts[1])
        charged = learner.knee.at_knee and ekf.ecm_state.slow_c_rate > REST_C_RATE
        if old.traits.flat_ocv and (charged or learner.seasoned):
            self._hand_over(old)
        if self.learner_leads:
            self.fusion.shift_advice(counted_soc + self._counted(old, step) - learner.soc)
            self._soften(cell, shown_soc)
            cell.follow(learner)
            ekf.change_circuit(old.circuit, cell.now.profile.circuit)
            capacity_variance = learner.certainty.capacity_variance + ekf.weak_cell * tuning.WEAK_CAPACITY_SIGMA**2
            ekf.set_sigmas(self._follow(cell), math.sqrt(capacity_variance))
        return True

    def count(self, profile: CellProfile, signals: Signals, c_rate: float, step: Step) -> bool:
        """Count a sample's charge, and return whether a correction from the voltage is due."""
        self.ekf.count(c_rate, step.dt_s)
        self.full_to_full.add(signals.c_rate, step.dt_s)
        self.idle.add(self.ekf, signals.c_rate, step.dt_s, signals.voltage_v > profile.full_v - tuning.TAPER_V)
        led = self.fusion.network_leads or self.learner_leads
        wait_s = tuning.UPDATE_UNDER_NETWORK_S if led else tuning.UPDATE_S
        return step.gap_s is not None or self.ekf.pending_s >= wait_s - 1e-3

    def anchor(self, profile: CellProfile, signals: Signals) -> bool:
        """Predict, and set the SoC to full if a charge has just tapered off. Return whether one has."""
        self.ekf.predict(profile)
        if self.at_full or signals.voltage_v <= profile.full_v - tuning.TAPER_V:
            return False
        c_rate = self.ekf.ecm_state.c_rate
        falling = self.ekf.ecm_state.slow_c_rate > max(tuning.TAPERING_SHARE * c_rate, REST_C_RATE)
        if not (0 < c_rate < tuning.TAPER_C_RATE and falling):
            return False
        self.full_to_full.at_full(self.ekf)
        self.ekf.observe_full(1 - tuning.TAIL_HOURS * c_rate)
        self.at_full = True
        return True

    def correct(self, cell: LearnedCell, signals: Signals, drawn: float) -> None:
        """Observe the voltage. `drawn` is the charge of the discharge under way."""
        self.at_full &= drawn < tuning.STILL_FULL_CHARGE
        if self.learner_leads:
            self._follow(cell)
        led = self.fusion.network_leads or self.learner_leads
        error_v = self.ekf.observe_voltage(cell.now.profile, signals.voltage_v, signals.cell_c, led)
        if self.learner_leads and self.residuals:
            since_s = signals.elapsed_s - self.residuals[-1].elapsed_s
            self.count_check.add(cell.now.profile, self.ekf, error_v, signals.cell_c, since_s)
            self.learner.allow(self.count_check.variance(cell.now.profile, self.ekf))
        residuals = self.residuals
        residuals.append(Residual(signals.elapsed_s, signals.voltage_v, self.ekf.ecm_state.c_rate, error_v))
        while len(residuals) > 1 and residuals[1].elapsed_s < signals.elapsed_s - CONTEXT_S:
            del residuals[0]

    def fuse(self, learned: LearnedCell, signals: Signals, step: Step, guessed: bool) -> None:
        """Ask the network if that is due, and read the quantiles out."""
        cell = learned.now
        ekf = self.ekf
        if self.learner_leads:
            learner = self.learner
            learner.widen(step.drain_variance)
            if self.unshown_soc:
                self.unshown_soc *= math.exp(-step.dt_s / tuning.SOFTENING_TAU_S)
            network = cell.networks.get("soc")
            self.fusion.advise(cell.profile, network, ekf, signals, step, self.at_full, learner, learned.prior)
            return
        asked = self.fusion.update(cell.profile, cell.networks.get("soc"), ekf, signals, step, self.at_full, guessed)
        # While the network leads, the voltage moves none of the states that these depend on.
        if not ekf.pending_s and (asked or not self.fusion.network_leads or signals.load.mode != "discharge"):
            self.shifts = soc_shifts(cell.profile, ekf, self.idle.usual)
        if step.drain_variance:  # The voltage then leads.
            ekf.widen_soc(min(step.drain_variance, max(tuning.UNKNOWN_SOC_SIGMA**2 - ekf.sigma(SOC) ** 2, 0.0)))

    def bms_has_drifted(self, bms_soc: float, soc: Band, dt_s: float) -> bool:
        return soc.value is not None and self.bms_drift.add(bms_soc, soc, dt_s)

    def note_empty(self) -> None:
        self.learner.note_empty()

    def note_weak_cell(self, signals: Signals, capacity_measured: bool) -> None:
        """Until its capacity has been measured, a cell that sags under the rest need not have the profile's."""
        self.ekf.set_weak_cell(not capacity_measured and (self.ekf.weak_cell or signals.weak_cell))

    def note_silence(self, signals: Signals, silence_s: float) -> None:
        """Widen the SoC by the charge that may have moved unmeasured."""
        c_rate = max(abs(signals.c_rate), signals.load.mean_c_rate, tuning.SILENT_C_RATE)
        sigma = math.hypot(c_rate * min(silence_s, SURE_STEP_S) / 7200, idle_drift_soc(silence_s))
        self.ekf.widen_soc(sigma**2)
        self.learner.widen(sigma**2)

    def resume(self, cell: LearnedCell) -> None:
        """After the state has been restored."""
        profile = cell.given.profile
        self.learner_leads = cell.prior.learns_circuit or (self.learner_leads and profile.traits.flat_ocv)
        cell.follow(self.learner)
        if self.started and not len(self.learner.frames):
            self.learner.start_from(self.ekf.capacity(profile), self.offset_c_rate)

    def rebase(self, cell: LearnedCell, slow_capacity_ah: float, pulse_v_per_c: float) -> None:
        """For another profile of the same cell, in place of one with these values. The network must read anew."""
        profile = cell.given.profile
        self.learner.rebase(cell.prior, self._setting())
        cell.follow(self.learner)
        self.ekf.rebase(
            slow_capacity_ah / profile.slow_capacity_ah, pulse_v_per_c / cell.now.profile.circuit.pulse_v_per_c
        )
        self.fusion = Fusion(network_leads=self.fusion.network_leads)
        self.shifts = (0.0, 0.0, 0.0)

    def band(self, learned: LearnedCell, signals: Signals) -> Band:
        if signals.reversed:
            return Band(note=status.REVERSED)
        if self.ekf.misfit > tuning.NO_FIT:
            return Band(note=status.MISMATCH)
        if self.learner_leads:
            known = self._advised(learned)
            if (drain_sigma := signals.screening.drain.soc_sigma) and learned.now.profile.traits.flat_ocv:
                # The voltage cannot follow a drain across the plateau.
                known = KnownSoc(known.soc, max(known.sigma, min(drain_sigma, tuning.PLATEAU_DRAIN_SIGMA)))
            band = learned_band(known, self.learner, self.fusion)
        else:
            band = ekf_band(learned.now, self.ekf, self.fusion, self.shifts)
        return down_to_lowest_cell(band, signals.spread.unfollowed_v) if signals.spread.below_v else band

    def _advised(self, cell: LearnedCell) -> KnownSoc:
        soc = self.learner.soc + self.unshown_soc
        sigma = math.hypot(self.learner.soc_sigma(cell.prior), self.count_check.sigma)
        if self.ekf.weak_cell:
            sigma = math.hypot(sigma, tuning.SIGMA_PER_WEAK_DEPTH * (1 - soc))
        return blended(KnownSoc(soc, sigma), self.fusion)

    def _follow(self, cell: LearnedCell) -> float:
        """Set the EKF, which the forecasts start from, to the learner's values. Return the sigma of the SoC."""
        soc, sigma = self._advised(cell)
        self.ekf.follow(cell.now.profile, min(max(soc, -0.02), 1.0), self.learner.capacity, self.learner.offset_c_rate)
        return sigma

    def _soften(self, cell: LearnedCell, shown_soc: float) -> None:
        learner = self.learner
        self.unshown_soc = 0.0
        if not cell.now.profile.traits.flat_ocv or learner.jumped or learner.knee.at_knee or not 0 < shown_soc < 1:
            return
        change = shown_soc - self._advised(cell).soc
        if learner.lost:  # It is still finding its place, so most of a correction is shown at once.
            change = math.copysign(max(abs(change) - tuning.PROMPT_SOC, 0.0), change)
        if abs(change) < tuning.SOFTENED_SOC:
            self.unshown_soc = change

    def _setting(self) -> Setting:
        return Setting(self.idle.usual, self.learner_leads, self.ekf.weak_cell)

    def _counted(self, profile: CellProfile, step: Step) -> float:
        return self.ekf.ecm_state.c_rate * step.dt_s / 3600 / self.ekf.capacity(profile)

    def _hand_over(self, profile: CellProfile) -> None:
        if not self.learner_leads:
            self.learner.take_over(KnownSoc(self.ekf.soc(profile) + self.shifts[1], self.ekf.sigma(SOC)))
            self.learner_leads = True
