"""The table of chemistries. Whatever differs between them is a column here, so a new one is one more row."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

# The classes that released networks were trained to tell apart, in the order of their one-hot input.
# This belongs to the bundle format, and does not grow with the table.
NetworkClass = Literal["nmc", "nca", "lco", "lfp"]
NETWORK_CLASSES: tuple[NetworkClass, ...] = ("nmc", "nca", "lco", "lfp")


class Dynamics(NamedTuple):
    """Of a usual pack at 25 °C and half charge. The built-in cells are mostly power cells, which sag less."""

    quick_v_per_c: float  # The ohmic and the fast resistance together.
    slow_v_per_c: float
    diffusion_soc_per_c: float
    hysteresis_v: float
    saturation_v: float = 0.4
    activation_k: float = 3200.0  # Of the resistances.
    diffusion_activation_k: float = 4500.0


class FullKnee(NamedTuple):
    """How to tell that a cell is full by a steep rise of its voltage. The resistive drop is off both voltages."""

    taper_c_rate: float  # Under this current,
    rested_v: float  # a voltage over this is full.
    charging_v: float | None  # So is a quick rise past this under any current. None where that is no proof.


@dataclass(frozen=True, slots=True)
class Chemistry:
    """Voltages are one cell's, and each sigma is one standard deviation."""

    # For a cell with no profile: the built-in cells that lend the shape of their circuits, its size, and its limits.
    donors: tuple[str, ...]
    dynamics: Dynamics
    cutoff_v: float
    full_v: float
    curves: str | None  # Its OCV curves' name in `curve_priors`. With none, the user must give a curve.
    network_class: NetworkClass | None  # What the networks are told that it is. None is "none of those".
    flat_ocv: bool  # Whether most of the OCV curve is a plateau.
    # For the EKF.
    tilt_drift_v: float  # How far wear tilts the OCV curve over one capacity of charge moved.
    borrowed_ocv_sigma_v: float
    plateau_sigma_v: float  # An error of the OCV that is the same every day, so never averages out.
    fitted_soc_sigma: float  # The error of SoC that the EKF cannot see in its own variance.
    # For learning.
    fine_curve_sigma_v: float  # How far a curve may differ from all those of the prior, in bumps and in broad bends.
    broad_curve_sigma_v: float
    charge_sigma_v_per_c: float  # The circuit's further error on charge.
    # The share of a loss of capacity that is taken to cut the top off the curve, as lost lithium and unequal cells
    # do. The rest shrinks the whole curve. It matters where only the anode's steps show the capacity.
    top_loss_share: float
    depth_sigma: float  # Of the capacity, beyond the prior's, until the pack has been near empty.
    tracking_sigma: float  # The most that the SoC is off while the voltage is being followed.
    highest_soc: float  # On the scale of the prior curve.
    least_full_v: float | None  # The lowest OCV that can be a pack's own full. None where the knee is full.
    full_knee: FullKnee | None
    # For finding full and empty in a user's logs.
    knee_v: float  # A discharge that ends under this has passed the knee.
    rested_full_v: float | None  # A resting cell over this is full. None is just under the charger's voltage.


_NMC = Chemistry(
    donors=("lg-hg2", "samsung-30t"),
    dynamics=Dynamics(0.06, 0.02, 0.015, 0.008),
    cutoff_v=2.8,
    full_v=4.2,
    curves="nmc",
    network_class="nmc",
    flat_ocv=False,
    tilt_drift_v=0.004,
    borrowed_ocv_sigma_v=0.03,
    plateau_sigma_v=0.0,
    fitted_soc_sigma=0.0,
    fine_curve_sigma_v=0.008,
    broad_curve_sigma_v=0.025,
    charge_sigma_v_per_c=0.0,
    top_loss_share=0.0,
    depth_sigma=0.05,
    tracking_sigma=0.03,
    highest_soc=1.2,
    least_full_v=4.04,
    full_knee=None,
    knee_v=3.05,
    rested_full_v=None,
)
CHEMISTRIES = {
    "nmc": _NMC,
    "nca": replace(_NMC, donors=("panasonic-18650pf", "samsung-30t"), curves="nca", network_class="nca", cutoff_v=2.5),
    "lco": replace(_NMC, donors=("calce-cs2",), curves="lco", network_class="lco", cutoff_v=2.7),
    "lmo": replace(_NMC, curves="lmo", cutoff_v=3.0, knee_v=3.3),
    "lfp": Chemistry(
        donors=("a123-26650", "a123-18650"),
        dynamics=Dynamics(0.06, 0.02, 0.025, 0.016),
        cutoff_v=2.0,
        full_v=3.6,
        curves="lfp",
        network_class="lfp",
        flat_ocv=True,
        tilt_drift_v=0.0,
        borrowed_ocv_sigma_v=0.012,
        plateau_sigma_v=0.008,
        fitted_soc_sigma=0.015,
        fine_curve_sigma_v=0.003,
        broad_curve_sigma_v=0.01,
        charge_sigma_v_per_c=0.03,
        top_loss_share=0.6,
        depth_sigma=0.06,
        tracking_sigma=0.3,
        highest_soc=1.02,
        least_full_v=None,
        full_knee=FullKnee(0.08, 3.42, 3.385),
        knee_v=2.85,
        rested_full_v=3.4,
    ),
    "lead-acid": replace(
        _NMC,
        dynamics=Dynamics(0.15, 0.08, 0.3, 0.01),
        cutoff_v=1.75,
        full_v=2.4,
        curves="lead-acid",
        network_class=None,
        borrowed_ocv_sigma_v=0.06,
        fine_curve_sigma_v=0.003,
        broad_curve_sigma_v=0.01,
        charge_sigma_v_per_c=1.0,
        highest_soc=1.02,
        least_full_v=None,
        full_knee=FullKnee(0.025, 2.25, None),
        knee_v=1.85,
        rested_full_v=2.13,
    ),
    # Its limits come with its curve.
    "other": replace(_NMC, curves=None, network_class=None, least_full_v=None),
}


def one_hot(chemistry: str) -> dict[NetworkClass, bool]:
    """How a network is told the chemistry. One that is not in the table is of none of its classes."""
    own = CHEMISTRIES[chemistry].network_class if chemistry in CHEMISTRIES else None
    return {name: name == own for name in NETWORK_CLASSES}
