"""State of charge: the network's output goes into the filter as one more measurement."""

import math
from dataclasses import dataclass, field

from bms_runtime import status
from bms_runtime.arrays import BAND_SIGMAS
from bms_runtime.cell import Cell
from bms_runtime.estimate import Band
from bms_runtime.features.soc import SocTokens
from bms_runtime.tracking.filter import CAPACITY, SOC, T
from bms_runtime.tracking.tracker import Step, Tracker

_LEAST_SIGMA = 0.003
_POOR_FIT, _NO_FIT = 3.0, 6.0


@dataclass
class LiveSoc:
    tokens: SocTokens = field(default_factory=SocTokens)
    fused: bool = False

    def update(self, cell: Cell, tracker: Tracker, step: Step) -> None:
        network, charge, gate = cell.networks.get("soc"), tracker.charge, tracker.gate
        if network is None:
            return
        if step.restarted:
            self.tokens = SocTokens()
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
            charge.observe_network(soc, max((high - low) / (2 * BAND_SIGMAS), _LEAST_SIGMA))

    def band(self, cell: Cell, tracker: Tracker) -> Band:
        charge = tracker.charge
        if tracker.gate.reversed:
            return Band(note=status.REVERSED)
        if charge.misfit > _NO_FIT:
            return Band(note=status.MISMATCH)
        soc = max(charge.soc(cell.profile), 0.0)
        half = BAND_SIGMAS * math.hypot(charge.sigma(SOC) * T["band"], _LEAST_SIGMA) * max(charge.misfit, 1.0)
        note = status.SOC_NETWORK_RANGE if "soc" in cell.networks and not self.fused else None
        note = status.MISMATCH if charge.misfit > _POOR_FIT else note
        return Band(max(soc - half, 0.0), soc, min(soc + half, 1.0), "filter+network" if self.fused else "filter", note)
