"""A pack's cell as the user described it, and as it has been learned."""

from dataclasses import replace

from bms_runtime.cell.cell import Cell
from bms_runtime.soc.learning.learner import Learner
from bms_runtime.soc.learning.model import CellPrior


class LearnedCell:
    """`now` is what estimates and forecasts work with. It follows from the learner, so it is not stored."""

    __slots__ = ("given", "now", "prior")

    def __init__(self, given: Cell) -> None:
        self.given = given
        self.prior = CellPrior.of(given)
        self.now = given

    def follow(self, learner: Learner) -> None:
        if self.prior.learns_circuit and len(learner.frames):
            self.now = replace(self.given, profile=learner.profile(self.prior))
