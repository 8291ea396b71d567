"""The SoC and its band, from the EKF or from the learner, whichever leads."""

import math

from bms_runtime import status
from bms_runtime.cell.cell import Cell
from bms_runtime.cell.profile import CellProfile
from bms_runtime.estimate import Band
from bms_runtime.soc import tuning
from bms_runtime.soc.ekf import Ekf
from bms_runtime.soc.fusion import Fusion
from bms_runtime.soc.learning.gaps import KnownSoc
from bms_runtime.soc.learning.learner import Learner
from bms_runtime.util.arrays import BAND_SIGMAS


def ekf_band(cell: Cell, ekf: Ekf, fusion: Fusion, shifts: tuple[float, float, float]) -> Band:
    """`shifts` are the mixture's quantiles, less the EKF's mean."""
    misfit = ekf.misfit
    low_shift, shift, high_shift = shifts
    soc = ekf.soc(cell.profile) + shift
    soc = 0.0 if soc < 0.0 else 1.0 if soc > 1.0 else soc
    network = cell.networks.get("soc")
    note = None
    scale = 1.0
    unseen_sigma = fusion.extra_sigma
    if network and fusion.network_leads:
        scale = network.card.estimator_band_scale
    else:
        unseen_sigma = math.hypot(unseen_sigma, _circuit_sigma(cell.profile, soc))
        if network:
            note = status.SOC_NETWORK_UNSURE if fusion.fused else status.SOC_NETWORK_RANGE
    widening = misfit if misfit > 1.0 else 1.0
    low = soc - math.hypot(scale * (shift - low_shift), BAND_SIGMAS * unseen_sigma) * widening
    high = soc + math.hypot(scale * (high_shift - shift), BAND_SIGMAS * unseen_sigma) * widening
    return Band(
        low if low > 0.0 else 0.0,
        soc,
        high if high < 1.0 else 1.0,
        "filter+network" if fusion.fused else "filter",
        status.MISMATCH if misfit > tuning.POOR_FIT else note,
    )


def learned_band(known: KnownSoc, learner: Learner, fusion: Fusion) -> Band:
    soc = 0.0 if known.soc < 0.0 else 1.0 if known.soc > 1.0 else known.soc
    sigma = known.sigma * max(learner.certainty.misfit / tuning.USUAL_MISFIT, 1.0)
    mismatch = learner.mismatch
    half = BAND_SIGMAS * (max(sigma, tuning.MISMATCH_SIGMA) if mismatch else sigma)
    method = "learned+network" if fusion.advice_sigma else "learned"
    return Band(max(soc - half, 0.0), soc, min(soc + half, 1.0), method, status.MISMATCH if mismatch else None)


def down_to_lowest_cell(band: Band, under_v: float) -> Band:
    """Lower the low edge for a cell that lies this far under the one that is followed, as it may be emptier."""
    assert band.low is not None
    return Band(max(band.low - under_v / tuning.SPREAD_V_PER_SOC, 0.0), band.value, band.high, band.method, band.note)


def blended(learned: KnownSoc, fusion: Fusion) -> KnownSoc:
    """The learner's SoC, moved towards the network's. Both read one voltage, so together they are hardly surer."""
    if not (advice_sigma := fusion.advice_sigma):
        return learned
    soc, sigma = learned
    weight = sigma**2 / (sigma**2 + advice_sigma**2)
    shift = fusion.advice_soc
    variance = (1 - weight) * sigma**2 + weight * advice_sigma**2 + weight * (1 - weight) * shift**2
    return KnownSoc(soc + weight * shift, math.sqrt(tuning.ADVISED_VARIANCE_SHARE * variance))


def _circuit_sigma(profile: CellProfile, soc: float) -> float:
    """The error that the EKF cannot see in its own variance. It is least near full, the surest point."""
    share = min(tuning.FULL_CIRCUIT_SHARE + tuning.CIRCUIT_SHARE_PER_DEPTH * (1 - soc), 1.0)
    return tuning.LEAST_CIRCUIT_SIGMA + profile.traits.fitted_soc_sigma * share
