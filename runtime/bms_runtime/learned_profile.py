"""What a pack has learned of itself, as a profile that another estimator can start from."""

from dataclasses import replace

from bms_bridge import InputError
from bms_runtime.cell.profile import CellProfile
from bms_runtime.estimator import Estimator
from bms_runtime.soc.learning.tuning import LEAST_SPAN_SOC

_CREDIT = "Learned from the user's own logs, starting from: "


def check_learns(profile: CellProfile) -> None:
    """Raise InputError for a cell that keeps its circuit, and so never has a learned one."""
    if profile.fitted:
        raise InputError(
            f"The cell '{profile.name}' is fitted and keeps its circuit, so there is no learned one to save. "
            "Describe it with --chemistry and --capacity instead."
        )


def learned_profile(estimator: Estimator) -> CellProfile:
    """The learned circuit, capacity and full voltage, as a profile from which an estimator goes on learning.

    The name and the nominal capacity stay, as a stored state knows its pack by them.

    Raises:
        InputError: The cell is a fitted one, the samples do not fit it, or they have not shown its capacity yet.
    """
    prior = estimator.learned.prior
    learner = estimator.pipeline.soc.learner
    given = prior.profile
    check_learns(given)
    if estimator.pipeline.signals.reversed:
        raise InputError("No cell was learned, as the current's sign seems reversed. Check --sign.")
    if learner.mismatch:
        raise InputError(
            f"No cell was learned, as the samples fit no {given.chemistry} cell of {given.nominal_capacity_ah:g} Ah. "
            "Check --chemistry, --capacity, --series and --parallel."
        )
    if learner.pooled_capacity(prior) is None:
        raise InputError(
            f"Too little was learned, as the capacity is unknown until the SoC has moved by {LEAST_SPAN_SOC:.0%} with "
            "all of its charge logged. Add logs with a deeper discharge or charge."
        )
    return replace(
        learner.profile(prior),
        # The curve's scale of SoC is that of this capacity. The pooled one is held back for reporting.
        slow_capacity_ah=learner.capacity * given.nominal_capacity_ah,
        full_v=round(learner.full_v(prior), 3),
        credit=_CREDIT + given.credit.removeprefix(_CREDIT),
        ocv_measured=True,
    )
