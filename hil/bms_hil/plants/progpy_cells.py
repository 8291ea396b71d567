"""ProgPy's electrochemical and circuit models of an 18650 cell, as plants."""

import math
from typing import Any, Literal

from bms_bridge.errors import needs_extra

_STABLE_STEP_S = {"electrochemical": 4.0, "circuit": 1.0}  # It integrates by Euler's method.


class ProgPyCell:
    cutoff_v = 3.0
    full_v = 4.2

    def __init__(self, kind: Literal["electrochemical", "circuit"], soc: float) -> None:
        with needs_extra("hil", "Simulating with ProgPy"):
            from progpy import models

        self._circuit = kind == "circuit"
        self._longest_s = _STABLE_STEP_S[kind]
        model_type = models.BatteryCircuit if self._circuit else models.BatteryElectroChemEOD
        self._model: Any = model_type(process_noise=0, measurement_noise=0)
        # SoC is a share of what a slow discharge gives down to the cut-off, which is less than all of the lithium.
        above = 0.0
        under = self._model.parameters["CMax" if self._circuit else "qMobile"]
        for _ in range(20):
            middle = (above + under) / 2
            above, under = (
                (middle, under) if self._model.output(self._rested(middle))["v"] > self.cutoff_v else (above, middle)
            )
        self.capacity_ah = above / 3600
        self.soc = soc
        self.temperature_c = math.nan
        self._state = self._rested((1 - soc) * above)

    def _rested(self, drawn_a_s: float) -> Any:
        """The state after that charge has been drawn, with each electrode's surface as full as its bulk."""
        state = self._model.initialize()
        if self._circuit:
            state["qb"] = state["qb"] - drawn_a_s
            return state
        for electrode, moved in (("qn", -drawn_a_s), ("qp", drawn_a_s)):
            ratio = 1 + moved / (state[electrode + "B"] + state[electrode + "S"])
            for part in "BS":
                state[electrode + part] = state[electrode + part] * ratio
        return state

    def step(self, c_rate: float, dt_s: float) -> float:
        load = self._model.InputContainer({"i": -c_rate * self.capacity_ah})
        parts = math.ceil(dt_s / self._longest_s)
        for _ in range(parts):
            self._state = self._model.next_state(self._state, load, dt_s / parts)
        output = self._model.output(self._state)
        self.soc += c_rate * dt_s / 3600
        self.temperature_c = float(output["t"]) - 273.15 * self._circuit
        return float(output["v"])
