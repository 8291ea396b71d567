"""How a simulated cell's wear, capacity and Q(V) curves answer to its C-rates."""

from dataclasses import dataclass

import numpy as np

from bms_runtime.soh.history import QV_POINTS
from bms_runtime.util.arrays import Array, Values


@dataclass(frozen=True)
class RateStress:
    """How C-rates wear a cell.

    Wear per cycle is flat at low rates and rises as a power of the rate beyond a bend.

    The ranges of `random` span what the ageing sets show: from no effect between 0.25 and 0.5 C, to about the square
    of the charge rate in fast charging; and a far weaker effect of the discharge rate.
    """

    charge_bend_c_rate: float
    charge_power: float
    discharge_bend_c_rate: float
    capacity_per_c: float  # The share of capacity that a faster discharge leaves in the cell. It comes back.
    capacity_per_charge_c: float  # Likewise of a faster charge, which matters only with no constant-voltage hold.

    @staticmethod
    def random(rng: np.random.Generator) -> "RateStress":
        charge_bend_c_rate, discharge_bend_c_rate = np.exp(rng.uniform(np.log([0.9, 2.0]), np.log([3.5, 10.0])))
        per_charge_c = rng.uniform(0.01, 0.08) if rng.random() < 0.15 else rng.uniform(0, 0.004)
        return RateStress(
            charge_bend_c_rate, rng.uniform(1.2, 2.2), discharge_bend_c_rate, rng.uniform(0.002, 0.02), per_charge_c
        )

    def wear(self, charge_c_rate: Values, discharge_c_rate: Values) -> Values:
        """The wear per cycle, as a multiple of that at very low rates."""
        return (1 + (charge_c_rate / self.charge_bend_c_rate) ** self.charge_power) * (
            1 + discharge_c_rate / self.discharge_bend_c_rate
        )


def random_curves(rng: np.random.Generator, soh: Array, resistance_ratio: Array, discharging: bool) -> Array:
    """Q(V) of a cell with a few plateaus, a row per `soh`. Resistance shifts them, and noise shakes them."""
    voltage = np.linspace(0, 1, QV_POINTS)
    centres = rng.uniform(0.35, 0.85, (3, 1))
    widths = np.exp(rng.uniform(-4, -1.8, (3, 1)))
    first = rng.dirichlet(np.ones(3)) @ (1 / (1 + np.exp((voltage - centres) / widths)))
    shift = rng.uniform(0, 0.15) * (resistance_ratio - 1) + rng.normal(0, np.exp(rng.uniform(-8, -4)), len(soh))
    if rng.random() < 0.4:  # Partial cycles show only a window of the curve.
        voltage = voltage.clip(rng.uniform(0, 0.5), rng.uniform(0.7, 1))
    left = np.interp(voltage + shift[:, None] * (1 if discharging else -1), np.linspace(0, 1, QV_POINTS), first)
    return soh[:, None] * (left - left[:, -1:] if discharging else left[:, :1] - left)
