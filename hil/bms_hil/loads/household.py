"""A day of a house with solar panels, as the load on its battery."""

import numpy as np

from bms_runtime.util.arrays import Array


def household_c_rate(rng: np.random.Generator, hour: Array, daily_charge: float) -> Array:
    """The sun less the house, at evenly spaced hours that span a day. The house uses about `daily_charge`."""

    def peak(at_hour: float, width_hours: float) -> Array:
        return np.exp(-((((hour - at_hour + 12) % 24 - 12) / width_hours) ** 2))

    def switched(mean_hours: float, share_on: float) -> Array:
        """Appliances, each on for a while at a level of its own."""
        edges = np.sort(rng.uniform(hour[0], hour[-1], round(24 / mean_hours)))
        levels = rng.exponential(1, len(edges) + 1) * (rng.random(len(edges) + 1) < share_on)
        return levels[np.searchsorted(edges, hour)]

    awake = 0.1 + 0.6 * peak(7.5, 1.2) + peak(19.5, 2.5)
    fridge = (hour / rng.uniform(0.6, 1.0)) % 1 < 0.4
    house = 0.25 + 0.15 * fridge + awake * (0.6 + 2 * switched(0.3, 0.4) + 4 * switched(0.03, 0.1))
    cloud = np.interp(hour, np.linspace(hour[0], hour[-1], 300), rng.random(300))
    sun = np.cos((hour - 12.5) / 11 * np.pi).clip(0) * (np.abs(hour - 12.5) < 5.5) * (1 - rng.uniform(0, 0.9) * cloud)
    # Panels are sized to cover the house on most days, but some are dull.
    harvest = rng.uniform(0.2, 0.7) if rng.random() < 0.25 else rng.uniform(1.0, 2.0)
    return daily_charge / 24 * (harvest * sun / sun.mean() - rng.uniform(0.8, 1.2) * house / house.mean())
