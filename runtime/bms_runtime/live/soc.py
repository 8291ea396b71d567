"""State of charge: the network's output goes into the filter as one more measurement."""

import math
from dataclasses import dataclass, field

from bms_runtime import status
from bms_runtime.arrays import BAND_SIGMAS
from bms_runtime.cell import Cell
from bms_runtime.estimate import Band
from bms_runtime.features.soc import SocTokens
from bms_runtime.profile import CellProfile
from bms_runtime.tracking.filter import CAPACITY, POOR_FIT, SOC
from bms_runtime.tracking.tracker import Step, Tracker

_LEAST_SIGMA = 0.003
_NETWORK_SIGMA_SHARE = 0.8  # Tuned on the validation runs.
_SIGMA_PER_WEAR = 0.1  # Its real runs are all of a new cell.
_CHARGE_C = 0.1
_NO_FIT = 8.0


@dataclass
class LiveSoc:
    tokens: SocTokens = field(default_factory=SocTokens)
    fused: bool = False
    charged: bool = False

    def update(self, cell: Cell, tracker: Tracker, step: Step) -> None:
        network, charge, gate = cell.networks.get("soc"), tracker.charge, tracker.gate
        if network is None:
            return
        # No laboratory drive comes with the charge before it, so the network must not see one either.
        if step.restarted or (self.charged and tracker.usage.mode == "discharge"):
            self.tokens, self.charged = SocTokens(), False
        self.charged |= tracker.usage.mode == "charge" and charge.lags.slow_c > _CHARGE_C
        if not self.tokens.add(cell.profile.circuit, step.dt_s, gate.voltage_v, gate.rate_c, tracker.temperature_c):
            return
        self.fused = not network.card.outside(
            temperature_c=tracker.temperature_c,
            rate_c=charge.lags.fast_c,
            capacity_ratio=math.exp(charge.mean[CAPACITY]),
        )
        if self.fused:
            low, soc, high = network.quantiles(self.tokens.inputs())[len(self.tokens.window) - 1].tolist()
            charge.predict(cell.profile)
            sigma = _NETWORK_SIGMA_SHARE * max((high - low) / (2 * BAND_SIGMAS), _LEAST_SIGMA)
            charge.observe_network(soc, math.hypot(sigma, _SIGMA_PER_WEAR * charge.mean[CAPACITY]))

    def band(self, cell: Cell, tracker: Tracker) -> Band:
        charge = tracker.charge
        if tracker.gate.reversed:
            return Band(note=status.REVERSED)
        if charge.misfit > _NO_FIT:
            return Band(note=status.MISMATCH)
        soc = max(charge.soc(cell.profile), 0.0)
        half = BAND_SIGMAS * math.hypot(charge.sigma(SOC), _unseen_sigma(cell.profile, soc)) * max(charge.misfit, 1.0)
        note = status.SOC_NETWORK_RANGE if "soc" in cell.networks and not self.fused else None
        note = status.MISMATCH if charge.misfit > POOR_FIT else note
        return Band(
            max(soc - half, 0.0),
            soc,
            min(soc + half, 1.0),
            "filter+network" if self.fused else "filter",
            note,
        )


def _unseen_sigma(profile: CellProfile, soc: float) -> float:
    """The error that the filter cannot see in its own variance. It is least near full, the surest point."""
    flat = profile.chemistry == "lfp"
    sigma = (0.015 if flat else 0.0) if profile.fitted else (0.06 if flat else 0.035)
    return _LEAST_SIGMA + sigma * min(0.2 + 3 * (1 - soc), 1.0)
