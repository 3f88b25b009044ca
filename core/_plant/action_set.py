"""The action set seam: which actions there are, and which are extreme."""

import numpy as np

from scbf.core._support.checks import Array


class ActionBox:
    """Every action within ``limits``, of shape (2, m).

    Policies and attackers speak in *directions*, from -1 to 1 for each input, and the set says what those mean.

    Attributes:
        units: In which each input's change is measured, so that the user's units do not decide which one yields.
    """

    def __init__(self, limits: Array) -> None:
        self.limits, self.middle, self.half = limits, limits.mean(axis=0), np.ptp(limits, axis=0) / 2
        self.units: Array = self.half / self.half.min(initial=np.inf)

    def toward(self, directions: Array) -> Array:
        actions: Array = self.middle + self.half * directions
        return actions

    def directions(self, actions: Array) -> Array:
        directions: Array = (actions - self.middle) / self.half
        return directions

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Spread evenly."""
        return rng.uniform(self.limits[0], self.limits[1], (count, len(self.half)))

    def extremes(self, rng: np.random.Generator, count: int) -> Array:
        """Corners, at random."""
        return self.limits[rng.integers(2, size=(count, len(self.half))), np.arange(len(self.half))]
