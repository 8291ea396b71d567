"""What a pack has learned of itself, from sample to sample."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bms_runtime.cell.ecm import EcmState
from bms_runtime.cell.profile import CellProfile
from bms_runtime.signals.live import Signals
from bms_runtime.soc.current_offset import IdleLevel
from bms_runtime.soc.learning import keyframes as kf
from bms_runtime.soc.learning import model, tuning
from bms_runtime.soc.learning.bms_soc import BmsScale
from bms_runtime.soc.learning.full import ChargeEnds, KneeWatch, drop_early_knees
from bms_runtime.soc.learning.gaps import KnownSoc, OpenGap, blame_gap, judge, overrule_moves, record_verdict
from bms_runtime.soc.learning.keyframes import Framer
from bms_runtime.soc.learning.mismatch import of_another_chemistry
from bms_runtime.soc.learning.model import CAPACITY, CURVE, OFFSET, CellPrior
from bms_runtime.soc.learning.smoother import Beliefs, counted_soc, improve, rest_variance
from bms_runtime.util.arrays import Array


class Setting(NamedTuple):
    """What the rest of the SoC estimate knows."""

    idle: IdleLevel
    leads: bool  # If not, the learner solves less often.
    weak_cell: bool  # The cell sags under the others of its pack, and has not been measured.


@dataclass(slots=True)
class Certainty:
    """From the latest solution. The SoC's variances are on the scale of the prior curve."""

    soc_variance: float = 0.1
    gap_variance: float = 0.0  # What the verdict on the open gap leaves open.
    capacity_variance: float = tuning.CAPACITY_SIGMA**2
    depth_variance: float = 0.0  # The part of that which is for depths that the pack has never been at.
    offset_variance: float = tuning.MOST_OFFSET_C_RATE**2
    misfit: float = 0.0
    other_chemistry: bool = False


@dataclass(slots=True)
class Learner:
    parameters: Array
    frames: Array = field(default_factory=lambda: np.zeros((0, len(kf.COLUMNS))))
    certainty: Certainty = field(default_factory=Certainty)
    full_soc: float = 1.0  # The pack's own full, on the scale of the prior curve.
    moved_chance: float = tuning.FIRST_MOVED_CHANCE  # How often this pack's long gaps hide a trip or a charge.
    ends: ChargeEnds = field(default_factory=ChargeEnds)
    framer: Framer = field(default_factory=Framer)
    knee: KneeWatch = field(default_factory=KneeWatch)
    gap: OpenGap | None = None
    unsolved: int = 0  # Keyframes.
    # Set at the latest keyframe: the SoC has been found anew, where it had been counted on until then.
    jumped: bool = False

    @staticmethod
    def new(prior: CellPrior) -> "Learner":
        return Learner(prior.mean.copy())

    @property
    def offset_c_rate(self) -> float:
        return self.parameters.item(OFFSET)

    @property
    def capacity(self) -> float:
        """The slow-discharge capacity from the pack's own full, as a share of nominal."""
        return math.exp(self.parameters.item(CAPACITY)) * self.full_soc

    @property
    def soc(self) -> float:
        """At the latest sample."""
        charge = self.framer.charge - self.offset_c_rate * self.framer.hours
        return self.frames.item(-1, kf.SOC) / self.full_soc + charge / self.capacity

    @property
    def mismatch(self) -> bool:
        """Whether the samples do not fit any cell of this chemistry and size."""
        least, most = tuning.CAPACITY_RANGE
        certainty = self.certainty
        return certainty.other_chemistry or certainty.misfit > tuning.POOR_FIT or not least < self.capacity < most

    @property
    def seasoned(self) -> bool:
        """Whether the pack has come back to the same voltages often enough to show its sensor's offset."""
        frames = self.frames
        return frames[0, kf.CYCLES_AGO] > tuning.SEASONED_CYCLES and frames[:, kf.HOURS].sum() > tuning.SEASONED_HOURS

    @property
    def lost(self) -> bool:
        """Whether the SoC rests on the voltages of one short trip, with no anchor."""
        trip = kf.latest_trip(self.frames[-tuning.RECENT_FRAMES :])
        return len(trip) < tuning.RECENT_FRAMES and not trip[:, kf.ANCHOR_SIGMA].any()

    def soc_sigma(self, prior: CellPrior) -> float:
        certainty = self.certainty
        variance = max(tuning.SOC_SIGMA_SCALE**2 * certainty.soc_variance, certainty.gap_variance)
        soc = self.soc
        variance += certainty.depth_variance * (1 - soc) ** 2
        if self._learns_full(prior) and self.ends.full_v is None:
            variance += (tuning.UNSURE_FULL_SIGMA * soc) ** 2
        return math.sqrt(variance + self.framer.variance + tuning.LEAST_SOC_SIGMA**2) / self.full_soc

    def pooled_capacity(self, prior: CellPrior) -> tuple[float, float] | None:
        """The capacity to report as a share of nominal, and its sigma. None until enough has been counted."""
        if not len(self.frames) or self.mismatch:
            return None
        span_soc = max(float(np.ptp(trip[:, kf.SOC])) for trip in kf.trips(self.frames))
        if span_soc < tuning.LEAST_SPAN_SOC:
            return None
        whole = math.exp(self.parameters.item(CAPACITY))
        capacity = self.capacity
        unended = self._learns_full(prior) and self.ends.full_v is None and self.ends.rising
        if unended and self.ends.peak_soc > tuning.LEAST_FULL_SOC - 0.02:  # The first charge may be about to end here.
            capacity = whole * self.ends.peak_soc
        if prior.curves:  # A borrowed curve is no ground for more than the rating. Only counted charge is.
            capacity = min(capacity, max(whole * span_soc, 1.0))
        sigma = capacity * math.sqrt(self.certainty.capacity_variance + tuning.LEAST_CAPACITY_SIGMA**2)
        return capacity, math.hypot(sigma, (self.capacity - capacity) / 2)

    def profile(self, prior: CellPrior) -> CellProfile:
        """The profile with the learned circuit. Its ratings stay as they were given."""
        return replace(prior.profile, circuit=prior.circuit(self.parameters, self.full_soc))

    def full_v(self, prior: CellPrior) -> float:
        """The charger's voltage at the pack's own full."""
        if self.full_soc == 1.0 or prior.full_given:
            return prior.profile.full_v
        return float(model.ocv_v(self.parameters, np.array(self.full_soc))) + tuning.TAPER_DROP_V

    def pass_gap(
        self, prior: CellPrior, signals: Signals, before: EcmState[float], gap_s: float, given: KnownSoc | None
    ) -> None:
        """Call it before `add` takes the sample that ends the gap. `given` is the SoC after it, if that is known."""
        if (frame := self.framer.close()) is not None:
            if self.knee.near_knee:
                self._mark_knee(frame, just_now=True)
            self._append(frame)
            if frame[kf.AT_KNEE]:
                self._meet_knee()
        started = bool(len(self.frames))
        self.framer.pass_gap(signals, before, gap_s if started else 0.0)
        if given is not None:
            self.gap = OpenGap(self.parameters, given.soc * self.full_soc, given.sigma, tuning.WRONG_START_CHANCE, 0.0)
        elif not started:
            self.gap = OpenGap(self.parameters, 0.5, 0.0, 1.0, 0.0)
        elif gap_s > tuning.LONG_GAP_S:
            sigma = math.sqrt(min(self.certainty.soc_variance, prior.profile.traits.tracking_sigma**2))
            rested = KnownSoc(min(self.soc, 1.0) * self.full_soc, sigma)
            # A charge that had come to the knee was ending, so it counts as a rest.
            last_seen = EcmState[float]() if self.knee.at_knee or self.knee.near_knee else before
            gap = OpenGap.after(self.parameters, rested, gap_s, last_seen, self.moved_chance)
            if not self.gap or gap.moved_chance > self.gap.moved_chance / 2:  # A short stop does not end a search.
                self._close_gap()
                self.gap = gap

    def add(
        self,
        prior: CellPrior,
        signals: Signals,
        state: EcmState[float],
        dt_s: float,
        bms_soc: float | None,
        setting: Setting,
    ) -> bool:
        """Take a sample, and return whether there is a new solution."""
        due = self.framer.add(signals, state, dt_s, bms_soc)
        leads = setting.leads
        was_at_knee = self.knee.at_knee
        reached = bool(prior.profile.traits.full_knee) and self.knee.add(
            prior.profile, signals.fullest_cell_v, state, dt_s, prior.steady_v_per_c(self.parameters, signals.cell_c)
        )
        gap = self.gap
        if gap and gap.frames < 3:
            due |= self.framer.since_gap_s >= tuning.EARLY_FRAME_S * gap.frames**2
        if not (due or reached):
            return False
        frame = self.framer.close()
        assert frame is not None
        if not prior.profile.traits.flat_ocv:  # The voltage can follow an offset that wanders. A plateau cannot.
            frame[kf.VARIANCE] += tuning.WANDER_SIGMA**2 * frame[kf.HOURS]
        after_knee = was_at_knee or (
            len(self.frames) and self.frames[-1, kf.AT_KNEE] and self.frames[-1, kf.C_RATE] > 0
        )
        if self.knee.at_knee or (after_knee and frame[kf.C_RATE] > 0 and not frame[kf.GAP_S]):
            self._mark_knee(frame, reached)
        self._append(frame)
        self.jumped = False
        if self.gap:
            self._judge_gap(prior, self.gap, leads)
        if frame[kf.AT_KNEE]:
            if prior.profile.traits.flat_ocv:
                drop_early_knees(self.frames)
            elif after_knee:  # What a full cell of this kind takes goes into gas and heat.
                self.frames[-1, kf.VARIANCE] += frame[kf.CHARGE] ** 2
            self._meet_knee()
        unsure = frame[kf.VARIANCE] > tuning.FRAME_SIGMA**2
        every = tuning.SOLVE_EVERY if leads else tuning.UNLEADING_SOLVE_EVERY
        young = leads and len(self.frames) < tuning.RECENT_FRAMES
        if not (young or self.jumped or reached or self.unsolved >= every or (leads and (gap or unsure))):
            return False
        for _ in range(1 + young):
            self._solve(prior, setting)
        # A poor fit to the right chemistry means that the pack has changed, so its oldest keyframes mislead.
        if self.certainty.misfit > tuning.CHANGED_FIT and not self.certainty.other_chemistry:
            self._forget(len(self.frames) // 4)
        self._find_full(prior)
        return True

    def note_empty(self) -> None:
        """A pack that runs flat shows its whole curve anew, so older keyframes could only hold back its ageing."""
        old = self.frames[:, kf.CYCLES_AGO] > tuning.EMPTY_MEMORY_CYCLES * self.capacity
        self._forget(int(old.sum()))

    def change_sensor(self) -> None:
        """The offset so far is taken off the charges counted so far, and the next one is learned anew."""
        self.frames[:, kf.CHARGE] -= self.offset_c_rate * self.frames[:, kf.HOURS]
        self.frames[:, kf.HOURS] = 0.0
        self.certainty.offset_variance = tuning.MOST_OFFSET_C_RATE**2

    def widen(self, variance: float) -> None:
        """For charge that may have moved unmeasured."""
        self.framer.variance += variance

    def allow(self, variance: float) -> None:
        """The count since the last keyframe is at least this unsure."""
        self.framer.variance = max(self.framer.variance, variance)

    def take_over(self, known: KnownSoc) -> None:
        """Go on from a SoC that was found otherwise, unless the knee has shown it better."""
        if len(self.frames) and known.sigma**2 < max(self.certainty.soc_variance, self.certainty.gap_variance):
            since = kf.latest_trip(self.frames)
            since[:, kf.SOC] += (known.soc - self.soc) * self.full_soc
            since[-1, [kf.ANCHOR_SOC, kf.ANCHOR_SIGMA]] = since[-1, kf.SOC], known.sigma
            self.certainty.soc_variance = known.sigma**2
            self.certainty.gap_variance = 0.0
            self.gap = None

    def start_from(self, capacity: float, offset_c_rate: float) -> None:
        """Before the first keyframe: begin the search at what a stored state had found."""
        self.parameters[CAPACITY] = math.log(min(capacity, 1.1))
        self.parameters[OFFSET] = offset_c_rate

    def rebase(self, new: CellPrior, setting: Setting) -> None:
        """For another profile of the same pack. The keyframes stay, and the parameters are fitted to them anew."""
        capacity = self.capacity
        self.frames[:, [kf.SOC, kf.ANCHOR_SOC]] /= self.full_soc
        kept = self.parameters[CAPACITY:]
        self.parameters = new.mean.copy()
        self.parameters[CAPACITY:] = kept
        self.parameters[CAPACITY] = math.log(capacity)
        self.full_soc = 1.0
        self.gap = None
        for _ in range(tuning.REBASE_SOLUTIONS * bool(len(self.frames))):
            self._solve(new, setting)
            self._find_full(new)

    def _forget(self, count: int) -> None:
        """Drop so many of the oldest keyframes, but none of the recent ones."""
        self.frames = self.frames[max(min(count, len(self.frames) - tuning.RECENT_FRAMES), 0) :]

    def _mark_knee(self, frame: Array, just_now: bool) -> None:
        """A keyframe's SoC is that of its middle, which lies under a knee that came at its end."""
        frame[kf.AT_KNEE] = 1.0
        frame[kf.ANCHOR_SOC] = tuning.KNEE_SOC - just_now * self.framer.charge / self.capacity
        frame[kf.ANCHOR_SIGMA] = tuning.KNEE_SIGMA

    def _append(self, frame: Array) -> None:
        if len(self.frames):
            frame[kf.SOC] = self.frames[-1, kf.SOC] + counted_soc(self.parameters, frame[None])[0]
            self.certainty.soc_variance += rest_variance(frame[None]).item()
        self.frames[:, kf.CYCLES_AGO] += round(max(-frame.item(kf.CHARGE), 0.0), 4)
        self.frames = np.concatenate([self.frames, frame[None]])
        self.unsolved += 1
        if self.gap:
            self.gap.frames += 1
        if len(self.frames) > tuning.MOST_FRAMES:
            self.frames = kf.thinned(self.frames)

    def _judge_gap(self, prior: CellPrior, gap: OpenGap, leads: bool) -> None:
        bms = BmsScale.of(self.frames[: -gap.frames], self.full_soc)
        verdict = judge(prior, gap, self.frames, self.full_soc, bms)
        self.jumped = record_verdict(gap, verdict, self.frames, bms)
        self.certainty.gap_variance = verdict.variance
        if (verdict.sure and (gap.frames > 2 or not leads)) or gap.frames >= tuning.SEARCH_FRAMES:
            self._close_gap()

    def _close_gap(self) -> None:
        gap = self.gap
        if gap and gap.frames and gap.moved_sigma == tuning.MOVED_SIGMA:
            moved = float(self.frames[-gap.frames, kf.MOVED_VARIANCE] > 0)
            self.moved_chance += tuning.MOVED_CHANCE_GAIN * (moved - self.moved_chance)
        self.gap = None

    def _meet_knee(self) -> None:
        """The knee has the last word on the gaps since the one before."""
        overruled = overrule_moves(self.parameters, self.frames)
        self.moved_chance *= (1 - tuning.MOVED_CHANCE_GAIN) ** overruled
        blamed = blame_gap(self.frames)
        self.jumped |= blamed
        if overruled or blamed:
            self._close_gap()

    def _solve(self, prior: CellPrior, setting: Setting) -> None:
        in_service = min(max(self.frames.item(0, kf.CYCLES_AGO) - 1, 0.0), 1.0)
        beliefs = Beliefs(math.log(self.full_soc), *self._offset_prior(setting.idle), setting.weak_cell, in_service)
        solution = improve(prior, self.parameters, self.frames, beliefs)
        self.parameters = solution.parameters
        self.frames[:, kf.SOC] = solution.soc.round(6)
        depth_sigma = prior.depth_sigma
        depth_variance = (depth_sigma * min(max(solution.soc.min().item() / tuning.NEAR_EMPTY_SOC, 0.0), 1.0)) ** 2
        # Until the pack has been at the knee, where its SoCs lie as a whole rests on the prior curve.
        unanchored = bool(prior.profile.traits.full_knee) and not self.frames[:, kf.AT_KNEE].any()
        share = tuning.UNANCHORED_SHARE * (1.0 if prior.curves else 0.5)
        level_variance = (prior.profile.traits.depth_sigma * share) ** 2 * unanchored
        self.certainty = Certainty(
            solution.soc_variance + level_variance,
            self.certainty.gap_variance * (1.0 if self.gap else 0.8 * (not self.knee.at_knee)),
            solution.capacity_variance + depth_variance,
            depth_variance,
            solution.offset_variance,
            solution.misfit,
            of_another_chemistry(prior, self.frames),
        )
        self.unsolved = 0

    def _offset_prior(self, idle: IdleLevel) -> tuple[float, float]:
        """Most sensors are good and a few far off, so the prior widens as the data point away from it."""
        unloaded = idle.odds / (1 + idle.odds)
        mean_c_rate = unloaded * idle.reading_c_rate
        variance = tuning.USUAL_OFFSET_C_RATE**2 + unloaded * (1 - unloaded) * idle.reading_c_rate**2
        surprise = (self.offset_c_rate - mean_c_rate) ** 2 + self.certainty.offset_variance
        variance = variance / 2 + 0.75 * (1 - unloaded) * surprise
        return mean_c_rate, min(variance, tuning.MOST_OFFSET_C_RATE**2)

    def _learns_full(self, prior: CellPrior) -> bool:
        return bool(prior.curves and prior.profile.traits.least_full_v and not prior.full_given)

    def _find_full(self, prior: CellPrior) -> None:
        if prior.curves is None or (least_v := prior.profile.traits.least_full_v) is None:
            return
        soc = self.soc * self.full_soc
        if self.certainty.gap_variance < 0.05**2 or not self.gap:
            ocv_v = float(model.ocv_v(self.parameters, np.array(soc)))
            self.ends.add(soc, ocv_v, self.frames.item(-1, kf.VOLTAGE_V), self.frames.item(-1, kf.C_RATE), least_v)
        given_v = prior.profile.full_v if prior.full_given else None
        self.full_soc = self.ends.full_soc(self.parameters[CURVE], given_v)
