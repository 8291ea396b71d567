"""State of charge: the network's output goes into the filter as a measurement, trusted as far as it has earned."""

import math
from dataclasses import dataclass, field

from bms_runtime import status
from bms_runtime.arrays import BAND_SIGMAS
from bms_runtime.cell import Cell
from bms_runtime.estimate import Band
from bms_runtime.features.spans import SPAN_S
from bms_runtime.live.reader import SocReader
from bms_runtime.manifest import ModelCard
from bms_runtime.profile import CellProfile
from bms_runtime.tracking.belief import soc_shifts
from bms_runtime.tracking.filter import POOR_FIT
from bms_runtime.tracking.kalman import CAPACITY, NETWORK_ERROR, SOC
from bms_runtime.tracking.tracker import Step, Tracker
from bms_runtime.work import Work

_LEAST_SIGMA, _LEAST_CIRCUIT_SIGMA = 0.001, 0.003
_NETWORK_SIGMA_SHARE = 1.4
_UNKNOWN_SIGMA = 0.3
_NO_FIT = 8.0
_PLATEAU_V, _PLATEAU_TAU_S, _MOST_REPEATS = 0.008, 20_000.0, 8
_TELLING_SIGMA = 0.02  # A vaguer reading would teach the capacity only the plateau's errors.
# SoC that a network's error gains: per logarithm of wear and of resistance, per kelvin, and per sigma of dissent.
_DOUBT_PER_WEAR, _DOUBT_PER_RESISTANCE, _DOUBT_PER_K, _DOUBT_PER_DISSENT = 0.1, 0.06, 0.0005, 0.015
_USUAL_WEAR, _USUAL_RESISTANCE, _USUAL_DISSENT = 0.05, 0.15, 2.5
_DOUBT_PER_SUSPECT_DEPTH = 0.1  # Per SoC drawn from a cell that may be worn.
_UNSURE = 0.012
_DOUBT_TAU_S, _SETTLED_S = 200.0, 600.0


@dataclass(slots=True)
class LiveSoc:
    reader: SocReader = field(default_factory=SocReader)
    fused: bool = False
    # A standard deviation of SoC that the network's own band does not know of.
    doubt: float = 0.0
    # The logarithm of how far the resistance last lay outside what the network was tuned on.
    odd_resistance: float = 0.0
    topped_up: bool = False
    least_sigma: float = 1.0  # Of the network's answers since it began to read.
    skipped: bool = False  # Once settled, its answers are so alike that every other one stands for two.
    shifts: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def update(self, cell: Cell, tracker: Tracker, step: Step) -> Work[None]:
        network, charge, gate = cell.networks.get("soc"), tracker.charge, tracker.gate
        # No laboratory drive comes with the charge before it, and after a full one the past tells nothing.
        if step.restarted or (self.topped_up and tracker.usage.mode == "discharge"):
            self.reader, self.topped_up, self.least_sigma, self.skipped = SocReader(), False, 1.0, False
        if tracker.topped_up and tracker.usage.mode == "charge":
            self.topped_up = True
        span = None
        if network is None:
            self.fused = charge.network_leads = False
        elif span := self.reader.spans.add(step.dt_s, gate.voltage_v, charge.lags.rate_c):
            self.reader.take(cell.profile, network, span, tracker.temperature_c)
            settled = charge.network_leads and self.reader.tokens.age_s > _SETTLED_S and span.length_s < 1.25 * SPAN_S
            if settled and not self.skipped and "previous" not in network.input_shapes:
                self.skipped, span = True, None
            else:
                yield from self._fuse(cell.profile, network.card, tracker, (yield from self.reader.read(network)), step)
                self.skipped = False
        # While the network leads, the voltage moves none of the states that these depend on.
        if not charge.pending_s and (span or not charge.network_leads or tracker.usage.mode != "discharge"):
            self.shifts = soc_shifts(cell.profile, charge, tracker.idle.usual)

    def band(self, cell: Cell, tracker: Tracker) -> Band:
        charge = tracker.charge
        if tracker.gate.reversed:
            return Band(note=status.REVERSED)
        if charge.misfit > _NO_FIT:
            return Band(note=status.MISMATCH)
        low, shift, high = self.shifts
        soc = charge.soc(cell.profile) + shift
        soc = 0.0 if soc < 0.0 else 1.0 if soc > 1.0 else soc
        network, note, scale, hidden = cell.networks.get("soc"), None, 1.0, self.doubt
        if network and charge.network_leads:
            scale = network.card.estimator_band_scale
        else:
            hidden = math.hypot(hidden, _circuit_sigma(cell.profile, soc))
            if network:
                note = status.SOC_NETWORK_UNSURE if self.fused else status.SOC_NETWORK_RANGE
        widening = charge.misfit if charge.misfit > 1.0 else 1.0
        low = soc - math.hypot(scale * (shift - low), BAND_SIGMAS * hidden) * widening
        high = soc + math.hypot(scale * (high - shift), BAND_SIGMAS * hidden) * widening
        return Band(
            low if low > 0.0 else 0.0,
            soc,
            high if high < 1.0 else 1.0,
            "filter+network" if self.fused else "filter",
            status.MISMATCH if charge.misfit > POOR_FIT else note,
        )

    def _fuse(
        self, profile: CellProfile, card: ModelCard, tracker: Tracker, read: list[float], step: Step
    ) -> Work[None]:
        charge, (low, soc, high) = tracker.charge, read
        self.fused = math.isfinite(low + high) and not card.outside(
            temperature_c=tracker.temperature_c,
            rate_c=charge.lags.fast_c,
            capacity_ratio=math.exp(charge.mean[CAPACITY]),
            resistance_ratio=self.reader.tokens.resistance_ratio,
        )
        if card.usual_resistance and self.reader.tokens.shows_resistance:
            (least, most), ratio = card.resistance_range(tracker.cell_c), self.reader.tokens.resistance_ratio
            self.odd_resistance = math.log(max(least / ratio, ratio / most))
        doubt = self._doubt(profile, card, tracker) if self.fused else 2 * _UNSURE
        answers = 1 + self.skipped
        gain = 1.0 if step.guessed else -math.expm1(-max(step.dt_s, answers * SPAN_S) / _DOUBT_TAU_S)
        self.doubt += (doubt - self.doubt) * gain
        charge.network_leads = self.fused and self.doubt < _UNSURE
        if not self.fused:
            return
        yield from charge.predict(profile)
        if step.guessed and charge.network_leads:  # The network has read the same voltage, and better.
            charge.set_soc(charge.mean[SOC], _UNKNOWN_SIGMA)
        sigma = _NETWORK_SIGMA_SHARE * (high - low) / (2 * BAND_SIGMAS)
        if sigma < self.least_sigma:
            # A sharper answer has read all that the vaguer ones did, so shares only part of their error.
            charge.renew_network_error(sigma / self.least_sigma)
            self.least_sigma = sigma
        plateau = _plateau_sigma(profile, (soc, charge.mean[SOC]), self.reader.tokens.age_s)
        sigma = math.hypot(sigma, _LEAST_SIGMA, self.doubt, plateau)
        yield from charge.observe_network(soc, sigma, answers, plateau < _TELLING_SIGMA)

    def _doubt(self, profile: CellProfile, card: ModelCard, tracker: Tracker) -> float:
        """A network that was tuned to a cell knows it only as it was measured. Any network may defy the count."""
        mean = tracker.charge.mean
        coldest_c, warmest_c = card.training_ranges.get("measured_temperature_c", (-math.inf, math.inf))
        doubts = [_DOUBT_PER_DISSENT * (abs(mean[NETWORK_ERROR]) - _USUAL_DISSENT)]
        if tracker.charge.suspect:
            doubts.append(_DOUBT_PER_SUSPECT_DEPTH * (1 - mean[SOC]))
        if profile.fitted:
            doubts += [
                _DOUBT_PER_WEAR * (abs(mean[CAPACITY]) - _USUAL_WEAR),
                _DOUBT_PER_RESISTANCE * (self.odd_resistance - _USUAL_RESISTANCE),
                _DOUBT_PER_K * max(coldest_c - tracker.cell_c, (tracker.cell_c - warmest_c) / 2),
            ]
        return math.hypot(*[doubt for doubt in doubts if doubt > 0])


def _plateau_sigma(profile: CellProfile, candidates: tuple[float, float], age_s: float) -> float:
    """On LFP a few millivolts are many points, and they are the same ones every day, whatever a network claims.

    At first the voltage is all that there is to go by, so this sets in over hours and grows for days.
    """
    if profile.chemistry != "lfp":
        return 0.0
    ocv_v = profile.circuit.ocv_at_v
    slope_v = min(ocv_v(soc + 0.05) - ocv_v(soc - 0.05) for soc in candidates) / 0.1
    repeats = -math.expm1(-age_s / _PLATEAU_TAU_S) * math.sqrt(min(1 + age_s / 86_400, _MOST_REPEATS))
    return _PLATEAU_V * repeats / (slope_v + 0.02)


def _circuit_sigma(profile: CellProfile, soc: float) -> float:
    """The error that the filter cannot see in its own variance. It is least near full, the surest point."""
    flat = profile.chemistry == "lfp"
    sigma = (0.015 if flat else 0.0) if profile.fitted else (0.06 if flat else 0.035)
    return _LEAST_CIRCUIT_SIGMA + sigma * min(0.2 + 3 * (1 - soc), 1.0)
