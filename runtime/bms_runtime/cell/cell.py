"""A pack's make-up: its cell's profile, the networks for it, and how many there are."""

from dataclasses import dataclass

from bms_runtime.cell.profile import CellProfile
from bms_runtime.inference.network import OnnxNetwork


@dataclass(frozen=True, slots=True)
class Cell:
    """What `load_cell` returns. Estimators may share one; its attributes are not public."""

    profile: CellProfile
    networks: dict[str, OnnxNetwork]
    series: int = 1
    parallel: int = 1
    full_given: bool = False  # The user has named the full voltage, so it is not learned.
    reserve_soc: float = 0.0  # A discharge ends here, if the cut-off does not come first.

    @property
    def pack_capacity_ah(self) -> float:
        """The nominal capacity of the whole pack, which is also its current at 1 C."""
        return self.profile.nominal_capacity_ah * self.parallel

    @property
    def backend(self) -> str:
        """What really runs its networks."""
        return "+".join(sorted({network.backend for network in self.networks.values()}))

    @property
    def warnings(self) -> list[str]:
        return [network.warning for network in self.networks.values() if network.warning]
