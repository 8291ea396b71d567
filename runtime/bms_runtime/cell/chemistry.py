"""The table of chemistries. Whatever differs between them is a column here, so a new one is one more row."""

from dataclasses import dataclass, replace
from typing import Literal

# The classes that released networks were trained to tell apart, in the order of their one-hot input.
# This belongs to the bundle format, and does not grow with the table.
NetworkClass = Literal["nmc", "nca", "lco", "lfp"]
NETWORK_CLASSES: tuple[NetworkClass, ...] = ("nmc", "nca", "lco", "lfp")


@dataclass(frozen=True, slots=True)
class Chemistry:
    """Voltages are one cell's, and each sigma is one standard deviation."""

    donors: tuple[str, ...]  # The built-in cells whose circuits, averaged, stand in for a cell with no profile.
    network_class: NetworkClass | None  # What the networks are told that it is. None is "none of those".
    flat_ocv: bool  # Whether most of the OCV curve is a plateau.
    tilt_drift_v: float  # How far wear tilts the OCV curve over one capacity of charge moved.
    borrowed_ocv_sigma_v: float  # The error of the donors' OCV curve.
    plateau_sigma_v: float  # An error of the OCV that is the same every day, so never averages out.
    # The error of SoC that the EKF cannot see in its own variance, with the cell's own circuit and a borrowed one.
    fitted_soc_sigma: float
    borrowed_soc_sigma: float
    # For finding full and empty in a user's logs.
    knee_v: float  # A discharge that ends under this has passed the knee.
    rested_full_v: float | None  # A resting cell over this is full. None is just under the charger's voltage.


_LAYERED_OXIDE = Chemistry(
    donors=(),
    network_class=None,
    flat_ocv=False,
    tilt_drift_v=0.004,
    borrowed_ocv_sigma_v=0.03,
    plateau_sigma_v=0.0,
    fitted_soc_sigma=0.0,
    borrowed_soc_sigma=0.035,
    knee_v=3.05,
    rested_full_v=None,
)
CHEMISTRIES = {
    "nmc": replace(_LAYERED_OXIDE, donors=("lg-hg2", "samsung-30t"), network_class="nmc"),
    "nca": replace(_LAYERED_OXIDE, donors=("panasonic-18650pf", "samsung-30t"), network_class="nca"),
    "lco": replace(_LAYERED_OXIDE, donors=("calce-cs2",), network_class="lco"),
    "lfp": Chemistry(
        donors=("a123-26650", "a123-18650"),
        network_class="lfp",
        flat_ocv=True,
        tilt_drift_v=0.0,
        borrowed_ocv_sigma_v=0.012,
        plateau_sigma_v=0.008,
        fitted_soc_sigma=0.015,
        borrowed_soc_sigma=0.06,
        knee_v=2.85,
        rested_full_v=3.4,
    ),
}


def one_hot(chemistry: str) -> dict[NetworkClass, bool]:
    """How a network is told the chemistry. One that is not in the table is of none of its classes."""
    own = CHEMISTRIES[chemistry].network_class if chemistry in CHEMISTRIES else None
    return {name: name == own for name in NETWORK_CLASSES}
