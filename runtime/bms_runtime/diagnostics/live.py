"""The diagnostics of a pack's cells, from sample to sample."""

import math
from dataclasses import dataclass, field

import numpy as np

from bms_runtime.cell.profile import CellProfile
from bms_runtime.diagnostics import tuning
from bms_runtime.diagnostics.blocks import Block
from bms_runtime.diagnostics.cell_filter import CellFilter, Setting
from bms_runtime.diagnostics.findings import Finding, costs, judge
from bms_runtime.diagnostics.report import CellHealth, cell_report
from bms_runtime.power.tuning import STANDARD_C_RATE
from bms_runtime.signals.live import Signals, Step
from bms_runtime.signals.measurement import Measurement
from bms_runtime.soc.ekf import Ekf

_DAY_S = 86_400.0


@dataclass(slots=True)
class LiveDiagnostics:
    cells: CellFilter | None = None
    numbered: bool = False  # If not, the filter follows the lowest, the mean and the highest cell.
    block: Block | None = None
    since_s: float = 0.0  # Since the last block, gaps included.
    finding: Finding = field(default_factory=Finding)

    def add(self, profile: CellProfile, signals: Signals, ekf: Ekf, measured: Measurement, step: Step) -> None:
        if step.gap_s is not None:
            self._close(profile, signals, ekf)
        self.since_s += step.gap_s or step.dt_s
        sensed = measured.cells
        if sensed is None:
            return
        if sensed.each_v is not None and sensed.known > 1:
            self._follow(len(sensed.each_v), numbered=True)
            each_v = sensed.each_v
            known = sensed.known
        elif not self.numbered and sensed.low_v is not None and sensed.high_v is not None and sensed.sensors == 2:
            self._follow(3, numbered=False)
            each_v = np.array([sensed.low_v, sensed.low_v + signals.spread.below_v, sensed.high_v])
            known = 3
        else:
            return
        assert self.cells is not None
        if (lacking := len(self.cells) - len(each_v)) > 0:
            each_v = np.append(each_v, [np.nan] * lacking)
        block = self.block
        if block is None:
            block = Block.new(len(each_v))
            self.block = block
        block.add_cells(each_v, known)
        block.add_load(ekf.ecm_state, ekf.soc(profile), step.dt_s)
        if block.due:
            self._close(profile, signals, ekf)

    def report(self, profile: CellProfile, signals: Signals, ekf: Ekf, capacity_ah: float) -> list[CellHealth]:
        if self.cells is None or not self.numbered:
            return []
        return cell_report(self.cells, capacity_ah * costs(profile, self.cells, _usual_drop_v(profile, signals, ekf)))

    def _follow(self, count: int, numbered: bool) -> None:
        if self.cells is None or numbered != self.numbered:
            self.cells = CellFilter.new(count)
            self.since_s = 0.0
        elif count > len(self.cells):
            self.cells = self.cells.extended(count)
        else:
            return
        self.numbered = numbered
        self.block = None

    def _close(self, profile: CellProfile, signals: Signals, ekf: Ekf) -> None:
        block = self.block
        self.block = None
        if block is None or self.cells is None or signals.reversed:
            return
        sigma_v = tuning.LASTING_SIGMA_V if self.numbered else tuning.UNNUMBERED_SIGMA_V
        sigma_v = math.hypot(sigma_v, tuning.PLATEAU_SHARE * profile.traits.plateau_sigma_v)
        setting = Setting(profile.circuit, signals.cell_c, ekf.resistance_scale(), sigma_v)
        self.cells.add(setting, block, self.since_s / _DAY_S)
        self.since_s = 0.0
        self.finding = judge(profile, self.cells, _usual_drop_v(profile, signals, ekf), self.finding, self.numbered)


def _usual_drop_v(profile: CellProfile, signals: Signals, ekf: Ekf) -> float:
    return profile.circuit.pulse_v_per_c * ekf.resistance_scale() * max(signals.load.peak_c_rate, STANDARD_C_RATE)
