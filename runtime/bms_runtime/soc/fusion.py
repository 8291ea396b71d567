"""The SoC network's answer goes into the EKF as a measurement, trusted as far as it has earned."""

import math
from dataclasses import dataclass, field

from bms_runtime.cell.profile import CellProfile
from bms_runtime.inference.manifest import ModelCard
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.signals.live import Signals, Step
from bms_runtime.soc import tuning
from bms_runtime.soc.ekf import Ekf
from bms_runtime.soc.kalman import CAPACITY, NETWORK_ERROR, SOC
from bms_runtime.soc.learning.learner import Learner
from bms_runtime.soc.learning.model import CellPrior
from bms_runtime.soc.network import SocReader
from bms_runtime.soc.spans import SPAN_S, Span
from bms_runtime.util.arrays import BAND_SIGMAS

_NO_ANSWER = [math.nan] * 3


@dataclass(slots=True)
class Fusion:
    reader: SocReader = field(default_factory=SocReader)
    fused: bool = False  # The last answer was in the network's training range, and was used.
    network_leads: bool = False  # It is trusted so far that the voltage teaches the EKF only the circuit.
    extra_sigma: float = 0.0  # Of SoC: an error out of distribution, which the network's own band does not know of.
    odd_resistance: float = 0.0  # The logarithm of how far the resistance lay outside what the network was tuned on.
    after_full: bool = False  # A full charge has been seen, and no discharge since.
    least_sigma: float = 1.0  # Of the network's answers since it began to read.
    skipped: bool = False  # Once settled, its answers are so alike that every other one stands for two.
    searching: bool = False  # The SoC began as a guess on a plateau, so there is no count to defend.
    # Where the learner leads: the network's SoC less the learner's, and the sigma of that answer.
    advice_soc: float = 0.0
    advice_sigma: float | None = None

    def update(
        self,
        profile: CellProfile,
        network: OnnxNetwork | None,
        ekf: Ekf,
        signals: Signals,
        step: Step,
        at_full: bool,
        guessed: bool,
    ) -> bool:
        """Take a sample, and return whether the network was asked. A `guessed` SoC rests on this one voltage."""
        self.searching |= guessed and profile.traits.flat_ocv and ekf.mean[SOC] < tuning.PLATEAU_TOP_SOC
        span = self._span(network, ekf, signals, step, at_full)
        if network is None or span is None:
            return False
        self.reader.take(profile, network, span, signals.temperature_c)
        settled = (
            self.network_leads and self.reader.tokens.age_s > tuning.SETTLED_S and span.length_s < tuning.BRIEF_SPAN_S
        )
        if settled and not self.skipped and "previous" not in network.input_shapes:
            self.skipped = True
            return False
        low, soc, high = self.reader.read(network)
        answers = 1 + self.skipped
        self.skipped = False
        gain = 1.0 if guessed else -math.expm1(-max(step.dt_s, answers * SPAN_S) / tuning.EXTRA_SIGMA_TAU_S)
        self._judge(profile, network.card, ekf, signals, math.isfinite(low + high), gain)
        if self.fused:
            self._fuse(profile, ekf, soc, high - low, answers, guessed)
        return True

    def advise(
        self,
        profile: CellProfile,
        network: OnnxNetwork | None,
        ekf: Ekf,
        signals: Signals,
        step: Step,
        at_full: bool,
        learner: Learner,
        prior: CellPrior,
    ) -> None:
        """Take a sample as `update` does, but keep the answer apart. The learner reads the same voltages."""
        self.network_leads = False
        span = self._span(network, ekf, signals, step, at_full)
        if network is None or span is None:
            return
        lost = learner.lost
        if not (lost or learner.gap or "previous" in network.input_shapes):
            # It will not be asked again before the next gap, and reads anew from there.
            if self.reader.tokens.age_s:
                self.reader = SocReader(self.reader.spans)
            self.fused = False
            self.advice_sigma = None
            return
        self.reader.take(profile, network, span, signals.temperature_c)
        wanted = lost and learner.soc_sigma(prior) > tuning.ADVICE_SIGMA
        learner_soc = learner.soc
        low, soc, high = self.reader.read(network) if wanted or "previous" in network.input_shapes else _NO_ANSWER
        self.fused = wanted and self._in_range(network.card, ekf, signals, math.isfinite(low + high))
        if not self.fused:
            self.advice_sigma = None
            return
        sigma = tuning.ADVICE_SIGMA_SHARE * (high - low) / (2 * BAND_SIGMAS)
        plateau_sigma = _plateau_sigma(profile, (soc, learner_soc), self.reader.tokens.age_s * tuning.ADVICE_AGE_SHARE)
        sigma = math.hypot(sigma, tuning.ADVICE_SIGMA, plateau_sigma)
        first = self.advice_sigma is None or step.gap_s is not None
        gain = 1.0 if first else -math.expm1(-span.length_s / tuning.ADVICE_TAU_S)
        self.advice_soc += gain * (soc - learner_soc - self.advice_soc)
        self.advice_sigma = sigma

    def shift_advice(self, soc: float) -> None:
        """The learner's SoC has fallen by this much, and the network's has not."""
        self.advice_soc = self.advice_soc + soc if self.advice_sigma else 0.0

    def _span(
        self, network: OnnxNetwork | None, ekf: Ekf, signals: Signals, step: Step, at_full: bool
    ) -> Span[float] | None:
        mode = signals.load.mode
        # No laboratory drive comes with the charge before it, and after a full one the past tells nothing.
        if step.gap_s is not None or (self.after_full and mode == "discharge"):
            self.reader = SocReader()
            self.after_full = False
            self.least_sigma = 1.0
            self.skipped = False
        if at_full and mode == "charge":
            self.after_full = True
        if network is None:
            self.fused = False
            self.network_leads = False
            self.advice_sigma = None
            return None
        return self.reader.spans.add(step.dt_s, signals.voltage_v, ekf.ecm_state.c_rate)

    def _in_range(self, card: ModelCard, ekf: Ekf, signals: Signals, answered: bool) -> bool:
        return answered and not card.outside(
            temperature_c=signals.temperature_c,
            c_rate=ekf.ecm_state.fast_c_rate,
            capacity_ratio=math.exp(ekf.mean[CAPACITY]),
            resistance_ratio=self.reader.tokens.resistance_ratio,
        )

    def _judge(
        self, profile: CellProfile, card: ModelCard, ekf: Ekf, signals: Signals, answered: bool, gain: float
    ) -> None:
        """Decide whether the answer is used, and whether the network leads."""
        tokens = self.reader.tokens
        self.fused = self._in_range(card, ekf, signals, answered)
        if card.usual_resistance and tokens.shows_resistance:
            least, most = card.resistance_range(signals.cell_c)
            self.odd_resistance = math.log(max(least / tokens.resistance_ratio, tokens.resistance_ratio / most))
        sigma = self._extra_sigma(profile, card, ekf, signals.cell_c) if self.fused else 2 * tuning.UNSURE_SIGMA
        self.extra_sigma += (sigma - self.extra_sigma) * gain
        self.network_leads = self.fused and self.extra_sigma < tuning.UNSURE_SIGMA

    def _fuse(self, profile: CellProfile, ekf: Ekf, soc: float, width: float, answers: int, guessed: bool) -> None:
        ekf.predict(profile)
        if guessed and self.network_leads:  # The network has read the same voltage, and better.
            ekf.set_soc(ekf.mean[SOC], tuning.UNKNOWN_SOC_SIGMA)
        sigma = tuning.NETWORK_SIGMA_SHARE * width / (2 * BAND_SIGMAS)
        if sigma < self.least_sigma:
            # A sharper answer has read all that the vaguer ones did, so shares only part of their error.
            ekf.renew_network_error(sigma / self.least_sigma)
            self.least_sigma = sigma
        age_s = self.reader.tokens.age_s
        self.searching &= sigma > tuning.SHARP_SIGMA and age_s < tuning.SEARCH_S
        if self.searching:
            ekf.widen_soc(tuning.SEARCH_SIGMA**2)
        plateau_sigma = 0.0 if self.searching else _plateau_sigma(profile, (soc, ekf.mean[SOC]), age_s)
        sigma = math.hypot(sigma, tuning.LEAST_NETWORK_SIGMA, self.extra_sigma, plateau_sigma)
        ekf.observe_network(soc, sigma, answers, plateau_sigma < tuning.TELLING_SIGMA and not self.searching)

    def _extra_sigma(self, profile: CellProfile, card: ModelCard, ekf: Ekf, cell_c: float) -> float:
        """A network that was tuned to a cell knows it only as it was measured. Any network may defy the count."""
        sigmas = [tuning.SIGMA_PER_DISSENT * (abs(ekf.mean[NETWORK_ERROR]) - tuning.USUAL_DISSENT)]
        if ekf.weak_cell:
            sigmas.append(tuning.SIGMA_PER_WEAK_DEPTH * (1 - ekf.mean[SOC]))
        if profile.fitted:
            coldest_c, warmest_c = card.training_ranges.get("measured_temperature_c", (-math.inf, math.inf))
            sigmas += [
                tuning.SIGMA_PER_LOG_WEAR * (abs(ekf.mean[CAPACITY]) - tuning.USUAL_LOG_WEAR),
                tuning.SIGMA_PER_LOG_RESISTANCE * (self.odd_resistance - tuning.USUAL_LOG_RESISTANCE),
                tuning.SIGMA_PER_K * max(coldest_c - cell_c, (cell_c - warmest_c) / 2),
            ]
        return math.hypot(*[sigma for sigma in sigmas if sigma > 0])


def _plateau_sigma(profile: CellProfile, candidates: tuple[float, float], age_s: float) -> float:
    """On a plateau a few millivolts are many points, and the same ones every day, whatever a network claims.

    At first the voltage is all that there is to go by, so this sets in over hours and grows for days.
    """
    if not (sigma_v := profile.traits.plateau_sigma_v):
        return 0.0
    ocv_v = profile.circuit.ocv_at_v
    reach = tuning.PLATEAU_REACH_SOC
    slope_v = min(ocv_v(soc + reach) - ocv_v(soc - reach) for soc in candidates) / (2 * reach)
    onset = -math.expm1(-age_s / tuning.PLATEAU_TAU_S)
    repeats = onset * math.sqrt(min(1 + age_s / 86_400, tuning.MOST_PLATEAU_REPEATS))
    return sigma_v * repeats / (slope_v + tuning.LEAST_PLATEAU_SLOPE_V)
