"""How a simulated cell wears with use."""

from dataclasses import dataclass

import numpy as np

from bms_runtime.util.arrays import Values


@dataclass(frozen=True)
class Ageing:
    """Square-root, linear and knee terms that together take a fifth of the capacity in `life_cycles`."""

    life_cycles: float
    root_share: float = 0.3
    knee_share: float = 0.2
    knee_power: float = 4.0
    resistance_growth: float = 0.5

    @staticmethod
    def random(rng: np.random.Generator) -> "Ageing":
        root, knee, _ = rng.dirichlet([0.7, 0.7, 1.0])
        life_cycles = np.exp(rng.uniform(np.log(30), np.log(6000)))
        return Ageing(life_cycles, root, knee, rng.uniform(2, 8), rng.uniform(0.05, 1.0))

    def _wear(self, cycles: Values) -> Values:
        age = cycles / self.life_cycles
        linear_share = 1 - self.root_share - self.knee_share
        return self.root_share * age**0.5 + linear_share * age + self.knee_share * age**self.knee_power

    def capacity_ratio(self, cycles: Values) -> Values:
        return np.maximum(1 - 0.2 * self._wear(cycles), 0.1)

    def resistance_ratio(self, cycles: Values) -> Values:
        return 1 + self.resistance_growth * np.minimum(self._wear(cycles), 4.5)
