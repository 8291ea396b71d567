"""From the learner to its stored records, and back."""

from dataclasses import asdict

import numpy as np
from msgspec import structs

from bms_runtime.cell.curve_priors import KNOTS
from bms_runtime.soc.learning.full import ChargeEnds, KneeWatch
from bms_runtime.soc.learning.gaps import OpenGap
from bms_runtime.soc.learning.keyframes import COLUMNS, SAMPLES, Framer
from bms_runtime.soc.learning.learner import Certainty, Learner
from bms_runtime.soc.learning.model import CURVE, NAMES, CellPrior
from bms_runtime.state import schema
from bms_runtime.state.copying import check_names, stored, working
from bms_runtime.util.arrays import Array


def learned_cell(learner: Learner) -> schema.LearnedCell:
    return schema.LearnedCell(
        parameters=_named(learner.parameters),
        keyframes=dict(zip(COLUMNS, learner.frames.T.tolist(), strict=True)),
        certainty=stored(schema.Certainty, learner.certainty),
        full_soc=learner.full_soc,
        moved_chance=learner.moved_chance,
        charge_ends=stored(schema.ChargeEnds, learner.ends),
    )


def learning(learner: Learner) -> schema.Learning:
    gap = learner.gap
    return schema.Learning(
        framer=stored(schema.Framer, learner.framer),
        knee=stored(schema.KneeWatch, learner.knee),
        gap=None if gap is None else schema.OpenGap(**asdict(gap) | {"parameters": _named(gap.parameters)}),
        unsolved=learner.unsolved,
        jumped=learner.jumped,
    )


def learner_of(cell: schema.LearnedCell | None, under_way: schema.Learning | None, prior: CellPrior) -> Learner:
    """Raises ValueError where the records do not fit together."""
    if cell is None and under_way is None:
        return Learner.new(prior)
    if cell is None or under_way is None:
        raise ValueError("only half of the learned cell is there")
    check_names(list(cell.keyframes), COLUMNS)
    frames = np.column_stack([cell.keyframes[name] for name in COLUMNS])
    gap = under_way.gap
    if (frames[:, SAMPLES] < 1).any() or (gap and gap.frames > len(frames)):
        raise ValueError("a keyframe is missing or empty")
    return Learner(
        parameters=_in_order(cell.parameters),
        frames=frames,
        certainty=working(Certainty, cell.certainty),
        full_soc=cell.full_soc,
        moved_chance=cell.moved_chance,
        ends=working(ChargeEnds, cell.charge_ends),
        framer=working(Framer, under_way.framer),
        knee=working(KneeWatch, under_way.knee),
        gap=None if gap is None else OpenGap(**structs.asdict(gap) | {"parameters": _in_order(gap.parameters)}),
        unsolved=under_way.unsolved,
        jumped=under_way.jumped,
    )


def _named(parameters: Array) -> schema.CellParameters:
    others = dict(zip(NAMES, parameters[CURVE.stop :].tolist(), strict=True))
    return schema.CellParameters(KNOTS.tolist(), parameters[CURVE].tolist(), others)


def _in_order(named: schema.CellParameters) -> Array:
    check_names(list(named.others), NAMES)
    return np.r_[np.interp(KNOTS, named.soc, named.ocv_v), [named.others[name] for name in NAMES]]
